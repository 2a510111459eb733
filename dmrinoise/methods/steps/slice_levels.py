"""Each slice of each volume keeps the level that it has in the scan.

A filter that pools slices and volumes would half fill a drop-out, and darken its neighbours. FSL's
eddy could then neither find the slice nor replace it.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.core.jit import helper, kernel
from dmrinoise.core.job import Job
from dmrinoise.core.scan import Scan
from dmrinoise.core.smoothing import gaussian_matrix, interpolate
from dmrinoise.noise.correlation import mean_inflation

# A level is a mean over cells of so many voxels a side, blurred by so many cells. A smaller cell
# follows a partial drop-out more closely, and lets more noise back in.
_CELL = 8
_BLUR = 0.8
# A slice's levels are put right if their squared errors exceed what noise gives by this factor.
_BEYOND_NOISE = 2.0
_REACH = 2  # slices on either side of a drop-out that the filters' patches join it to
_FAINTEST = 0.5  # in σ; below this a level says little about a gain


@helper
def _add_row(sums: np.ndarray, row: np.ndarray, weight: float) -> None:
    for v in range(len(row)):
        sums[v] += weight * row[v]


@kernel
def _add_cells(
    series: np.ndarray,
    weights: np.ndarray,
    first: int,
    across_x: np.ndarray,
    across_y: np.ndarray,
    across_z: np.ndarray,
) -> None:
    """Add up the weighted samples of one cell's depth of planes, for slices across each axis."""
    for x in range(first, min(first + _CELL, len(series))):
        for y in range(series.shape[1]):
            for z in range(series.shape[2]):
                weight, i, j, k = weights[x, y, z], x // _CELL, y // _CELL, z // _CELL
                if weight:
                    _add_row(across_x[x, j, k], series[x, y, z], weight)
                    _add_row(across_y[i, y, k], series[x, y, z], weight)
                    _add_row(across_z[i, j, z], series[x, y, z], weight)


def _cell_sums(series: np.ndarray, weights: np.ndarray, job: Job) -> list[np.ndarray]:
    """For each axis, sums over cells that are one voxel thick along it."""
    grid = np.array(series.shape[:3])
    shapes = [np.where(np.arange(3) == axis, grid, -(-grid // _CELL)) for axis in range(3)]
    sums = [np.zeros((*shape, series.shape[3]), np.float32) for shape in shapes]
    job.map(lambda x: _add_cells(series, weights, x, *sums), range(0, len(series), _CELL))
    return sums


def _blur_in_plane(cells: np.ndarray, axis: int, power: int = 1) -> np.ndarray:
    for other in sorted({0, 1, 2} - {axis}):
        matrix = gaussian_matrix(cells.shape[other], _BLUR).astype(np.float32) ** power
        cells = np.moveaxis(np.tensordot(matrix, cells, axes=(1, other)), 0, other)
    return cells


class SliceLevels:
    """The levels of a scan's ``values`` in units of σ, taken before a filter, for its result."""

    def __init__(self, scan: Scan, values: np.ndarray, correlation: np.ndarray, job: Job) -> None:
        self._scan, self._job = scan, job
        self._inflation = mean_inflation(correlation, (_CELL,) * 3)
        # Tissue counts for more than air, but fluid for no more than tissue.
        tissue = max(float(scan.brightness[scan.bright].mean()), 1e-30)
        self._weights = (scan.valid * (scan.brightness / np.float32(tissue)).clip(0, 1)) ** 2
        self._before = _cell_sums(values, self._weights, job)

    def _gains(self, axis: int, after: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each cell's wanted change of gain, and each slice's squared error over the noise's."""
        missing = _blur_in_plane(self._before[axis] - after, axis)
        weight = _blur_in_plane(weights[..., :1], axis) + np.float32(1e-6)
        variance = _blur_in_plane(weights[..., 1:], axis, power=2) * self._inflation
        level = np.maximum(_blur_in_plane(after, axis), _FAINTEST * weight)
        plane = tuple({0, 1, 2} - {axis})
        excess = (missing**2).sum(plane, keepdims=True) / variance.sum(plane, keepdims=True).clip(
            1e-9
        )
        return missing / level, excess

    def _near_dropouts(self, axis: int) -> np.ndarray:
        near = np.zeros(self._scan.valid.shape[axis], bool)
        for dropout in self._scan.dropouts:
            near[max(dropout.slice - _REACH, 0) : dropout.slice + _REACH + 1] = True
        return near.reshape([-1 if each == axis else 1 for each in range(4)])

    def impose(self, result: np.ndarray, *, only_near_dropouts: bool = False) -> None:
        """Scale the slices of ``result`` in place, smoothly in their plane, to the scan's levels.

        That is done in full near the scan's drop-outs, and elsewhere as far as a slice is off by
        more than noise. The slices lie across the drop-outs' axis, or the one that is off most.
        """
        dropouts, grid = self._scan.dropouts, self._scan.valid.shape
        if only_near_dropouts and not dropouts:
            return
        after = _cell_sums(result, self._weights, self._job)
        powers = np.stack([np.ones_like(self._weights), self._weights], axis=-1)
        weights = _cell_sums(powers, self._weights, self._job)
        axes = [dropouts[0].axis] if dropouts else [2, 1, 0]
        found = self._job.map(lambda axis: self._gains(axis, after[axis], weights[axis]), axes)
        best = int(np.argmax([np.mean(excess**2) for _, excess in found]))
        axis, (change, excess) = axes[best], found[best]
        trust = (1 - _BEYOND_NOISE / excess.clip(_BEYOND_NOISE)) * (not only_near_dropouts)
        change *= np.maximum(trust, self._near_dropouts(axis))
        if not change.any():
            return
        centres = [
            np.arange(n) if each == axis else (np.arange(n) + 0.5) * _CELL - 0.5
            for each, n in enumerate(change.shape[:3])
        ]
        gains = (1 + change).clip(0)

        def scale(x: int) -> None:
            plane = interpolate(gains, [centres[0] - x, *centres[1:]], (1, *grid[1:]))
            result[x] *= plane[0]

        self._job.map(scale, range(len(result)))
