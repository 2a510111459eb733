import numpy as np
import pytest
from scipy import special, stats

import dmrinoise
from dmrinoise.methods.default.floor_removal import Stabiliser
from dmrinoise.methods.default.koay import KoayTransform
from dmrinoise.methods.default.local_pca import optimal_gain
from dmrinoise.noise import chi
from tests.synthetic import noisy_phantom, phantom, rmse


@pytest.mark.parametrize("coils", [0.5, 1, 2.5, 8])
def test_moments_against_koay_and_bassers_formula(coils):
    snr = np.array([0, 0.3, 1, 2, 5, 12, 40])
    scale = np.sqrt(2) * special.gamma(coils + 0.5) / special.gamma(coils)
    mean = scale * special.hyp1f1(-0.5, coils, -(snr**2) / 2)
    np.testing.assert_allclose(chi.mean_magnitude(snr, coils), mean, rtol=1e-6)
    variance = 2 * coils + snr**2 - mean**2
    np.testing.assert_allclose(chi.magnitude_variance(snr, coils), variance, atol=1e-5)
    np.testing.assert_allclose(chi.signal_from_mean(mean, coils), snr, atol=2e-3)


@pytest.mark.parametrize("coils", [1, 1.7, 4, 32, 128])
def test_transform_against_scipy_in_both_tails(coils):
    rng = np.random.default_rng(0)
    snr = np.concatenate([np.zeros(50), rng.uniform(0, 10, 600), rng.uniform(0, 200, 100)])
    normal = rng.uniform(-6, 6, len(snr))
    law = stats.ncx2(2 * coils, snr**2)
    power = np.where(normal < 0, law.ppf(stats.norm.cdf(normal)), law.isf(stats.norm.sf(normal)))
    values = np.sqrt(power).astype("f4")
    resolved = values > 1e-3
    KoayTransform(coils).apply(values, snr)
    assert np.abs(values - snr - normal)[resolved].max() < 2e-3


def test_transform_is_monotonic_and_clips_no_signal():
    values = np.geomspace(1e-6, 1e6, 4000).astype("f4")
    KoayTransform(1).apply(values, np.full(4000, 3.0))
    assert np.isfinite(values).all()
    assert (np.diff(values) >= 0).all()
    bright = np.array([1e6 + 2, 5e4 - 300], "f4")
    KoayTransform(8).apply(bright, np.array([1e6, 5e4]))
    np.testing.assert_allclose(bright, [1e6 + 2, 5e4 - 300], atol=0.1)


@pytest.mark.parametrize("coils", [1, 8])
def test_stabilised_magnitudes_have_even_spread_and_give_the_signal_back(coils):
    stabiliser, snr = Stabiliser(chi.Floor(coils)), np.array([0, 2, 3, 8, 500])
    power = stats.ncx2.rvs(2 * coils, snr**2, size=(200_000, 5), random_state=0)
    values = stabiliser.forward(np.sqrt(power))
    np.testing.assert_allclose(values.std(0), 1, atol=0.13)
    np.testing.assert_allclose(stabiliser.signal(values.mean(0)), snr, atol=0.06)


def test_shrinker_against_gavish_and_donohos_closed_form():
    ratio, signal = 0.25, np.array([0.8, 1.5, 6.0])
    observed = np.sqrt((signal + 1 / signal) * (signal + ratio / signal))
    left, right = (np.sqrt((signal**4 - ratio) / (signal**4 + k * signal**2)) for k in (ratio, 1))
    gain = optimal_gain(np.append(observed**2, [2.2, 0.1]), np.array(ratio))
    np.testing.assert_allclose(gain, [*(signal * left * right / observed), 0, 0], atol=1e-9)


@pytest.mark.parametrize("coils", [1, 4])
def test_transformed_noise_is_standard_normal(coils):
    noisy, truth, _, tissue = noisy_phantom(40, coils)
    assert (noisy - truth)[tissue].mean() / 40 > 0.15
    error = (dmrinoise.transform(noisy, coils=coils) - truth)[tissue] / 40
    assert abs(error.mean()) < 0.05
    assert abs(error.std() - 1) < 0.08


def test_phase_takes_out_the_floor_even_under_steep_ramps():
    truth, _, tissue = phantom()
    rng = np.random.default_rng(0)
    x, y = np.indices(truth.shape[:2])[..., None, None]
    a, b, c = rng.uniform(-1, 1, (3, *truth.shape[2:]))
    noise = rng.normal(0, 60, (2, *truth.shape))
    signal = (
        truth * np.exp(1j * (a * x + b * y + c * np.sin(x * y / 300))) + noise[0] + 1j * noise[1]
    )
    real = dmrinoise.transform(np.abs(signal), phase=np.angle(signal))
    assert abs(real[truth == 0].mean()) < 0.03 * 60
    assert (real - truth)[truth > 300].mean() > -0.1 * 60
    assert rmse(real, truth, tissue) < 1.05 * 60
