"""One noise floor for each protocol."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.heads import HEAD, ONE_SHELL, clean, make_head_study, write_head
from tests.scans import contents, last_step, load, make_scan

BATCH = ("batch", "study", "out", "--method", "transform")
POOLED = (*BATCH, "--pool-noise")


def column(name, file="out/study.tsv"):
    with Path(file).open(encoding="utf-8") as table:
        return [row[name] for row in csv.DictReader(table, delimiter="\t")]


def numbers(*arguments):
    return [float(cell) for cell in column(*arguments)]


def result(n):
    return Path(f"out/sub-{n}/dwi/sub-{n}_desc-transform_dwi.nii.gz")


@pytest.fixture(scope="module")
def first_run(cli, tmp_path_factory):
    root = tmp_path_factory.mktemp("pooling")
    make_head_study(root / "study", coils=[4, 1, 4])
    return root, cli("batch", root / "study", root / "out", *POOLED[3:])


@pytest.fixture
def done(first_run, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_run[0], tmp_path / "copy"))
    return first_run[1]


@pytest.fixture
def plan(cli):
    return lambda *line: [row[:3] for row in cli(*line, "--dry-run").stdout.splitlines()]


def test_like_scans_get_one_count_and_the_odd_one_is_marked_and_unharmed(done, cli):
    assert done.returncode == 0, done.stderr
    (pooled,) = numbers("coils", "out/noise.tsv")
    assert pooled == pytest.approx(4, rel=0.2)
    assert numbers("coils") == [pooled, numbers("own_coils")[1], pooled]
    assert numbers("own_coils") == pytest.approx([4, 1, 4], rel=0.2)
    assert numbers("sigma")[::2] == pytest.approx([30, 40], rel=0.15)
    assert column("outlier") == ["n/a", "low coils", "n/a"]
    assert column("protocol") == column("protocol", "out/noise.tsv") * 3
    assert "more than the tissue of 1 scan allows: sub-1/" in done.stderr
    faint = HEAD[..., None] & ((truth := clean(ONE_SHELL)) < 200)
    assert load(result(1))[faint].mean() == pytest.approx(truth[faint].mean(), rel=0.02)
    alone = cli("transform", "study/sub-2/dwi/sub-2_dwi.nii.gz", "alone.nii", "--coils", pooled)
    assert alone.returncode == 0
    np.testing.assert_array_equal(load(result(2)), load("alone.nii"))


def test_without_pooling_one_warning_names_the_option(done, cli):
    said = cli(*BATCH).stderr
    (warning,) = (line for line in said.splitlines() if "Add --pool-noise" in line)
    assert column("protocol")[0] in warning
    assert "noise.tsv is not used without --pool-noise" in said
    assert column("outlier") == ["n/a", "low coils", "n/a"]
    shutil.rmtree("out/sub-1")
    assert "Warning" not in cli("batch", "study", "out", "group").stderr


def test_later_subjects_redo_no_one_and_an_edit_redoes_its_protocol(done, cli, plan):
    table = Path("out/noise.tsv")
    before = table.read_text(encoding="utf-8")
    write_head(Path("study"), 3, coils=8)
    make_scan().write(Path("study/sub-4/dwi/sub-4_dwi.nii.gz"))
    os.truncate(make_scan().write(Path("study/sub-5/dwi/sub-5_dwi.nii.gz")), 5000)
    untouched = contents(Path())
    assert plan(*POOLED) == ["ski"] * 3 + ["run"] * 3
    assert contents(Path()) == untouched
    assert "2 done, 3 skipped as finished, 1 failed" in cli(*POOLED).stderr
    assert "truncated" in column("error")[5]
    assert table.read_text(encoding="utf-8").startswith(before)
    assert column("coils")[3] == column("coils")[0]

    (first, second), (count, _) = (column(name, table) for name in ("protocol", "coils"))
    table.write_text(f"protocol;coils\r\n{first};{count}\r\n{second};0,75\r\n", encoding="utf-16")
    shutil.rmtree("study/sub-5")
    assert "1 done, 4 skipped" in cli(*POOLED).stderr
    assert last_step(result(4))["Noise"]["Coils"] == 0.75


def test_a_broken_table_or_a_given_count_stops_it_before_any_work(done, cli):
    Path("out/noise.tsv").write_text(f"protocol\tcoils\n{column('protocol')[0]}\tfour\n")
    before = contents(Path())
    refused = cli(*POOLED, "--force")
    assert (refused.returncode, "noise.tsv: line 2: coils is 'four'" in refused.stderr) == (1, True)
    assert cli(*POOLED, "--", "--coils", 2).returncode == 2
    assert contents(Path()) == before


def test_a_share_of_the_study_gets_the_count_of_the_whole(done, cli, plan):
    table = Path("out/noise.tsv").read_bytes()
    Path("out/noise.tsv").unlink()
    Path("out/.bidsignore").write_text("mine\n")
    assert "0 done, 1 skipped" in cli(*POOLED, "--participant-label", "1").stderr
    assert Path("out/noise.tsv").read_bytes() == table
    assert Path("out/.bidsignore").read_text() == "mine\nnoise.tsv\n"


def test_the_pools_reading_takes_the_methods_options(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_head(Path("study"), 0, coils=4)
    assert cli(*POOLED, "--", "--sigma", 31).returncode == 0
    (reading,) = (json.loads(file.read_text()) for file in Path("out").rglob("*.noise"))
    assert (reading["Estimator"], reading["MedianSigma"]) == ("given", pytest.approx(31))
