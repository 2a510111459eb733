"""--noise-scan through whole commands, and noRF images in a study."""

from pathlib import Path

import numpy as np
import pytest

import dmrinoise
from tests.noise.test_noise_scan import SCAN, pure_noise
from tests.scans import SIGMA, last_step, load, save, sidecar

NOISE = pure_noise((16, 14, 6, 3))


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCAN.write(Path("dwi.nii"))
    save("noise.nii", NOISE)


def test_one_step_equals_two_and_the_function(cli):
    for line in (
        "lowrank dwi.nii one.nii --noise-scan noise.nii",
        "estimate-noise dwi.nii sigma.nii --noise-scan noise.nii",
        "lowrank dwi.nii two.nii --sigma sigma.nii",
        "evaluate one.nii --original dwi.nii --noise-scan noise.nii",
    ):
        done = cli(*line.split())
        assert (done.returncode, "noise scan disagrees" in done.stderr) == (0, False), done.stderr
    np.testing.assert_array_equal(load("one.nii"), load("two.nii"))
    result = dmrinoise.lowrank(SCAN.data, SCAN.bvals, SCAN.bvecs, noise_scan=NOISE)
    np.testing.assert_array_equal(load("one.nii"), result)
    noise = last_step("one.nii")["Noise"]
    assert (noise["Estimator"], noise["CoilsSource"]) == ("noise scan", "noise scan")
    assert (noise["Coils"], noise["MedianSigma"]) == pytest.approx((1, SIGMA), rel=0.05)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("noise.nii --sigma 20", 2, "Leave out --sigma"),
        ("dwi.nii", 1, "is the series itself"),
        ("small.nii", 1, "small.nii: the noise scan has 8×14×6 voxels"),
        ("blank.nii", 1, "blank.nii: the noise scan is blank"),
        ("sub-1_part-phase_noRF.nii", 1, "is a phase image"),
    ],
)
def test_an_unusable_noise_scan_is_refused(cli, options, status, message):
    save("small.nii", NOISE[:8])
    save("blank.nii", 0 * NOISE)
    save("sub-1_part-phase_noRF.nii", NOISE)
    done = cli("lowrank", "dwi.nii", "out.nii", "--noise-scan", *options.split())
    assert (done.returncode, message in done.stderr) == (status, True), done.stderr


def test_batch_gives_each_run_its_own_norf_image(cli):
    folder = Path("study/sub-1/dwi")
    for run in (1, 2):
        SCAN.write(folder / f"sub-1_run-{run}_dwi.nii")
    noise = save(folder / "sub-1_run-1_mod-dwi_part-mag_noRF.nii", NOISE)
    for name in ("run-1_mod-dwi_part-phase", "run-2_mod-sbref", "run-3"):
        save(folder / f"sub-1_{name}_noRF.nii", NOISE)
    batch = ["batch", "study", "out", "--method", "transform"]
    assert cli(*batch).returncode == 0
    first, second = sorted(Path("out").rglob("*.nii.gz"))
    assert [last_step(each)["Noise"]["Estimator"] for each in (first, second)] == [
        "noise scan",
        "mppca",
    ]
    assert sidecar(first)["Sources"][1] == f"bids:raw:sub-1/dwi/{noise.name}"

    save(noise, NOISE[::-1])
    assert [line[:4] for line in cli(*batch, "--dry-run").stdout.splitlines()] == ["run\t", "skip"]
    assert "noRF" not in cli(*batch, "--glob", "*.nii", "--dry-run").stdout
