import itertools
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.methods.default import local_pca
from dmrinoise.methods.default.local import filter_locally
from dmrinoise.noise.correlation import WHITE
from tests.synthetic import noisy_phantom, phantom, rmse, scan_of, zero_filled_noise


def slow_shrink(series):
    """Gavish and Donoho's shrinker on the singular values of each patch, and the patches' mean."""
    side, stride = local_pca._SIDE, local_pca._STRIDE
    rows, ratio = side**3 - 1, series.shape[-1] / (side**3 - 1)
    total, weights = np.zeros(series.shape), np.zeros((*series.shape[:3], 1))
    starts = [{*range(0, length - side, stride), length - side} for length in series.shape[:3]]
    for corner in itertools.product(*starts):
        where = tuple(slice(a, a + side) for a in corner)
        block = series[where].reshape(side**3, -1).astype("f8")
        left, values, right = np.linalg.svd((block - block.mean(0)) / np.sqrt(rows), False)
        shrunk = np.sqrt(((values**2 - ratio - 1) ** 2 - 4 * ratio).clip(0)) / values
        shrunk[values < 1 + np.sqrt(ratio)] = 0
        estimate = block.mean(0) + np.sqrt(rows) * left * shrunk @ right
        weight = 1 / (1 + (shrunk / values).sum())
        total[where] += weight * estimate.reshape(total[where].shape)
        weights[where] += weight
    return total / weights


def test_the_first_estimate_against_its_slow_twin():
    series = noisy_phantom(20, 0, directions=12)[0][10:22, 9:20, 1:9] / 20
    first = local_pca.shrink(scan_of(series), np.asarray, WHITE, Job()).scores
    np.testing.assert_allclose(first, slow_shrink(series), atol=2e-3)


def test_the_local_filter_improves_on_the_first_estimate():
    noisy, truth, _, tissue = noisy_phantom(25, 0)
    scan = scan_of(noisy / 25)
    estimate = local_pca.shrink(scan, np.asarray, WHITE, Job())
    before = rmse(estimate.scores, truth / 25, tissue)
    filter_locally(scan, estimate, WHITE, Job(), last=True)
    assert rmse(estimate.scores, truth / 25, tissue) < 0.95 * before


def test_a_long_series_gains_from_its_length():
    errors = []
    for directions in (20, 150):
        noisy, truth, _, tissue = noisy_phantom(directions=directions, shape=(24, 24, 8))
        errors.append(rmse(dmrinoise.lowrank(noisy, coils=1), truth, tissue))
    assert errors[1] < 0.7 * errors[0] < 0.35 * 25


def test_correlated_noise_is_removed_too():
    truth, _, tissue = phantom()
    noise = 25 * zero_filled_noise(np.random.default_rng(0), truth.shape, 0.7)[0]
    assert rmse(dmrinoise.lowrank(truth + noise), truth, tissue) < 0.42 * 25


@pytest.mark.skipif(not shutil.which("dwidenoise"), reason="needs MRtrix3")
def test_closer_to_the_truth_than_dwidenoise(tmp_path):
    noisy, truth, _, tissue = noisy_phantom(coils=0)
    nib.save(nib.Nifti1Image(noisy, np.eye(4)), tmp_path / "in.nii")
    subprocess.run(["dwidenoise", "-quiet", "in.nii", "out.nii"], cwd=tmp_path, check=True)
    theirs = rmse(nib.load(tmp_path / "out.nii").get_fdata(), truth, tissue)
    assert rmse(dmrinoise.lowrank(noisy), truth, tissue) < 0.85 * theirs
