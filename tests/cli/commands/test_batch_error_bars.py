"""``--replicates`` and ``--noise-left`` for a whole study."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.heads import HEAD
from tests.scans import last_step, load, make_study, needs
from tests.visits import SIGMA, make_visits, run_of

BATCH = "batch", "study", "out", "--method", "lowrank"
OWN, AFTER_DASHES = (
    ("--replicates", 2, "--noise-left"),
    ("--", "--replicates=2", "--noise-left=x.nii"),
)
STEM = "out/sub-01/dwi/sub-01_desc-lowrank"


@pytest.fixture(scope="module")
def first_runs(cli, tmp_path_factory):
    """A derivative of one scan, and a stand-in for a visit whose runs are joined."""
    root = tmp_path_factory.mktemp("error bars")
    make_study(root / "study", 1)
    make_visits(root / "visits")
    plain = cli("batch", root / "study", root / "out", *BATCH[3:], *AFTER_DASHES)
    flags = "--join-runs", "--as-raw", "--participant-label=1", *OWN, "--", "--keep-b0"
    joined = cli("batch", root / "visits", root / "stand-in", *BATCH[3:], *flags)
    assert (plain.returncode, joined.returncode) == (0, 0), plain.stderr + joined.stderr
    assert "that the study does not" not in joined.stderr
    return root


@pytest.fixture
def done(first_runs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_runs, tmp_path / "copy"))


def test_a_scan_gets_what_it_would_alone_and_the_table_its_standard_errors(done, cli):
    image = "study/sub-01/dwi/sub-01_dwi.nii.gz"
    assert cli("lowrank", image, "alone.nii", *AFTER_DASHES[1:]).returncode == 0
    np.testing.assert_array_equal(load(f"{STEM}_noiseleft.nii.gz"), load("x.nii"))
    replicates = f"{STEM}_dwi.replicates/02.nii.gz", "alone.replicates/02.nii"
    np.testing.assert_array_equal(*map(load, replicates))
    with Path("out/study.tsv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    errors = last_step("alone.nii")["Replicates"]["WhiteMatterStandardErrors"]["Denoised"]
    assert {"FA": float(row["se_fa"]), "MD": float(row["se_md"])} == errors
    assert row["se_mk"] == "n/a"


def test_a_scan_is_redone_for_another_count_or_a_lost_replicate(done, cli):
    def action(*flags):
        return cli(*BATCH, "--dry-run", *flags).stdout.split("\t")[0]

    finished, other_count = action(*OWN), action("--replicates", 3, "--noise-left")
    Path(f"{STEM}_dwi.replicates/02.nii.gz").unlink()
    assert action(*OWN) == other_count != finished


def test_joined_runs_each_get_replicates_in_their_own_units(done):
    lefts = []
    for run, gain in ((1, 1), (2, 1.5)):
        result = Path("stand-in", run_of(1, run))
        replicate = load(str(result).replace(".nii.gz", ".replicates/01.nii.gz"))
        change = (replicate - load(result))[HEAD] / (gain * SIGMA)
        assert change[:, 0].std() == pytest.approx(1, abs=0.15)  # the b0 that was kept
        assert 0.2 < change[:, 1:].std() < 0.85
        lefts.append(load(str(result).replace("_dwi.", "_desc-lowrank_noiseleft."))[HEAD].mean())
    assert lefts[1] / lefts[0] == pytest.approx(1.5, rel=0.1)


@needs("bids-validator-deno")
@pytest.mark.parametrize("folder", ["out", "stand-in"])
def test_the_bids_validator_finds_no_error(done, folder):
    if folder == "stand-in":  # only one subject was asked for
        Path(folder, "participants.tsv").unlink()
    line = ["bids-validator-deno", folder, "--format", "json"]
    issues = json.loads(subprocess.run(line, capture_output=True, text=True).stdout)["issues"]
    assert [issue for issue in issues["issues"] if issue["severity"] == "error"] == []


def test_a_method_without_error_bars_is_refused(cli):
    refused = cli(*BATCH[:3], "--method", "gtv", *OWN)
    assert (refused.returncode, "gtv gives no error bars" in refused.stderr) == (2, True)
