import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.evaluation.fidelity import mean_ssim, rmse_map, signal_errors, ssim_map


@pytest.mark.parametrize("slab", [np.s_[:], np.s_[4:5]])
def test_ssim_equals_scikit_images(bundles, noisy_bundles, slab):
    metrics = pytest.importorskip("skimage.metrics")
    noisy, truth = (s[:, :, slab, 9].astype(float) for s in (noisy_bundles, bundles.signal))
    _, theirs = metrics.structural_similarity(
        noisy.squeeze(), truth.squeeze(), data_range=1000, full=True
    )
    np.testing.assert_allclose(ssim_map(noisy, truth, 1000).squeeze(), theirs, atol=1e-9)


def test_ssim_is_taken_inside_the_mask(bundles):
    mask, spoilt = np.zeros((32, 32, 8), bool), bundles.signal.copy()
    mask[:12], spoilt[16:] = True, 77
    assert mean_ssim(spoilt, bundles.signal, [5], mask, Job()) == pytest.approx(1)
    assert mean_ssim(spoilt, bundles.signal, [5], ~mask, Job()) < 0.7


def test_psnr_is_over_weighted_volumes_against_the_whole_truths_maximum(hardi, bundles):
    mask = bundles.white == 1  # the brightest voxel lies outside it
    result = (
        bundles.signal + np.where(hardi.is_b0, 50, -10) * mask[..., None] + 99 * ~mask[..., None]
    )
    errors = signal_errors(result, bundles.signal, hardi, mask, Job())
    assert [errors[key] for key in ("PSNR", "RMSE", "MSE")] == pytest.approx([40, 10, 100])
    assert [(s["BValue"], round(s["Bias"])) for s in errors["Shells"]] == [(0, 50), (3000, -10)]
    np.testing.assert_allclose(
        rmse_map(result, bundles.signal, hardi), np.where(mask, 10, 99), 1e-5
    )


def test_a_gap_in_the_result_counts_against_it(hardi, bundles):
    result = bundles.signal.copy()
    assert signal_errors(result, bundles.signal, hardi, bundles.mask, Job())["PSNR"] is None
    result[16, 16, 4] = np.nan
    assert signal_errors(result, bundles.signal, hardi, bundles.mask, Job())["RMSE"] > 1
