"""Phase images and real and imaginary parts, through whole commands."""

import json
import re
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import dmrinoise
from dmrinoise.io.parts import scan_and_part
from tests.dicom import write_complex_dicom
from tests.scans import last_step, load, make_scan, needs, save

SCAN = make_scan()
VALUES = SCAN.complex_data
REAL = SCAN.but(data=VALUES.real)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCAN.but(data=VALUES).write(Path("complex.nii"))
    SCAN.but(data=np.abs(VALUES)).write(Path("mag.nii"))
    REAL.write(Path("real.nii"))
    save("imag.nii", VALUES.imag)


@pytest.fixture
def run(cli):
    def run(command, image, *options):
        done = cli(command, image, "out.nii", "--force", *options)
        assert done.returncode == 0, done.stderr
        return load("out.nii")

    return run


@pytest.mark.parametrize("line", ["lowrank --keep-b0", "estimate-noise", "tensor-nlm"])
def test_real_and_imaginary_parts_equal_the_complex_image(run, line):
    command, *options = line.split()
    expected = run(command, "complex.nii", *options)
    result = run(command, "real.nii", "--imaginary", "imag.nii", *options)
    np.testing.assert_array_equal(result, expected)
    step = last_step("out.nii")
    assert (step["Parameters"]["imaginary"], step["Noise"]["CoilsSource"]) == ("imag.nii", "phase")


@pytest.mark.parametrize("command", ["lowrank", "estimate-noise"])
def test_with_a_phase_of_noise_the_result_is_that_of_the_magnitudes(run, command):
    save("phase.nii", np.random.default_rng(0).uniform(-np.pi, np.pi, VALUES.shape))
    expected = run(command, "mag.nii", "--coils", "2")
    result = run(command, "mag.nii", "--coils", "2", "--phase", "phase.nii")
    np.testing.assert_array_equal(result, expected)
    step = last_step("out.nii")
    assert (step["Noise"]["Coils"], step["Noise"]["CoilsSource"]) == (2, "given")
    assert ["phase was not used" in text for text in step["Warnings"]] == [True]


def test_the_sidecars_give_the_slice_axis_and_the_unit(run):
    SCAN.but(data=np.abs(VALUES)).write(Path("mag.nii"), SliceEncodingDirection="j-")
    save("phase.nii", np.degrees(np.unwrap(np.angle(VALUES), axis=0)))
    Path("phase.json").write_text('{"Units": "degrees"}')
    result = run("lowrank", "mag.nii", "--phase", "phase.nii")
    assert last_step("out.nii")["Parameters"]["slice_axis"] == 1
    assert np.std(result - SCAN.truth) < 0.6 * np.std(SCAN.data - SCAN.truth)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("real.nii --imaginary imag.nii --phase imag.nii", 2, "either --phase or --imaginary"),
        ("real.nii --imaginary real.nii", 1, "is the series itself"),
        ("complex.nii --imaginary imag.nii", 1, "complex.nii: holds complex values"),
        ("real.nii --imaginary sub-1_part-phase_dwi.nii", 1, "is a phase image, by its name"),
        ("mag.nii --phase sub-1_part-imag_dwi.nii", 1, "is an imaginary part, by its name"),
        ("sub-1_part-imag_dwi.nii", 1, "is an imaginary part, by its name"),
        ("real.nii --phase sub-1_part-phase_dwi.nii", 1, "real.nii: is no magnitude"),
    ],
)
def test_parts_that_do_not_go_together_are_refused(cli, line, status, message):
    for part in ("phase", "imag"):
        save(f"sub-1_part-{part}_dwi.nii", VALUES.imag)
    image, *options = line.split()
    done = cli("lowrank", image, "out.nii", *options)
    assert (done.returncode, message in done.stderr) == (status, True), done.stderr


def test_batch_makes_one_result_of_two_parts_and_names_its_sources(cli, run):
    scans = [f"sub-1/dwi/sub-1_part-{part}_dwi.nii" for part in ("real", "imag")]
    REAL.write(Path("study", scans[0]), IntendedFor=f"bids::{scans[1]}")
    save(Path("study", scans[1]), VALUES.imag)
    batch = ["batch", "study", "results", "--method", "lowrank"]
    assert cli(*batch).returncode == 0
    (result,) = Path("results").rglob("*.nii.gz")
    np.testing.assert_array_equal(load(result), run("lowrank", "complex.nii"))

    fields = json.loads(next(result.parent.glob("*.json")).read_text())
    assert fields["Sources"] == [f"bids:raw:{scan}" for scan in scans]
    assert fields["IntendedFor"] == fields["Sources"][1]
    description = json.loads(Path("results/dataset_description.json").read_text())
    assert description["DatasetLinks"] == {"raw": "../study"}

    assert cli(*batch, "--dry-run").stdout.startswith("skip")
    save(Path("study", scans[1]), -VALUES.imag)
    assert cli(*batch, "--dry-run").stdout.startswith("run")


def complex_result(cli, *arguments):
    done = cli(*arguments, "--complex", "--force")
    assert done.returncode == 0, done.stderr
    assert nib.load("turned.nii").get_data_dtype() == np.complex64
    return np.asarray(nib.load("turned.nii").dataobj)


def test_a_complex_result_is_the_real_one_with_the_phase_of_the_truth(cli, run):
    result = complex_result(cli, "lowrank", "complex.nii", "turned.nii")
    np.testing.assert_allclose(np.abs(result), np.abs(run("lowrank", "complex.nii")), rtol=1e-5)
    clean = make_scan(sigma=0).complex_data
    assert np.std(result - clean) < 0.4 * np.std(VALUES - clean)

    phase = np.angle(VALUES)
    same = dmrinoise.lowrank(np.abs(VALUES), SCAN.bvals, SCAN.bvecs, phase=phase, complex=True)
    np.testing.assert_allclose(same, result, atol=0.1)
    np.testing.assert_array_equal(phase, np.angle(VALUES))
    again = cli("lowrank", "turned.nii", "again.nii")
    assert (again.returncode, "written without --complex" in again.stderr) == (1, True)


@pytest.mark.parametrize("line", ["lowrank real.nii", "tensor-nlm real.nii tensor.nii --dwi-out"])
def test_what_is_left_alone_keeps_its_complex_values(cli, line):
    inside = np.indices(VALUES.shape[:3])[0] < 8
    save("mask.nii", inside.astype(np.uint8))
    options = ["--imaginary", "imag.nii", "--mask", "mask.nii", "--keep-b0"]
    result = complex_result(cli, *line.split(), "turned.nii", *options)
    kept = ~inside[..., None] | (SCAN.bvals == 0)
    np.testing.assert_allclose(result[kept], VALUES[kept], atol=1e-3)
    assert 15 < np.std((result - VALUES)[~kept]) < 35  # the noise is 28


@pytest.mark.parametrize("line", ["lowrank mag.nii", "tensor-nlm complex.nii"])
def test_complex_without_a_phase_or_a_series_to_write_is_wrong_usage(cli, line):
    done = cli(*line.split(), "out.nii", "--complex")
    assert (done.returncode, "--complex" in done.stderr) == (2, True)


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    """dcm2niix's four images of one series."""
    folder = tmp_path_factory.mktemp("converted")
    write_complex_dicom(folder / "dicom", SCAN)
    line = ["dcm2niix", "-f", "dwi", "-o", folder, folder / "dicom"]
    subprocess.run(line, check=True, capture_output=True)
    return folder


@needs("dcm2niix")
@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("dwi_real.nii --phase dwi_ph.nii", "dwi_real.nii --imaginary dwi_imaginary.nii"),
        ("dwi_imaginary.nii", "dwi_real.nii --imaginary dwi_imaginary.nii"),
        (
            "dwi_imaginary.nii --imaginary dwi_real.nii",
            "dwi_real.nii --imaginary dwi_imaginary.nii",
        ),
        ("dwi.nii --phase dwi_real.nii", "dwi_real.nii --imaginary dwi_imaginary.nii"),
        ("dwi.nii --imaginary dwi_imaginary.nii", "dwi.nii --phase dwi_ph.nii"),
    ],
)
def test_dcm2niixs_parts_are_refused_with_the_call_that_works(
    cli, converted, tmp_path, monkeypatch, line, remedy
):
    monkeypatch.chdir(converted)
    done = cli("lowrank", *line.split(), tmp_path / "out.nii")
    assert done.returncode == 1
    assert (
        " ".join(re.search(r"Give (\S+) as the input, with (.*nii)", done.stderr).groups())
        == remedy
    )
    assert cli("lowrank", *remedy.split(), tmp_path / "out.nii").returncode == 0
    b0 = load(tmp_path / "out.nii")[..., 0].mean()
    assert b0 == pytest.approx(SCAN.truth[..., 0].mean(), rel=0.01)


@needs("dcm2niix")
def test_dcm2niixs_parts_share_their_scans_name(converted):
    found = sorted(map(scan_and_part, converted.glob("*.nii")))
    assert found == [("dwi", part) for part in ("imag", "mag", "phase", "real")]


def test_a_name_that_only_ends_like_a_part_is_a_scan_of_its_own(run):
    for name in ("mag_real", "subject_ph", "run_e2_real_t90", "run_e2_imaginary_t90"):
        SCAN.write(Path(f"{name}.nii"))
    SCAN.write(Path("mag_ph.nii"), ImageType=["ORIGINAL", "M"])
    for name in ("mag_real", "subject_ph", "mag_ph"):
        assert scan_and_part(Path(f"{name}.nii")) == (name, "mag")
    assert scan_and_part(Path("run_e2_real_t90.nii")) == ("run_e2_t90", "real")
    save("phase.nii", np.angle(VALUES))
    run("estimate-noise", "mag_real.nii", "--phase", "phase.nii")


def test_a_sidecar_tells_the_part_unless_it_was_copied(cli, run):
    save("phase.nii", np.angle(VALUES))
    Path("imag.json").write_text('{"ImageType": ["ORIGINAL", "PRIMARY", "OTHER", "IMAGINARY"]}')
    assert "an imaginary part, by its sidecar" in cli("lowrank", "imag.nii", "out.nii").stderr
    for name in ("real", "imag"):
        Path(f"{name}.json").write_text('{"ImageType": ["ORIGINAL", "M"]}')
    run("estimate-noise", "real.nii", "--imaginary", "imag.nii")


def test_a_real_part_beside_its_imaginary_one_gets_a_warning(cli):
    REAL.write(Path("a_real.nii"), ImageType=["REAL"])
    assert "--imaginary" not in cli("estimate-noise", "a_real.nii", "1.nii").stderr
    save("a_imaginary.nii", VALUES.imag)
    done = cli("estimate-noise", "a_real.nii", "2.nii")
    assert (done.returncode, "--imaginary a_imaginary.nii" in done.stderr) == (0, True)


def test_a_magnitude_may_ring_below_zero_and_be_padded_with_any_value(run):
    data = np.abs(VALUES)
    data[:3], data[3] = -32768, VALUES.imag[3] / 20
    SCAN.but(data=data).write(Path("mag.nii"))
    save("phase.nii", np.angle(VALUES))
    run("estimate-noise", "mag.nii", "--phase", "phase.nii")


@needs("dcm2niix")
def test_batch_joins_dcm2niixs_parts_to_their_scan(cli, converted):
    done = cli("batch", converted, "results", "--glob", "*.nii", "--method", "lowrank")
    assert done.returncode == 0, done.stderr
    (result,) = Path("results").rglob("*.nii.gz")
    assert last_step(result)["Parameters"]["phase"] == str(converted / "dwi_ph.nii")
    line = "batch", converted, "others", "--glob", "dwi_[ri]*.nii", "--dry-run"
    (planned,) = cli(*line).stdout.splitlines()
    assert planned.startswith(f"run\t{converted / 'dwi_real.nii'}")
