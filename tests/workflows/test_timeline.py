"""The progress of a whole run."""

import itertools

import pytest

from dmrinoise.cli import console
from dmrinoise.methods.gtv import Gtv
from dmrinoise.methods.lopdwi import LopDwi
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.tensor_nlm import TensorNlm
from dmrinoise.methods.transform import Transform
from dmrinoise.methods.xqnlm import XqNlm
from dmrinoise.workflows.timeline import Timeline, stages_around
from tests.scans import make_scan


def test_stages_fill_their_shares_and_the_run_never_goes_back():
    timeline = Timeline({"first": 1, "second": 3})
    calls = [("first", 1, 2), ("second", 1, 3), ("first", 1, 2), ("other", 1, 1), ("second", 3, 3)]
    assert [timeline.share_done(*call) for call in calls] == [0.125, 0.5, 0.5, 0.5, 1]


@pytest.mark.parametrize(
    ("line", "stages"),
    [
        ("xqnlm", XqNlm().stages),
        ("xqnlm --variant chen2019", XqNlm("chen2019").stages),
        ("xqnlm --variant chen2016", XqNlm("chen2016").stages),
        ("lowrank", LowRank().stages),
        ("gtv", Gtv().stages),
        ("gtv --variant wu2021", Gtv("wu2021").stages),
        ("lopdwi", LopDwi().stages),
        ("transform", Transform().stages),
        ("tensor-nlm", TensorNlm().stages),
        ("estimate-noise", {}),
    ],
)
def test_every_stage_of_a_command_is_foreseen_in_its_order(cli, tmp_path, line, stages):
    files = tmp_path / "dwi.nii", tmp_path / "out.nii"
    make_scan(shape=(12, 10, 5)).write(files[0])
    lines = cli(*line.split(), *files).stderr
    shown = [line[:-3] for line in lines.splitlines() if line.endswith("...")]
    foreseen = list(stages_around(stages))
    places = [foreseen.index(stage) for stage in dict.fromkeys(shown)]
    assert len(places) >= 4
    assert places == sorted(places)


def test_a_log_gives_the_time_left(capfd, monkeypatch):
    monkeypatch.setattr(console.time, "monotonic", itertools.count(0, 120).__next__)
    log = console.Console()
    log.progress("Filtering", 0, 100)
    log.progress("Filtering", 25, 100)
    assert capfd.readouterr().err == "Filtering...\nFiltering: 25%, about 6 min left\n"
