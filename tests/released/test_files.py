"""The files that a release wrote still open, and their JSON fields are still written."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from dmrinoise import __version__
from dmrinoise.evaluation.report.methods_text import methods_paragraph
from tests.scans import last_step, load, sidecar

HERE = Path(__file__).parent
RELEASES = "0.1.0", "0.2.0", "0.3.0"
NOT_WRITTEN_BY_A_COMMAND = {"commands.txt", "flags.json", "keywords.json"}
OF_THE_POOLED_STUDY = {"study", "pooled"}  # see test_pooled_study.py
JSON_FILES = sorted(
    (release, str(path.relative_to(HERE / release)))
    for release in RELEASES
    for path in (HERE / release).rglob("*")
    if path.suffix in (".json", ".record")
    and path.name not in NOT_WRITTEN_BY_A_COMMAND
    and path.relative_to(HERE / release).parts[0] not in OF_THE_POOLED_STUDY
)
SCANS_OF = {"0.1.0": "sim", "0.2.0": "raw", "0.3.0": "raw"}
of_each_release = pytest.mark.parametrize("release", RELEASES)
of_0_2 = pytest.mark.parametrize("release", ["0.2.0"])


@pytest.fixture
def release():
    return "0.1.0"


@pytest.fixture
def run(cli, tmp_path, monkeypatch, release):
    """Runs a command that must succeed, in a copy of the release's files."""
    monkeypatch.chdir(shutil.copytree(HERE / release, tmp_path / "copy"))

    def succeed(line):
        done = cli(*line.split())
        assert done.returncode == 0, done.stderr
        return done

    return succeed


@pytest.fixture(scope="module")
def today(cli, tmp_path_factory):
    """Gives a folder with what a release's command lines write now."""

    @cache
    def folder_of(release):
        folder = tmp_path_factory.mktemp("today")
        if (raw := HERE / release / "raw").exists():
            shutil.copytree(raw, folder / "raw")
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            for line in (HERE / release / "commands.txt").read_text().splitlines():
                done = cli(*line.split())
                assert done.returncode == 0, f"{line}: {done.stderr}"
        (folder / "evaluate.json").write_text(done.stdout, encoding="utf-8")
        return folder

    return folder_of


def lost(old, new, place=""):
    """The places in ``old`` where ``new`` has nothing, or no longer an object or a list."""
    if isinstance(old, dict | list) and type(old) is not type(new):
        yield place
    elif isinstance(old, dict):
        for key in old:
            if key in new:
                yield from lost(old[key], new[key], f"{place}.{key}")
            else:
                yield f"{place}.{key}"
    elif isinstance(old, list):
        for index, (before, now) in enumerate(zip(old, new, strict=False)):
            yield from lost(before, now, f"{place}[{index}]")


def test_the_search_for_lost_fields_finds_them():
    old = {"Kept": 1, "Steps": [{"Gone": None}], "Nested": []}
    new = {"Kept": 2, "Steps": [{}], "Nested": {}, "Added": 3}
    assert list(lost(old, new)) == [".Steps[0].Gone", ".Nested"]


@pytest.mark.parametrize(("release", "name"), JSON_FILES)
def test_no_json_field_is_lost(today, release, name):
    folders = HERE / release, today(release)
    old, new = (json.loads((folder / name).read_bytes()) for folder in folders)
    assert list(lost(old, new)) == []


@of_each_release
def test_no_file_or_column_is_lost(today, release):
    files = {path.relative_to(HERE / release) for path in (HERE / release).rglob("*")}
    files = {file for file in files if file.parts[0] not in OF_THE_POOLED_STUDY}
    assert {str(f) for f in files if not (today(release) / f).exists()} <= NOT_WRITTEN_BY_A_COMMAND
    old, new = (
        (folder / "derivative/study.tsv").read_text(encoding="utf-8").splitlines()[0].split("\t")
        for folder in (HERE / release, today(release))
    )
    assert new[: len(old)] == old


def test_a_series_keeps_its_history_and_its_floor_is_not_removed_again(run):
    run("lowrank xqnlm.nii.gz out.nii")
    *earlier, step = sidecar("out.nii")["DmrinoiseSteps"]
    assert earlier == sidecar("xqnlm.nii.gz")["DmrinoiseSteps"]
    assert (step["Noise"]["Coils"], step["Noise"]["CoilsSource"]) == (0, "sidecar")


def test_a_series_can_be_evaluated(run):
    done = run("evaluate xqnlm.nii.gz --original sim/dwi.nii.gz --json")
    assert json.loads(done.stdout)[0]["Verdicts"]["SNR"]["Passed"]


def test_a_sigma_map_gives_its_values_and_its_coil_count(run):
    run("transform sim/dwi.nii.gz out.nii --sigma sigma.nii.gz --sigma-out used.nii")
    np.testing.assert_array_equal(load("used.nii"), load("sigma.nii.gz"))
    noise = last_step("out.nii")["Noise"]
    assert (noise["Coils"], noise["CoilsSource"]) == (2, "map")


def test_a_tensor_image_is_read_in_its_own_convention(run):
    run("tensor-nlm tensor.nii.gz out.nii")
    parameters = last_step("out.nii")["Parameters"]
    assert (parameters["input_format"], parameters["input_format_from"]) == ("mrtrix", "sidecar")
    old, new = load("tensor.nii.gz"), load("out.nii")
    assert np.corrcoef(old.ravel(), new.ravel())[0, 1] > 0.99


@of_0_2
@pytest.mark.parametrize(
    ("name", "command", "words"),
    [
        ("nested.nii.gz", "lowrank", "got back 50% of the change in its shell means"),
        ("xqnlm.mif.gz", "xqnlm", "kept its mean signal on each shell"),
    ],
)
def test_nested_steps_and_a_mif_header_give_their_history(run, name, command, words):
    run(f"transform {name} out.nii")
    earlier, step = sidecar("out.nii")["DmrinoiseSteps"]
    assert (earlier["Version"], earlier["Command"]) == ("0.2.0", command)
    assert (step["Noise"]["Coils"], step["Noise"]["CoilsSource"]) == (0, "sidecar")
    np.testing.assert_array_equal(np.loadtxt("out.bval"), np.loadtxt("raw/dwi.bval"))
    text = methods_paragraph([earlier])
    assert words in text and "non-local" not in text and "stood out" not in text


@of_0_2
def test_a_sigma_map_gives_its_groups_of_volumes(run):
    run("transform raw/runs.nii.gz out.nii --sigma sigma.nii.gz")
    old, new = (
        [(group["Volumes"], group["SigmaScale"]) for group in step["Noise"]["VolumeGroups"]]
        for step in map(last_step, ("sigma.nii.gz", "out.nii"))
    )
    assert len(old) == 2 and new == old


@pytest.mark.parametrize("release", ["0.3.0"])
def test_a_series_and_a_sigma_map_of_the_third_release_compose_with_todays_steps(run):
    run("transform xqnlm.nii.gz again.nii")
    earlier, step = sidecar("again.nii")["DmrinoiseSteps"]
    assert (earlier["Version"], step["Noise"]["CoilsSource"]) == ("0.3.0", "sidecar")
    run("transform raw/dwi.nii.gz out.nii --sigma sigma.nii.gz --sigma-out used.nii")
    np.testing.assert_array_equal(load("used.nii"), load("sigma.nii.gz"))
    assert last_step("out.nii")["Noise"]["Coils"] == last_step("sigma.nii.gz")["Noise"]["Coils"]


def rows():
    lines = Path("derivative/study.tsv").read_text(encoding="utf-8").splitlines()[1:]
    return [line.split("\t")[:4] for line in lines]


@of_each_release
def test_a_batch_folder_takes_another_method_and_keeps_its_records(run, release):
    (released_row,) = rows()
    Path("derivative/study.tsv").unlink()  # so that the row must come from the record
    run(f"batch {SCANS_OF[release]} derivative --glob dwi.nii.gz --method transform")
    assert rows()[0] == released_row
    assert rows()[1][:3] == ["dwi.nii.gz", "transform", "done"]


@of_each_release
def test_a_batch_run_again_into_its_folder_redoes_its_scan_once(run, release):
    line = f"batch {SCANS_OF[release]} derivative --glob dwi.nii.gz --method lowrank"
    run(line)
    assert last_step("derivative/dwi_desc-lowrank_dwi.nii.gz")["Version"] == __version__
    assert [row[:3] for row in rows()] == [["dwi.nii.gz", "lowrank", "done"]]
    assert run(f"{line} --dry-run").stdout.startswith("skip\t")
