import numpy as np
import pytest
from scipy import stats

from dmrinoise.compute.job import Job
from dmrinoise.evaluation.acquisition import add_noise
from dmrinoise.noise.added import AddedNoise
from dmrinoise.noise.chi import Floor, Floors

GRID = 24, 20, 10
WHITE = np.tile(np.eye(1, 4), (3, 1))


def added_noise(volumes, coils=1, averages=1, **given):
    floors = Floors([Floor(coils, each) for each in np.broadcast_to(averages, volumes).tolist()])
    usual = {"sigma": np.ones(GRID), "scales": np.ones(volumes), "correlation": WHITE}
    return AddedNoise(floors=floors, **usual | given)


def doubled(series, threads=1, factor=2, **noise):
    with Job(threads) as job:
        return added_noise(series.shape[-1], **noise).noisier(series, factor, job)


def scatter(signal, volumes=12, seed=1, threads=1, **noise):
    snr, values = np.full((*GRID, volumes), signal, "f4"), np.zeros((*GRID, volumes), "f4")
    with Job(threads) as job:
        added_noise(volumes, **noise).add_scatter(values, snr, 1, (seed,), job)
    return values


def averaged(signal, sigma, averages, coils, volumes=12):
    """A mean of magnitudes. ``sigma`` is that of the mean."""
    truth, each = np.full((*GRID, volumes), signal), sigma * averages**0.5
    return np.mean([add_noise(truth, each, coils=coils, seed=n) for n in range(averages)], 0)


def at_one_step(values):
    return np.corrcoef(values[1:].ravel(), values[:-1].ravel())[0, 1]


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


@pytest.mark.parametrize(("averages", "coils"), [(4, 1), (2, 4)])
@pytest.mark.parametrize("signal", [0.0, 3.0, 8.0, 30.0])
def test_an_averaged_scan_gets_the_floor_of_a_noisier_averaged_scan(signal, averages, coils):
    found = doubled(averaged(signal, 1, averages, coils), coils=coils, averages=averages)
    expected = averaged(signal, 2, averages, coils)
    assert found.mean() == pytest.approx(expected.mean(), abs=0.1)
    assert found.std() == pytest.approx(expected.std(), rel=0.08)


@pytest.mark.parametrize(("averages", "coils"), [(1, 0), (1, 1), (1, 8), (4, 1)])
@pytest.mark.parametrize("signal", [0.0, 1.5, 5.0, 1e4])
def test_the_scatter_is_that_of_a_measurement(signal, averages, coils):
    found = scatter(signal, coils=coils, averages=averages)
    assert found.std() == pytest.approx(averaged(signal, 1, averages, coils).std(), rel=0.015)
    assert abs(found.mean()) < 0.015


def test_each_volume_scatters_by_its_own_floor():
    found = scatter(3.0, averages=np.tile([1, 9], 6))
    expected = [averaged(3.0, 1, averages, 1).std() for averages in (1, 9)]
    assert [found[..., ::2].std(), found[..., 1::2].std()] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("signal", [0.0, 2.0, 20.0])
def test_the_scatter_is_correlated_as_magnitudes_of_correlated_channels_are(signal):
    white = np.random.default_rng(0).normal(size=(8, GRID[0] + 1, *GRID[1:], 12))
    channels = (white[:, 1:] + white[:, :-1]) / 2**0.5
    channels[0] += signal
    found = scatter(signal, coils=4, correlation=np.array([[1, 0.5, 0, 0], *WHITE[1:]]))
    expected = at_one_step(np.linalg.norm(channels, axis=0))
    assert at_one_step(found) == pytest.approx(expected, abs=0.025)


def test_the_scatter_follows_its_seed_and_not_the_threads():
    first = scatter(2.0)
    np.testing.assert_array_equal(scatter(2.0, threads=3), first)
    assert abs(np.corrcoef(scatter(2.0, seed=2).ravel(), first.ravel())[0, 1]) < 0.02


@pytest.mark.parametrize(("averages", "coils"), [(1, 0), (1, 1), (1, 8), (4, 1)])
@pytest.mark.parametrize("signal", [0.01, 4.0])
def test_a_clean_signal_is_measured_as_a_scanner_would(signal, averages, coils):
    added = added_noise(12, coils, averages, sigma=np.full(GRID, 2.0))
    found = added.measured(np.full((*GRID, 12), 2 * signal), (1,), Job())
    expected = averaged(2 * signal, 2, averages, coils)
    assert stats.ks_2samp(found.ravel(), expected.ravel()).statistic < 0.025
