"""The Wiener filter of a patch and of a group, against a slow twin in NumPy and SciPy."""

import numpy as np
import pytest
from scipy import fft

from dmrinoise.compute.dct import PatchTransform, workspace
from dmrinoise.compute.simd import LANES
from dmrinoise.methods.default.wiener import PowerModel, filter_group, filter_patches
from dmrinoise.noise.correlation import WHITE, axis_covariances
from tests.synthetic import zero_filled_noise

MODEL = PowerModel(own=0.6, sure=5.0, pooled=0.3, cap=12.0, prior=0.25)  # any model will do
SMOOTH_ALONG_Y = np.array([WHITE[0], [1, 0.4, 0.1, 0], WHITE[0]])
SPACE = (1, 2, 3)  # of a group, which is (members, x, y, z, columns)


def signal_power(pilot, model):
    """P for each coefficient of a transformed pilot."""
    capped = np.minimum(pilot**2, model.cap)
    amplitudes = np.sqrt(capped.sum((0, *SPACE)))
    shared_out = capped.sum(-1, keepdims=True) * amplitudes / amplitudes.sum()
    return (
        np.maximum(model.own * pilot**2, pilot**2 - (1 - model.own) * model.sure)
        + model.pooled * shared_out
    )


def haar_matrix(members):
    if members == 1:
        return np.ones((1, 1))
    sums, differences = np.kron(haar_matrix(members // 2), [1, 1]), np.eye(members // 2)
    return np.vstack([sums, np.kron(differences, [1, -1])]) / np.sqrt(2)


def slow_filter(data, pilot, variance):
    """The filtered group, and the sum of its squared gains."""
    haar = haar_matrix(len(data))
    data, pilot = (
        np.tensordot(haar, fft.dctn(group, axes=SPACE, norm="ortho"), 1) for group in (data, pilot)
    )
    power = signal_power(pilot, MODEL)
    gain = power / (power + variance.reshape(*data.shape[1:4], 1))
    result = np.tensordot(haar.T, gain * data + (1 - gain) * MODEL.prior * pilot, 1)
    return fft.idctn(result, axes=SPACE, norm="ortho"), np.sum(gain**2)


def noisy_patches(count, size):
    """Data and their pilot, whose columns run from far above the noise to far below it."""
    rng = np.random.default_rng(0)
    pilot = rng.normal(size=(count, *size, LANES)) * np.geomspace(8, 0.05, LANES)
    return pilot + rng.normal(size=pilot.shape), pilot


def as_rows(patches):
    return patches.reshape(len(patches), -1, patches.shape[-1]).astype(np.float32)


@pytest.mark.parametrize("size", [(4, 4, 4), (3, 3, 3), (5, 2, 3), (4, 4, 1)])
def test_patches_against_the_slow_twin(size):
    transform = PatchTransform.of(axis_covariances(SMOOTH_ALONG_Y, size))
    data, pilot = noisy_patches(3, size)
    result = as_rows(data)
    kept = filter_patches(result, as_rows(pilot), transform, MODEL)
    for p in range(len(data)):
        expected, expected_kept = slow_filter(data[[p]], pilot[[p]], transform.variance)
        np.testing.assert_allclose(result[p], as_rows(expected)[0], atol=2e-3)
        assert kept[p] == pytest.approx(expected_kept, rel=1e-3)


@pytest.mark.parametrize("members", [1, 2, 4, 8])
@pytest.mark.parametrize("size", [(3, 3, 3), (3, 2, 1)])
def test_a_group_against_the_slow_twin(members, size):
    transform = PatchTransform.of(axis_covariances(SMOOTH_ALONG_Y, size))
    data, pilot = noisy_patches(members, size)
    work = workspace(8, len(transform.variance))
    work[:] = 7  # as an earlier group may leave it
    used = np.s_[:members, : np.prod(size)]
    work[0][used], work[1][used] = as_rows(data), as_rows(pilot)
    kept = filter_group(transform, MODEL, members, work)
    expected, expected_kept = slow_filter(data, pilot, transform.variance)
    np.testing.assert_allclose(work[0][used], as_rows(expected), atol=2e-3)
    assert kept == pytest.approx(expected_kept, rel=1e-3)


def test_an_empty_pilot_lets_nothing_through():
    transform = PatchTransform.of(axis_covariances(WHITE, (4, 4, 4)))
    data = as_rows(noisy_patches(2, (4, 4, 4))[0])
    kept = filter_patches(data, np.zeros_like(data), transform, MODEL)
    np.testing.assert_allclose(np.append(data, kept), 0, atol=1e-4)


def test_noise_variance_by_frequency_against_simulation():
    noise, lags = zero_filled_noise(np.random.default_rng(0), (4, 64, 4, 4000), 0.75)
    covariances = axis_covariances(np.array([WHITE[0], lags, WHITE[0]]), (4, 4, 4))
    simulated = fft.dctn(noise[:, :4], axes=(0, 1, 2), norm="ortho").var(3).ravel()
    np.testing.assert_allclose(PatchTransform.of(covariances).variance, simulated, rtol=0.1)
