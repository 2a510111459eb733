"""A phase goes with the magnitude that the sidecars name."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmrinoise.io.acquisition import Acquisition
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import find_scans
from tests.dicom import write_dicom
from tests.scans import last_step, make_scan, needs

SCAN = make_scan((4, 4, 2), 6)
EARLY, LATE = "10:00:00.250000", "10:06:30"


def write(folder, name, series=None, time=None, scan=SCAN, **fields):
    kind = "P" if "_ph" in name or "phase" in name else "M"
    fields = {"SeriesNumber": series, "AcquisitionTime": time, "ImageType": [kind]} | fields
    return scan.write(folder / f"{name}.nii", **fields)


def pairs(folder):
    entries = find_scans(folder, folder / "out", "*.nii")
    return {e.image.stem: "fails" if e.problem else e.phase and e.phase.stem for e in entries}


@pytest.mark.parametrize("has_times", [True, False])
@pytest.mark.parametrize(
    ("images", "expected"),
    [
        pytest.param(
            [("d_5", 5, EARLY), ("d_6_ph", 6, EARLY), ("d_7", 7, LATE), ("d_8_ph", 8, LATE)],
            {"d_5": "d_6_ph", "d_7": "d_8_ph"},
            id="dcm2niix's default names",
        ),
        pytest.param(
            [("d", 5, EARLY), ("d_pha", 7, EARLY), ("da", 9, LATE), ("d_ph", 11, LATE)],
            {"d": "d_pha", "da": "d_ph"},
            id="the letters cross",
        ),
        pytest.param(
            [("d", 5, EARLY), ("da", 7, LATE), ("d_ph", 8, LATE)],
            {"d": None, "da": "d_ph"},
            id="the first run has no phase",
        ),
        pytest.param(
            [("d", 7, LATE), ("d_ph", 6, EARLY)], {"d": None, "d_ph": "fails"}, id="another's"
        ),
        pytest.param(
            [("a", 5, EARLY), ("b_ph", 8, LATE)], {"a": None, "b_ph": "fails"}, id="an orphan"
        ),
        pytest.param(
            [("dti", 5, EARLY), ("my phase", 6, EARLY)], {"dti": "my phase"}, id="no postfix"
        ),
        pytest.param(
            [("a_5", 5, EARLY), ("a_6_ph", 6, EARLY), ("b_5", 5, EARLY), ("b_6_ph", 6, EARLY)],
            {"a_5": "a_6_ph", "b_5": "b_6_ph"},
            id="two subjects in one folder",
        ),
    ],
)
def test_the_sidecars_count_before_the_names(tmp_path, images, expected, has_times):
    for name, series, time in images:
        write(tmp_path, name, series, time if has_times else None)
    assert pairs(tmp_path) == expected


def test_a_scanners_map_of_the_same_moment_gets_no_phase(tmp_path):
    write(tmp_path, "dti", 5, EARLY)
    write(tmp_path, "trace", 6, EARLY, SCAN.volumes([0, 2]))
    write(tmp_path, "phase", 7, EARLY)
    assert pairs(tmp_path) == {"dti": "phase", "trace": None}


@pytest.mark.parametrize(
    ("ours", "theirs", "reason"),
    [
        ({"AcquisitionTime": "23:59:59"}, {"AcquisitionTime": "0:0:2.5"}, None),
        ({"AcquisitionTime": "00:00:00"}, {"AcquisitionTime": LATE}, None),
        ({"AcquisitionDateTime": f"2020-01-01T{EARLY}"}, {"AcquisitionTime": LATE}, "10:06:30"),
        ({"EchoTime": 0.08}, {"EchoTime": 0.1}, "EchoTime"),
        ({"PhaseEncodingDirection": "j"}, {"PhaseEncodingDirection": "j-"}, "is j-, not j"),
        ({"SeriesNumber": 5}, {}, None),
    ],
)
def test_what_tells_two_runs_apart(ours, theirs, reason):
    found = Acquisition.of(Sidecar(ours)).against(Acquisition.of(Sidecar(theirs)))
    assert reason in found if reason else found is None


VALUES = st.one_of(
    st.none(), st.text("019:.T j-"), st.integers(), st.floats(), st.times().map(str), st.just([1])
)
NAMES = "AcquisitionTime", "SeriesNumber", "EchoTime", "PhaseEncodingDirection"


@given(st.dictionaries(st.sampled_from(NAMES), VALUES))
def test_a_copied_sidecar_never_contradicts_its_original(fields):
    assert Acquisition.of(Sidecar(fields)).against(Acquisition.of(Sidecar(fields))) is None


@pytest.mark.parametrize("line", ["lowrank", "estimate-noise", "tensor-nlm"])
def test_a_command_refuses_another_runs_phase(cli, tmp_path, line):
    series, phase = write(tmp_path, "d", 5, EARLY), write(tmp_path, "d_ph", 8, LATE)
    done = cli(line, series, tmp_path / "out.nii", "--phase", phase)
    assert (done.returncode, "acquired at 10:06:30, not 10:00:00" in done.stderr) == (1, True)


@needs("dcm2niix")
def test_batch_pairs_what_dcm2niix_names_by_default(cli, tmp_path):
    for series, time in ((5, "100000"), (7, "100630")):
        scan = make_scan(seed=series)
        parts = {"M": scan.data, "P": (np.angle(scan.complex_data) * 1000).round() + 4096}
        for number, (letter, data) in enumerate(parts.items(), series):
            tags = {"SeriesNumber": number, "AcquisitionTime": time}
            tags["ImageType"] = ["ORIGINAL", "PRIMARY", f"{letter}_SE", letter, "SE"]
            tags |= {"RescaleIntercept": -4096 * (letter == "P"), "RescaleSlope": 1}
            write_dicom(tmp_path / f"dicom/{number}", scan.but(data=data), **tags)
    (study := tmp_path / "study").mkdir()
    subprocess.run(["dcm2niix", "-o", study, tmp_path / "dicom"], check=True, capture_output=True)
    done = cli("batch", study, tmp_path / "out", "--glob", "*.nii", "--method", "transform")
    assert done.returncode == 0, done.stderr
    steps = [last_step(result) for result in sorted(tmp_path.glob("out/*.gz"))]
    assert [Path(step["Parameters"]["phase"]).name[-8:] for step in steps] == [
        "6_ph.nii",
        "8_ph.nii",
    ]
    assert {step["Noise"]["CoilsSource"] for step in steps} == {"phase"}
