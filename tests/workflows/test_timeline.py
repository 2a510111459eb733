"""The progress of a whole run."""

import itertools

import pytest

from dmrinoise.cli import console
from dmrinoise.workflows.timeline import Timeline, stages_of
from tests.scans import make_scan


def test_stages_fill_their_shares_and_the_run_never_goes_back():
    timeline = Timeline({"first": 1, "second": 3})
    calls = [("first", 1, 2), ("second", 1, 3), ("first", 1, 2), ("other", 1, 1), ("second", 3, 3)]
    assert [timeline.share_done(*call) for call in calls] == [0.125, 0.5, 0.5, 0.5, 1]


@pytest.mark.parametrize(
    ("command", "variant"),
    [(name, "") for name in ("xqnlm", "lowrank", "gtv", "lopdwi", "transform", "tensor-nlm")]
    + [("xqnlm", "chen2019"), ("xqnlm", "chen2016"), ("gtv", "wu2021"), ("estimate-noise", "")],
)
def test_every_stage_of_a_command_is_foreseen_in_its_order(cli, tmp_path, command, variant):
    files = tmp_path / "dwi.nii", tmp_path / "out.nii"
    make_scan(shape=(12, 10, 5)).write(files[0])
    lines = cli(command, *files, *(["--variant", variant] if variant else [])).stderr
    shown = [line[:-3] for line in lines.splitlines() if line.endswith("...")]
    foreseen = list(stages_of(command, variant))
    places = [foreseen.index(stage) for stage in dict.fromkeys(shown)]
    assert len(places) >= 4
    assert places == sorted(places)


def test_a_log_gives_the_time_left(capfd, monkeypatch):
    monkeypatch.setattr(console.time, "monotonic", itertools.count(0, 120).__next__)
    log = console.Console()
    log.progress("Filtering", 0, 100)
    log.progress("Filtering", 25, 100)
    assert capfd.readouterr().err == "Filtering...\nFiltering: 25%, about 6 min left\n"
