import cProfile
import csv
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.scans import contents, last_step, load, make_scan, make_study, needs, save, sidecar

SCAN = make_scan()
BATCH = ("batch", "study", "out", "--method", "lowrank")


def result(n, ending="nii.gz"):
    return Path(f"out/sub-0{n}/dwi/sub-0{n}_desc-lowrank_dwi.{ending}")


def table():
    with Path("out/study.tsv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.fixture(scope="module")
def first_run(cli, tmp_path_factory):
    """Three scans and a run over them: one with inherited tables, and one cut short."""
    root = tmp_path_factory.mktemp("batch")
    images = make_study(root / "study")
    for ending in ("bval", "bvec"):
        (root / f"study/sub-01/dwi/sub-01_dwi.{ending}").rename(root / f"study/dwi.{ending}")
    (root / "study/dwi.json").write_text('{"PhaseEncodingDirection": "j", "EchoTime": 1}')
    os.truncate(images[1], 5000)
    done = cli("batch", root / "study", root / "out", "--method", "lowrank")
    return root, done


@pytest.fixture
def done(first_run, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_run[0], tmp_path / "copy"))
    return first_run[1]


@pytest.fixture
def plan(cli):
    def actions(*arguments):
        listed = cli(*BATCH, "--dry-run", *arguments)
        assert listed.returncode == 0, listed.stderr
        return " ".join(line.split("\t")[0] for line in listed.stdout.splitlines())

    return actions


def test_a_broken_scan_fails_alone(done):
    assert done.returncode == 1
    assert done.stderr.endswith("Error: 1 scan failed: sub-02/dwi/sub-02_dwi.nii.gz\n")
    assert sorted(Path("out").rglob("*.nii.gz")) == [result(1), result(3)]
    assert not Path("out/sub-02").exists()
    assert [row["status"] for row in table()] == ["done", "failed", "done"]
    assert "truncated" in table()[1]["error"]
    assert float(table()[0]["sigma"]) == pytest.approx(
        last_step(result(1))["Noise"]["MedianSigma"], 1e-4
    )
    assert (
        json.loads(Path("out/dataset_description.json").read_text())["DatasetType"] == "derivative"
    )


def test_a_result_equals_the_single_commands_and_inherits_its_fields(done, cli):
    assert cli("lowrank", "study/sub-03/dwi/sub-03_dwi.nii.gz", "alone.nii").returncode == 0
    np.testing.assert_array_equal(load(result(3)), load("alone.nii"))
    fields = sidecar(result(1))
    assert (fields["PhaseEncodingDirection"], fields["EchoTime"]) == ("j", 0.08)


def test_a_rerun_does_only_the_repaired_scan(done, cli):
    stamps = [result(n).stat().st_mtime_ns for n in (1, 3)]
    SCAN.write(Path("study/sub-02/dwi/sub-02_dwi.nii.gz"))
    again = cli(*BATCH)
    assert (again.returncode, "1 done, 2 skipped" in again.stderr) == (0, True)
    assert [result(n).stat().st_mtime_ns for n in (1, 3)] == stamps
    assert [row["status"] for row in table()] == ["done"] * 3


def rewrite_in_place(path, old, new):
    """As ``cp -p`` can: the size and the time of modification stay."""
    status = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda: Path("study/sub-01/dwi/sub-01_dwi.nii.gz").touch(), "skip run skip"),
        (lambda: rewrite_in_place(Path("study/dwi.bval"), "1000", "1005"), "run run skip"),
        (lambda: Path("study/dwi.json").write_text("{}"), "run run run"),
        (lambda: Path("study/sub-03/sub-03_dwi.json").write_text("{}"), "skip run run"),
        (lambda: SCAN.write(Path("study/sub-03/dwi/sub-03_dwi.nii.gz")), "skip run run"),
        (lambda: result(1, "json").unlink(), "run run skip"),
        (lambda: os.truncate(result(3), 10), "skip run run"),
        (lambda: [p.write_text("{") for p in Path("out").rglob("*.record")], "run run run"),
    ],
)
def test_what_changed_is_redone(done, plan, change, expected):
    change()
    assert plan() == expected


def test_only_options_that_matter_cause_a_rerun(done, plan):
    before = contents(Path())
    assert plan("--threads", "1", "--", "--coils", "auto", "-v") == "skip run skip"
    for arguments in (["--", "--keep-b0"], ["--force"], ["--report"], ["--method", "gtv"]):
        assert plan(*arguments) == "run run run"
    assert contents(Path()) == before


@pytest.mark.parametrize(
    "labels", [["01", "sub-03"], ["01,03"], ["01", "--participant-label", "03"]]
)
def test_participant_labels(done, plan, labels):
    assert plan("--participant-label", *labels) == "skip skip"


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("study out -- --coils -1", 2, "--coils"),
        ("study out --method lowrank -- --variant guided", 2, "--variant"),
        ("study out -- --search-radius 9", 2, "must be 0 to 5"),
        ("study out -- --sigma-out s.nii", 2, "one file for every scan"),
        ("study out --shard 0/3", 2, "from 1 to N"),
        ("study out --glob /abs/*.nii", 2, "within IN_DIR"),
        ("study out 01", 2, "extra argument"),
        ("study out --participant-label 09", 1, "no scan of 09"),
        ("study study", 1, "is the input folder"),
        ("out study", 1, "holds another dataset"),
        ("study/sub-01 new", 1, "--glob"),
        ("absent new", 1, "not a folder"),
    ],
)
def test_mistakes_stop_it_before_any_work(done, cli, line, status, message):
    before = contents(Path())
    refused = cli("batch", *line.split())
    assert (refused.returncode, message in refused.stderr) == (status, True), refused.stderr
    assert contents(Path()) == before


def test_phase_reports_and_the_methods_options_reach_the_scan(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = Path("-study/sub-01/ses-a/dwi")
    SCAN.write(folder / "sub-01_ses-a_part-mag_dwi.nii")
    save(folder / "sub-01_ses-a_part-phase_dwi.nii", np.angle(SCAN.complex_data))
    ran = cli("batch", "./-study", "./-out", "--method=lowrank", "--report", "--", "--keep-b0")
    assert ran.returncode == 0, ran.stderr
    (image,) = Path("-out").rglob("*.nii.gz")
    assert image == Path("-out/sub-01/ses-a/dwi/sub-01_ses-a_part-mag_desc-lowrank_dwi.nii.gz")
    assert last_step(image)["Noise"]["CoilsSource"] == "phase"
    np.testing.assert_array_equal(load(image)[..., :2], SCAN.data[..., :2])
    link = Path("-out/index.html").read_text().split('href="')[1].split('"')[0]
    assert "<html" in Path("-out", link).read_text()


def test_a_failure_leaves_the_folder_that_another_task_writes_to(cli, tmp_path):
    for run in (1, 2):
        os.truncate(SCAN.write(tmp_path / f"study/sub-1/dwi/sub-1_run-{run}_dwi.nii"), 9)
    assert cli("batch", tmp_path / "study", tmp_path / "out", "--shard", "1/2").returncode == 1
    assert (tmp_path / "out/sub-1/dwi").is_dir()


def test_tensor_nlm_writes_a_series_and_a_tensor(cli, tmp_path):
    SCAN.write(tmp_path / "raw/a/dwi.nii")
    ran = cli("batch", tmp_path / "raw", tmp_path / "out", "--glob=dwi.nii", "--method=tensor-nlm")
    assert ran.returncode == 0, ran.stderr
    assert load(tmp_path / "out/a/dwi_desc-tensornlm_dwi.nii.gz").shape == SCAN.data.shape
    assert load(tmp_path / "out/a/dwi_desc-tensornlm_tensor.nii.gz").shape[-1] == 6


def test_it_is_called_as_a_bids_app(done, cli, plan):
    assert plan("participant", "--participant_label", "01", "03") == "skip skip"
    before = Path("out/study.tsv").read_text()
    Path("out/study.tsv").unlink()
    SCAN.write(Path("study/sub-02/dwi/sub-02_dwi.nii.gz"))
    assert cli("batch", "study", "out", "group").returncode == 0
    assert Path("out/study.tsv").read_text() == before
    assert "2 done, 1 failed" in Path("out/index.html").read_text()
    assert not result(2).exists()
    assert "participant first" in cli("batch", "study", "new", "group").stderr
    assert sidecar(result(1))["Sources"] == ["bids:raw:sub-01/dwi/sub-01_dwi.nii.gz"]


def test_the_table_has_dropouts_and_guard_unless_the_record_is_older(done, cli):
    assert list(table()[0].items())[11:13] == [("dropouts", "0"), ("guard", "passed")]
    released = Path(__file__).parents[2] / "released/0.1.0/derivative"
    shutil.rmtree("out")
    shutil.copytree(released, "out")
    assert cli("batch", "study", "out", "group").returncode == 0
    assert [table()[0][name] for name in ("status", "dropouts", "guard")] == ["done", "n/a", "n/a"]


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        *((name, "skip skip run") for name in ("xqnlm", "gtv", "lopdwi")),
        *((name, "skip run run") for name in ("lowrank", "transform")),
        ("tensor-nlm", "skip skip skip"),
    ],
)
def test_reversed_b0s_are_denoised_or_skipped_with_a_reason(
    cli, tmp_path, monkeypatch, method, expected
):
    monkeypatch.chdir(tmp_path)
    single, bare, b0s = (Path(f"study/sub-1/dwi/sub-1_dir-PA_run-{n}_dwi.nii") for n in (1, 2, 3))
    SCAN.volumes([0, 1]).write(b0s)
    save(single, SCAN.data[..., 0])
    save(bare, SCAN.data[..., :2])
    listed = cli("batch", "study", "out", "--method", method, "--dry-run").stdout.splitlines()
    assert " ".join(line.split("\t")[0] for line in listed) == expected
    if method in ("xqnlm", "tensor-nlm"):
        ran = cli("batch", "study", "out", "--method", method)
        assert ran.returncode == 0, ran.stderr
        assert [row["status"] for row in table()] == [
            {"skip": "skipped", "run": "done"}[action] for action in expected.split()
        ]
        assert "single 3-D volume" in table()[0]["error"]
        assert "no bval" in table()[1]["error"]
    else:
        assert cli(method, b0s, "alone.nii").returncode == 0


@needs("bids-validator-deno")
def test_the_bids_validator_finds_no_error(done):
    line = ["bids-validator-deno", "out", "--format", "json"]
    report = json.loads(subprocess.run(line, capture_output=True).stdout)
    assert report["summary"]["subjects"]
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []


@pytest.mark.parametrize("folder", ["sub-{}/dwi", "."])
def test_the_work_on_each_scan_does_not_grow_with_the_study(cli, tmp_path, folder):
    """Calls are counted, since times vary."""

    def calls(scans):
        study, profile = tmp_path / f"study{scans}", cProfile.Profile()
        for n in range(scans):
            (study / folder.format(n)).mkdir(parents=True, exist_ok=True)
            save(study / folder.format(n) / f"sub-{n}_dwi.nii", SCAN.data[..., 0])
        done = profile.runcall(cli, "batch", study, tmp_path / f"out{scans}", "--glob", "*.nii")
        assert f"{scans} skipped as unsuited" in done.stderr
        return sum(entry.callcount for entry in profile.getstats())

    calls(1)  # imports
    assert calls(100) < 10.5 * calls(10)
