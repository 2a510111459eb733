import numpy as np
import pytest
from scipy import stats

from dmrinoise.compute.job import Job
from dmrinoise.evaluation.acquisition import add_noise
from dmrinoise.evaluation.added_noise import noisier

GRID = 24, 20, 10
WHITE = np.tile(np.eye(1, 4), (3, 1))


def doubled(series, threads=1, factor=2, **noise):
    usual = {"sigma": np.ones(GRID), "scales": np.ones(series.shape[-1]), "correlation": WHITE}
    with Job(threads) as job:
        return noisier(series, factor, job, **usual | {"coils": 1} | noise)


@pytest.mark.parametrize("coils", [0.5, 1, 1.07, 3.6, 32])
@pytest.mark.parametrize("signal", [0.0, 5.0])
def test_the_result_is_distributed_as_a_scan_with_twice_the_sigma(coils, signal):
    scan = add_noise(np.full((*GRID, 4), signal), 1.0, coils=coils, seed=99)
    squares = (doubled(scan, coils=coils).ravel() / 2) ** 2
    assert stats.kstest(squares, stats.ncx2(2 * coils, (signal / 2) ** 2).cdf).statistic < 0.015


def test_the_added_noise_follows_the_map_the_volumes_and_the_correlation():
    lags = np.array([[1, 0.5, 0.1, 0], [1, -0.2, 0, 0], [1, 0, 0, 0]])
    sigma, scales = np.linspace(1, 3, np.prod(GRID)).reshape(GRID), np.repeat([1, 0.4], 6)
    series = np.full((*GRID, 12), 7.0)
    added = doubled(series, sigma=sigma, scales=scales, coils=0, correlation=lags) - series
    added /= np.sqrt(3) * sigma[..., None] * scales
    parts = added[:8], added[-8:], added[..., :6], added[..., 6:]
    assert [part.std() for part in parts] == pytest.approx([1] * 4, abs=0.02)
    for axis, expected in enumerate([*lags, np.eye(1, 4)[0]]):
        along = np.moveaxis(added, axis, 0)
        found = [np.mean(along[lag:] * along[: len(along) - lag]) for lag in range(4)]
        assert found == pytest.approx(expected, abs=0.025)


def test_the_background_is_correlated_as_that_of_correlated_channels():
    """Squared magnitudes of pure noise have the square of their channels' correlation."""
    lags = np.array([[1, 0.6, 0.2, 0], *WHITE[1:]])
    squares = doubled(np.full((*GRID, 12), 1e-6), coils=4, correlation=lags) ** 2
    found = np.corrcoef(squares[1:].ravel(), squares[:-1].ravel())[0, 1]
    assert found == pytest.approx(0.6**2, abs=0.03)


def test_what_is_not_data_stays_and_the_threads_change_nothing():
    series = np.full((*GRID, 20), 9, np.float32)
    series[:3], series[:, :, 4, 2], series[9, 9, 9, 9] = 0, 0, np.nan
    series[8, 8, 8, 8] = 0  # rounded down, and so data
    result = doubled(series)
    assert np.argwhere((result == 0) != (series == 0)).tolist() == [[8, 8, 8, 8]]
    assert np.isnan(result).sum() == 1
    np.testing.assert_array_equal(doubled(series, threads=3), result)
    np.testing.assert_array_equal(doubled(series, factor=1), series)
