import numpy as np
import pytest
from scipy import ndimage, stats

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.errors import InputError
from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme, varying_gain
from dmrinoise.evaluation.phantoms import make_phantom
from dmrinoise.evaluation.regions import foreground
from dmrinoise.evaluation.residual import measure_residual
from dmrinoise.evaluation.verdicts import MOST_FAINT_DETAIL_LOST
from dmrinoise.noise.chi import mean_magnitude
from dmrinoise.noise.correlation import WHITE
from dmrinoise.noise.model import Noise, VolumeGroup
from tests.heads import joined
from tests.synthetic import zero_filled_noise

SCHEME = shelled_scheme([1000, 2500], 16, b0s=2)
PHANTOM = make_phantom("bundles", SCHEME, (40, 40, 10))
TRUTH = PHANTOM.signal
SIGMA = 20 * varying_gain(TRUTH.shape)
NOISY = add_noise(TRUTH, SIGMA)
# The truth lacks the noise of the original's mean image, so nothing tells it from a smoother.
FAILED_BY_THE_TRUTH = {"Resolution"}


def judged(result, original=NOISY, coils=1, scheme=SCHEME, mask=None, threads=1, lags=WHITE):
    noise = Noise(SIGMA, coils, lags, "given", "given", 20.0)
    with Job(threads) as job:
        return measure_residual(original, result, scheme, noise, job, mask).figures


def failed(figures):
    return {name for name, verdict in figures["Verdicts"].items() if verdict["Passed"] is False}


def blurred(series, width):
    return ndimage.gaussian_filter(series, (width, width, width, 0))


@pytest.mark.parametrize(("coils", "floor"), [(0, "none"), (1, "removed"), (8, "removed")])
def test_the_truth_leaves_a_standard_residual(coils, floor):
    figures = judged(TRUTH, add_noise(TRUTH, SIGMA, coils=coils), coils)
    assert figures["NoiseFloor"] == floor
    assert figures["ResidualMean"] == pytest.approx(0, abs=0.01)
    assert figures["ResidualSpread"] == pytest.approx(1, abs=0.01)
    assert figures["AnatomyInResidual"] < 0.02
    assert figures["DetailLost"] < 2
    assert figures["FaintDetailLost"] == pytest.approx(100, abs=6)
    assert failed(figures) == FAILED_BY_THE_TRUTH


@pytest.mark.parametrize(("coils", "floor"), [(1, "kept"), (1, "removed"), (4, "removed")])
def test_a_result_that_keeps_each_voxels_shell_means_passes(coils, floor):
    original, sigma = add_noise(TRUTH, SIGMA, coils=coils), SIGMA[..., None]
    level = mean_magnitude(TRUTH / sigma, coils)
    for shell in SCHEME.shells:
        level[..., shell] += (original / sigma - level)[..., shell].mean(-1, keepdims=True)
    if floor == "removed":
        snr = np.linspace(0, 100, 2001)
        level = np.interp(level, mean_magnitude(snr, coils), snr)
    figures = judged(level * sigma, original, coils)
    assert (figures["NoiseFloor"], figures["FaintDetailLost"] < 1) == (floor, True)
    assert all(verdict["Passed"] for verdict in figures["Verdicts"].values())


@pytest.mark.parametrize("share_of_k_space", [1, 0.6])
def test_faint_detail_lost_is_what_a_wiener_filter_takes(share_of_k_space):
    """Detail with three times the noise's variance, of which the best filter passes 3/4."""
    random, lags = np.random.default_rng(0), WHITE.copy()
    noise, lags[1] = zero_filled_noise(random, TRUTH.shape, share_of_k_space)
    detail = np.sqrt(3) * zero_filled_noise(random, TRUTH.shape, share_of_k_space)[0]
    original, result = (SIGMA[..., None] * (20 + h * (detail + noise)) for h in (1, 0.75))
    figures = judged(result, original, 0, mask=np.ones(SIGMA.shape, bool), lags=lags)
    assert figures["FaintDetailLost"] == pytest.approx(25, abs=2)
    assert figures["Verdicts"]["Resolution"]["Passed"] is False


def test_a_small_shell_counts_by_its_share_of_a_faint_lesion():
    """Four bright volumes at b = 250 hold a quarter of what shows a lesion. A filter that keeps
    each voxel's mean of the other two shells, and not of this one, loses that quarter."""
    scheme = joined(*(shelled_scheme([b], n, 0) for b, n in [(250, 4), (1000, 20), (2000, 40)]))
    decay = np.exp(-scheme.bvals * 7e-4)
    tissue = 20 * SIGMA[..., None] * decay

    def filtered(series):
        result = tissue.copy()
        for shell in scheme.shells[1:]:
            result[..., shell] += (series - tissue)[..., shell].mean(-1, keepdims=True)
        return result

    original, everywhere = add_noise(tissue, SIGMA, coils=0), np.ones(SIGMA.shape, bool)
    kept = (filtered(original + decay) - filtered(original)).mean((0, 1, 2)) @ decay
    figures = judged(filtered(original), original, 0, scheme, everywhere)
    assert figures["FaintDetailLost"] == pytest.approx(100 - 100 * kept / (decay @ decay), abs=2)
    assert figures["Verdicts"]["Resolution"]["Passed"] is False


def test_with_a_small_shell_the_default_passes_and_keeps_planted_lesions():
    shells = (shelled_scheme([b], n) for b, n in [(250, 4), (1000, 20), (2000, 40)])
    scheme = joined(*shells)
    truth = make_phantom("textured", scheme, SIGMA.shape).signal
    spots = (np.indices(SIGMA.shape) % 5 == 2).all(0) & (truth[..., -1] > 3 * SIGMA)
    change = 0.05 * truth * spots[..., None] * scheme.is_weighted
    noise = add_noise(np.zeros_like(truth), SIGMA, coils=0)
    without, with_lesions = (
        dmrinoise.xqnlm(series, scheme.bvals, scheme.bvecs, coils=0)
        for series in (truth + noise, truth + noise + change)
    )
    lost = 100 - 100 * np.vdot(with_lesions - without, change) / np.vdot(change, change)
    figures = judged(without, truth + noise, 0, scheme)
    assert lost < MOST_FAINT_DETAIL_LOST
    assert figures["FaintDetailLost"] == pytest.approx(lost, abs=4)
    assert figures["Verdicts"]["Resolution"]["Passed"] is True


def test_a_perfect_result_that_keeps_the_floor_is_judged_alike():
    snr = np.linspace(0, 30, 200)
    sigma = SIGMA[..., None]
    excess = np.interp(TRUTH / sigma, snr, stats.rice(snr).mean() - snr)
    figures = judged((TRUTH + sigma * excess).astype(np.float32))
    assert (figures["NoiseFloor"], failed(figures)) == ("kept", FAILED_BY_THE_TRUTH)
    assert figures["ResidualMean"] == pytest.approx(0, abs=0.01)
    assert figures["ResidualSpread"] == pytest.approx(1, abs=0.01)


def test_each_group_of_volumes_is_measured_by_its_own_sigma():
    groups = (VolumeGroup(tuple(range(18)), 1.0), VolumeGroup(tuple(range(18, 34)), 2.0))
    original = np.concatenate([NOISY[..., :18], add_noise(TRUTH[..., 18:], 2 * SIGMA, seed=1)], -1)
    noise = Noise(SIGMA, 1, WHITE, "given", "given", 20.0, groups)
    shells = measure_residual(original, TRUTH, SCHEME, noise, Job()).figures["Shells"]
    assert [shell["ResidualSpread"] for shell in shells] == pytest.approx([1, 1, 1], abs=0.02)


def test_an_unchanged_copy_is_called_out():
    figures = judged(NOISY.copy())
    assert failed(figures) == {"SNR", "ResidualSpread"}
    assert all(shell["SNRAfter"] == shell["SNRBefore"] for shell in figures["Shells"])


@pytest.mark.parametrize("width", [0.5, 1, 2])
def test_a_gaussian_blur_is_called_out(width):
    figures = judged(blurred(NOISY, width))
    assert failed(figures) >= {"Resolution", "Anatomy"}
    assert figures["Verdicts"]["SNR"]["Passed"] is None  # a blur earns no praise for its SNR


def test_detail_lost_is_the_share_that_was_taken():
    smooth = blurred(TRUTH, 3)
    assert judged(0.7 * TRUTH + 0.3 * smooth, add_noise(TRUTH, SIGMA, coils=0), 0)[
        "DetailLost"
    ] == pytest.approx(30, abs=3)


def test_a_blur_over_directions_is_called_out():
    flattened = NOISY.copy()
    for shell in SCHEME.shells:
        flattened[..., shell] = NOISY[..., shell].mean(-1, keepdims=True)
    assert "Anatomy" in failed(judged(flattened))


def test_a_changed_level_is_called_out():
    assert "darker" in judged(0.9 * TRUTH)["Verdicts"]["ResidualMean"]["Text"]
    assert "brighter" in judged(1.1 * TRUTH)["Verdicts"]["ResidualMean"]["Text"]


def test_snr_before_and_after_match_the_truth_for_a_projection():
    original = add_noise(TRUTH, SIGMA, coils=0)
    kept = np.random.default_rng(0).random(TRUTH.shape) < 0.25  # a quarter of the noise stays
    figures = judged(np.where(kept, original, TRUTH), original, 0, mask=PHANTOM.mask)
    snr = (TRUTH / SIGMA[..., None])[PHANTOM.mask]
    for shell, volumes in zip(figures["Shells"][1:], SCHEME.shells, strict=True):
        expected = np.median(np.sqrt((snr[:, volumes] ** 2).mean(1)))
        assert shell["SNRBefore"] == pytest.approx(expected, rel=0.01)
        assert shell["SNRAfter"] == pytest.approx(2 * shell["SNRBefore"], rel=0.03)


@pytest.mark.parametrize("outside", [0, NOISY, np.nan])
def test_a_result_made_within_a_mask_is_judged_there(outside):
    half = np.zeros((40, 40, 10, 1), bool)
    half[:20] = True
    figures = judged(np.where(half, TRUTH, outside).astype(np.float32))
    assert failed(figures) == FAILED_BY_THE_TRUTH
    assert figures["ResidualSpread"] == pytest.approx(1, abs=0.02)


def test_gaps_and_blank_volumes_of_the_original_are_left_out():
    original, result = NOISY.copy(), TRUTH.copy()
    original[20, 20, 5, 7], original[10:14, 20:24], original[..., 9] = np.nan, 0, 0
    result[..., 9] = 0
    figures = judged(result, original)
    assert failed(figures) == FAILED_BY_THE_TRUTH
    assert figures["ResidualSpread"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("level", "passed"), [(300, False), (0, None)])
def test_smoothing_is_seen_without_any_edges_but_not_at_the_noise_floor(level, passed):
    flat = add_noise(np.full(TRUTH.shape, level), SIGMA)
    figures = judged(blurred(flat, 1), flat, scheme=None, mask=np.ones(SIGMA.shape, bool))
    assert figures["DetailLost"] is None
    assert figures["Verdicts"]["Resolution"]["Passed"] is passed


def test_the_thread_count_changes_nothing():
    assert judged(blurred(NOISY, 1), threads=3) == judged(blurred(NOISY, 1))


def test_too_few_voxels_are_refused():
    with pytest.raises(InputError, match="larger mask"):
        judged(TRUTH, mask=np.arange(SIGMA.size).reshape(SIGMA.shape) < 5)


def test_the_foreground_is_the_tissue():
    found = foreground(NOISY)
    assert found[PHANTOM.grey + PHANTOM.white > 0.9].all()
    assert not found[~PHANTOM.mask].any()
