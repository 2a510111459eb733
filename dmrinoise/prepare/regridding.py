"""From a zero-filled series to the grid that was acquired, and back.

A scanner fills complex data and then takes their magnitude, so faint signal has power beyond the
acquired k-space. The magnitudes are therefore sampled, not low-passed: only then do they stay
Rician.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.resampling import Resampler, sinc_matrix
from dmrinoise.compute.samples import sample_rows
from dmrinoise.dmri.grid import AcquiredGrid, centres
from dmrinoise.dmri.magnitudes import STRAY_NEGATIVES
from dmrinoise.prepare.screening import LARGEST

# Of the sinc, in voxels of its source. The stored grid has much room above the signal's highest
# frequency, and the working grid little.
_REACH_DOWN, _REACH_UP = 6, 12
_PLANES_IN_A_TASK = 8
_LEAST_COVERED = 0.5  # a sample holds data if this share of its weights lies on voxels that do
# In σ. Above it, what the coarser grid cannot hold is mostly signal, such as a sharp edge at a mask
# or at the image's border. Below, it is mostly the noise that taking the magnitude put there.
_BRIGHT = 4.0


def _resampler(source: tuple[int, ...], target: tuple[int, ...], reach: int) -> Resampler:
    pairs = zip(source, target, strict=True)
    return Resampler([None if n == m else sinc_matrix(centres(m, n), n, reach) for n, m in pairs])


def _tasks(planes: int) -> list[range]:
    firsts = range(0, planes, _PLANES_IN_A_TASK)
    return [range(first, min(first + _PLANES_IN_A_TASK, planes)) for first in firsts]


@kernel
def _merge(
    stored: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    covered: np.ndarray,
    sigma: np.ndarray,
    scales: np.ndarray,
    least: np.ndarray,
) -> None:
    """Put a plane's interpolated result into its ``stored`` rows (voxels, V)."""
    for i in range(len(stored)):
        row, old, new, share = stored[i], before[i], after[i], covered[i]
        for v in range(len(row)):
            unit = sigma[i] * scales[v]
            snr = min(abs(new[v]) / (np.float32(_BRIGHT) * unit), np.float32(100))
            power = (snr * snr) * (snr * snr)
            beyond = (share * row[v] - old[v]) * power / (np.float32(1) + power)
            value = new[v] + (np.float32(1) - share) * row[v] + beyond
            row[v] = max(abs(value), least[0] * unit) if least[0] else value


class Regridding:
    """Between a stored grid, of which the ``valid`` voxels hold data, and a coarser ``shape``.

    valid: the coarser voxels that hold data.
    """

    def __init__(self, valid: np.ndarray, shape: tuple[int, ...], job: Job) -> None:
        self._down = _resampler(valid.shape, shape, _REACH_DOWN)
        self._up = _resampler(shape, valid.shape, _REACH_UP)
        self._job, self._stored_planes = job, len(valid)
        covered = self._down(valid)
        self.valid = covered > _LEAST_COVERED
        self._weights = self.valid / np.maximum(covered, np.float32(_LEAST_COVERED))

    def sample(self, stored: np.ndarray) -> np.ndarray:
        """A finite series (X, Y, Z, V), which is zero where not valid, on the coarser grid."""
        result = np.empty((*self.valid.shape, stored.shape[3]), np.float32)

        def task(rows: range) -> None:
            for x, plane in zip(rows, self._down.planes(stored, rows), strict=True):
                np.multiply(plane, self._weights[x, ..., None], out=result[x])

        self._job.map(task, _tasks(len(result)), "Sampling the acquired grid")
        return result

    def interpolate(self, volume: np.ndarray) -> np.ndarray:
        """One coarser volume on the stored grid."""
        return self._up(volume)

    def each_stored_plane(
        self, series: np.ndarray, use: Callable[[int, np.ndarray], None], job: Job
    ) -> None:
        """Call ``use`` with each plane of a coarser series on the stored grid, and its position."""

        def task(rows: range) -> None:
            for x, plane in zip(rows, self._up.planes(series, rows), strict=True):
                use(x, plane)

        job.map(task, _tasks(self._stored_planes))

    def write_back(
        self,
        stored: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        done: np.ndarray,
        *,
        sigma: np.ndarray,
        scales: np.ndarray,
        least: float,
    ) -> None:
        """Give the stored series the change that its sample went through in the ``done`` voxels.

        Both forms of the sample are set to zero in the others. Where the signal is bright, the
        series keeps what the coarser grid could not hold, so no detail is lost on the way.

        sigma, scales: the stored grid's map of σ, and each volume's factor on it.
        least: the lowest value of the result, in σ; 0 if it may be negative.
        """
        before[~done] = after[~done] = 0
        covered, volumes, lowest = self._up(done), stored.shape[3], np.array([least], np.float32)

        def task(rows: range) -> None:
            both = self._up.planes(before, rows), self._up.planes(after, rows)
            for x, old, new in zip(rows, *both, strict=True):
                samples = (each.reshape(-1, volumes) for each in (stored[x], old, new))
                _merge(*samples, covered[x].ravel(), sigma[x].ravel(), scales, lowest)

        self._job.map(task, _tasks(len(stored)), "Returning to the stored grid")


def sampled(series: np.ndarray, grid: AcquiredGrid, job: Job) -> np.ndarray:
    """A raw series on the working grid. Its NaN and Inf become zero, in place."""
    job.map(lambda plane: np.putmask(plane, ~(np.abs(plane) < LARGEST), 0), series)
    result = Regridding(np.array(job.map(lambda p: p.any(-1), series)), grid.working, job).sample(
        series
    )
    return keep_positive(result, series)


def keep_positive(sample: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """A magnitude has a cusp at zero, which a sinc overshoots. Real values stay as they are."""
    rows = sample_rows(stored, np.ones(stored.shape[:3], bool))
    if np.count_nonzero(rows < 0) <= STRAY_NEGATIVES * np.count_nonzero(rows):
        np.abs(sample, out=sample)
    return sample
