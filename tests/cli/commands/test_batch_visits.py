"""``--join-runs`` and ``--as-raw``, on whole visits."""

import csv
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.heads import HEAD, error
from tests.scans import contents, last_step, load, make_scan, needs, save, sidecar
from tests.visits import (
    COILS,
    RUNS,
    SIGMA,
    add_visit_with_a_bad_run,
    make_visits,
    run_of,
    truth_of,
    write_run,
)

BATCH = ("batch", "study", "out", "--method", "lowrank", "--join-runs", "--as-raw")
BAD = run_of(3, 3)


def rows(folder="out"):
    with Path(folder, "study.tsv").open(encoding="utf-8") as file:
        return {Path(row["scan"]): row for row in csv.DictReader(file, delimiter="\t")}


def plan(cli, *line):
    """The action and the group of each scan."""
    listed = cli(*line, "--dry-run")
    assert listed.returncode == 0, listed.stderr
    cells = [row.split("\t") for row in listed.stdout.splitlines()]
    return {Path(scan).relative_to("study"): (action, group) for action, scan, _, group in cells}


@pytest.fixture(scope="module")
def first_run(cli, tmp_path_factory):
    """One of the study's files is a link, as DataLad's are."""
    root = tmp_path_factory.mktemp("visits")
    study = make_visits(root / "study")
    whole = add_visit_with_a_bad_run(study)
    anatomy = study / "sub-1/anat/sub-1_T1w.nii.gz"
    anatomy.rename(study / ".annexed")
    anatomy.symlink_to("../../.annexed")
    before = contents(study)
    done = cli("batch", study, root / "out", *BATCH[3:])
    assert contents(study) == before
    return root, done, whole


@pytest.fixture
def done(first_run, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_run[0], tmp_path / "copy", symlinks=True))
    return first_run[1]


def test_joined_runs_gain_and_each_keeps_its_gain_and_its_sigma(done, cli):
    for run, gain in ((1, 1), (2, 1.5)):
        result, truth = Path("out", run_of(1, run)), truth_of(RUNS[run - 1], gain)
        assert cli("lowrank", Path("study", run_of(1, run)), f"{run}.nii").returncode == 0
        assert error(load(result), truth) < 0.95 * error(load(f"{run}.nii"), truth)
        assert load(result)[HEAD][:, 0].mean() == pytest.approx(truth[HEAD][:, 0].mean(), rel=0.01)
        step = last_step(result)
        assert step["Noise"]["MedianSigma"] == pytest.approx(gain * SIGMA, rel=0.2)
        assert [each["Gain"] for each in step["JoinedRuns"]] == pytest.approx([1, 1.5, 1], rel=0.03)
        assert sum(shell["VolumeCount"] for shell in step["Guard"]["Shells"]) == len(RUNS[0])
    sigmas = [float(rows()[run_of(1, run)]["sigma"]) for run in (1, 2)]
    assert sigmas[1] / sigmas[0] == pytest.approx(1.5, rel=0.03)


def test_a_lone_reversed_b0_loses_its_partners_floor_and_keeps_its_own_distortion(done):
    raw, result = (load(Path(folder, run_of(1, "b0"))) for folder in ("study", "out"))
    own, partners = (last_step(Path("out", run_of(1, run)))["Noise"] for run in ("b0", 1))
    assert own["Coils"] == partners["Coils"] == pytest.approx(COILS, rel=0.3)
    truth = truth_of([0], shift=2)[..., 0]
    assert result.shape == raw.shape
    assert result[truth == 0].mean() < 0.6 * raw[truth == 0].mean()
    assert np.std((result - truth)[truth > 0]) < np.std((raw - truth)[truth > 0])


def test_runs_that_moved_stay_apart_and_the_dry_run_says_why(done, cli):
    groups = {scan: group for scan, (_, group) in plan(cli, *BATCH).items()}
    assert {groups[run_of(1, run)][:8] for run in (1, 2, "b0")} == {"group 1:"}
    assert groups[run_of(2, 2)].startswith("alone: it shares only")
    assert "JoinedRuns" not in last_step(Path("out", run_of(2, 2)))
    assert f"{run_of(2, 2)} was not joined: it shares only" in done.stderr


def test_a_bad_run_fails_alone_and_is_neither_passed_on_nor_pointed_at(done):
    assert done.returncode == 1
    assert [scan for scan, row in rows().items() if row["status"] != "done"] == [BAD]
    assert rows()[run_of(3, 1)]["joined"] == str(run_of(3, 2))
    assert not list(Path("out").rglob("*run-3*"))
    targets = sidecar("out/sub-3/fmap/sub-3_dir-PA_epi.nii.gz")["IntendedFor"]
    assert [Path("sub-3", target) for target in targets] == [run_of(3, 1), run_of(3, 2)]
    assert "run-3" not in Path("out/sub-3/sub-3_scans.tsv").read_text()


def test_the_stand_in_has_every_other_file_as_a_real_copy_and_says_what_it_is(done):
    study, out = contents(Path("study")), contents(Path("out"))
    changed = {file for file in study if file.parts[0][0] != "." and study[file] != out.get(file)}
    results = {file for file in changed if file.match("dwi/*.gz") or file.match("dwi/*.json")}
    assert len(results) == 2 * 8
    assert {file.name for file in changed - results if "run-3" not in file.name} == {
        *("README", "dataset_description.json"),
        *("sub-3_dir-PA_epi.json", "sub-3_scans.tsv"),
    }
    assert not any(p.is_symlink() or p.stat().st_nlink > 1 for p in map(Path("out").joinpath, out))
    assert out[Path("README")].startswith(b"This is not raw data")
    assert out[Path("README")].endswith(study[Path("README")])
    description = json.loads(out[Path("dataset_description.json")])
    assert (description["DatasetType"], "DatasetDOI" in description) == ("raw", False)
    assert "Do not denoise them again" in sidecar(Path("out", run_of(2, 1)))["Denoising"]


def test_a_rerun_redoes_a_visit_only_if_one_of_its_runs_changed(done, cli, first_run):
    def to_run():
        return [scan for scan, (action, _) in plan(cli, *BATCH).items() if action == "run"]

    assert to_run() == [BAD]
    Path("study", BAD).write_bytes(first_run[2])
    assert to_run() == [run_of(3, run) for run in (1, 2, 3)]
    Path("out/sub-1/anat/sub-1_T1w.json").unlink()
    Path("study/sub-2/anat/sub-2_T1w.nii.gz").unlink()
    again = cli(*BATCH)
    assert (again.returncode, "3 done, 5 skipped as finished" in again.stderr) == (0, True)
    assert len(last_step(Path("out", run_of(3, 1)))["JoinedRuns"]) == 3
    for name in ("sub-3/fmap/sub-3_dir-PA_epi.json", "sub-1/anat/sub-1_T1w.json"):
        assert Path("out", name).read_bytes() == Path("study", name).read_bytes()
    assert "that the study does not: sub-2/anat/sub-2_T1w.nii.gz" in again.stderr
    Path("out", run_of(1, "b0")).unlink()
    assert len(to_run()) == 3


def test_an_earlier_result_goes_when_its_scan_fails_and_a_lone_b0_is_copied(done, cli):
    for run in (1, 2):
        os.truncate(Path("study", run_of(1, run)), 100)
    assert cli(*BATCH, "--participant-label", "1").returncode == 1
    assert not list(Path("out/sub-1/dwi").glob("*AP*"))
    assert contents(Path("out/sub-1/dwi")).items() <= contents(Path("study/sub-1/dwi")).items()
    assert len(contents(Path("out/sub-1/dwi"))) == 4


def test_a_bad_lone_b0_does_not_part_its_partners(done, cli):
    """Its table shows the fault only when the joined series is opened."""
    Path("study/sub-1/dwi/sub-1_dir-PA_dwi.bval").write_text("0 0 1000")
    assert cli(*BATCH, "--participant-label", "1").returncode == 0
    assert rows()[run_of(1, "b0")]["status"] == "skipped"
    assert rows()[run_of(1, 1)]["joined"] == str(run_of(1, 2))


def test_shards_take_whole_subjects(done, cli):
    shares = [plan(cli, *BATCH, "--shard", f"{number}/2") for number in (1, 2)]
    assert [{scan.parts[0] for scan in share} for share in shares] == [
        {"sub-1", "sub-3"},
        {"sub-2"},
    ]
    assert sum(map(len, shares)) == 8


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("study out", 1, "was written with --as-raw"),
        ("study . --as-raw", 1, "holds the input folder"),
        ("study study --as-raw", 1, "is the input folder"),
        ("study linked --as-raw", 1, "already holds sub-1"),
        ("study new --as-raw --method tensor-nlm", 2, "fits tensors"),
        ("study new --join-runs --method tensor-nlm", 2, "fits tensors"),
        ("study new --as-raw -- --complex", 2, "no complex images"),
    ],
)
def test_mistakes_stop_it_before_any_work(done, cli, line, status, message):
    Path("linked").mkdir()
    Path("linked/sub-1").symlink_to("../study/sub-1")
    before = contents(Path())
    refused = cli("batch", *line.split())
    assert (refused.returncode, message in refused.stderr) == (status, True), refused.stderr
    assert contents(Path()) == before


def test_nothing_is_written_or_removed_through_a_link_into_the_study(done, cli):
    shutil.rmtree("out/sub-2")
    Path("out/sub-2").symlink_to("../study/sub-2")
    before = contents(Path("study"))
    refused = cli(*BATCH, "--participant-label", "2")
    assert (refused.returncode, "through a link" in refused.stderr) == (1, True)
    assert contents(Path("study")) == before


@pytest.mark.parametrize(
    ("name", "fields", "reason"),
    [
        ("run-2", {"EchoTime": 0.0805, "PhaseEncodingDirection": "j"}, None),
        ("run-2", {"EchoTime": 0.1}, "in EchoTime"),
        ("run-2", {"CoilString": "HE1-4"}, "in CoilString"),
        ("run-2", {"MultibandAccelerationFactor": 3}, "in MultibandAccelerationFactor"),
        ("run-2", {"ImageType": ["ORIGINAL", "NORM"]}, "in the filters"),
        ("rec-filtered", {}, "in its rec- label"),
        ("run-2", {"gain": 0}, "not show the same subject"),
    ],
)
def test_only_like_runs_are_joined(cli, tmp_path, monkeypatch, name, fields, reason):
    monkeypatch.chdir(tmp_path)
    write_run(Path("study/sub-1/dwi/sub-1_run-1_dwi.nii"), RUNS[0], 1)
    write_run(Path(f"study/sub-1/dwi/sub-1_{name}_dwi.nii"), RUNS[1], 2, **fields)
    write_run(Path("study/sub-1/ses-b/dwi/sub-1_ses-b_dwi.nii"), RUNS[1], 3)
    *groups, other_session = (group for _, group in plan(cli, *BATCH).values())
    assert [(reason or "group 1") in group for group in groups] == [True, True]
    assert other_session == "alone"


def test_a_derivative_of_joined_runs_with_their_phases_and_unlike_noise(cli, tmp_path):
    scans = [make_scan(seed=1), make_scan(seed=2, sigma=40)]
    for run, scan in enumerate(scans):
        stem = tmp_path / f"study/sub-1/dwi/sub-1_run-{run}_part"
        scan.write(Path(f"{stem}-mag_dwi.nii"))
        save(f"{stem}-phase_dwi.nii", np.angle(scan.complex_data))
    done = cli("batch", tmp_path / "study", tmp_path / "out", *BATCH[3:-1], "--", "--keep-b0")
    assert done.returncode == 0, done.stderr
    for result, scan, sigma in zip(
        sorted(tmp_path.glob("out/*/*/*.gz")), scans, (20, 40), strict=True
    ):
        step = last_step(result)
        assert (len(step["JoinedRuns"]), step["Noise"]["CoilsSource"]) == (2, "phase")
        assert step["Noise"]["MedianSigma"] == pytest.approx(sigma, rel=0.1)
        np.testing.assert_array_equal(load(result)[..., :2], scan.data[..., :2])
        assert np.std((load(result) - scan.truth)[..., 2:]) < 0.4 * sigma
        assert len(sidecar(result)["Sources"]) == 4


def test_a_sidecar_that_a_scan_shared_gives_way_to_one_for_each_image(cli, tmp_path):
    """BIDS lets only one sidecar of a folder apply to an image."""
    scan, folder = make_scan(), tmp_path / "study/sub-1/dwi"
    scan.write(folder / "sub-1_dwi.nii", EchoTime=0.08).rename(folder / "sub-1_part-mag_dwi.nii")
    save(folder / "sub-1_part-phase_dwi.nii", np.angle(scan.complex_data))
    out = tmp_path / "study/derivatives/denoised"
    assert cli("batch", tmp_path / "study", out, "--as-raw", "--method=transform").returncode == 0
    assert sorted(file.name for file in (out / "sub-1/dwi").iterdir()) == [
        *("sub-1_dwi.bval", "sub-1_dwi.bvec"),
        *(f"sub-1_part-{part}_dwi.{end}" for part in ("mag", "phase") for end in ("json", "nii")),
    ]
    assert sidecar(out / "sub-1/dwi/sub-1_part-phase_dwi.nii") == {"EchoTime": 0.08}
    assert not (out / "derivatives").exists()


@needs("bids-validator-deno")
def test_the_bids_validator_finds_no_error(done):
    line = ["bids-validator-deno", "out", "--format", "json"]
    report = json.loads(subprocess.run(line, capture_output=True).stdout)
    assert len(report["summary"]["subjects"]) == 3
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []


@needs("qsiplan")
def test_qsiplan_plans_the_same_groups_as_for_the_study(done):
    def planned(folder):
        line = ["qsiplan", folder, "--participant-label", "1", "2"]
        return subprocess.check_output(line, text=True).replace(str(Path(folder).resolve()), "")

    ours = planned("out")
    assert ours == planned("study")
    assert "sub-2_dir-PA_epi" in ours
