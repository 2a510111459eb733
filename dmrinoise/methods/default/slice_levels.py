"""Each slice of each volume keeps the level that it has in the scan.

A filter that pools slices and volumes would half fill a drop-out, and darken its neighbours. FSL's
eddy could then neither find the slice nor replace it.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.smoothing import gaussian_matrix, interpolate
from dmrinoise.dmri.scan import Scan
from dmrinoise.noise.correlation import mean_inflation

# Within a slice, a level is a mean over cells of so many voxels a side, blurred by so many cells.
# Smaller cells follow a partial drop-out more closely, and let more noise back in.
_CELL = 8
_BLUR = 0.8
# A slice's cells are put right if their squared errors exceed the noise's by this factor. One
# slice in ten of a real scan does.
_BEYOND_NOISE = 2.0
_REACH = 2  # slices on either side of a drop-out that the filters' patches join it to
_FAINTEST = 0.5  # in σ; below this a level says little about a gain


@kernel
def _add_cells(
    series: np.ndarray, weights: np.ndarray, cell: np.ndarray, first: int, sums: np.ndarray
) -> None:
    """Add the weighted samples of ``_CELL`` planes to the sums of their cells."""
    for x in range(first, min(first + _CELL, len(series))):
        for y in range(series.shape[1]):
            for z in range(series.shape[2]):
                weight, i, j, k = weights[x, y, z], x // cell[0], y // cell[1], z // cell[2]
                if weight:
                    for v in range(series.shape[3]):
                        sums[i, j, k, v] += weight * series[x, y, z, v]


class SliceLevels:
    """The levels of a scan's ``values`` in units of σ, taken before a filter, for its result.

    The slices lie across the axis of the scan's drop-outs, or else across its shortest.
    """

    def __init__(self, scan: Scan, values: np.ndarray, correlation: np.ndarray, job: Job) -> None:
        self._scan, self._job = scan, job
        shortest = min((2, 1, 0), key=scan.valid.shape.__getitem__)
        self._axis = scan.dropouts[0].axis if scan.dropouts else shortest
        self._plane = tuple(axis for axis in range(3) if axis != self._axis)
        self._cell = np.where(np.arange(3) == self._axis, 1, _CELL)
        self._inflation = mean_inflation(correlation, tuple(self._cell))
        # Tissue counts for more than air, but fluid for no more than tissue.
        tissue = np.float32(max(scan.brightness[scan.bright].mean(), 1e-30))
        self._weights = scan.valid * (scan.brightness / tissue).clip(0, 1) ** 2
        self._before = self._cell_sums(values)

    def _cell_sums(self, series: np.ndarray) -> np.ndarray:
        weights = self._weights
        sums = np.zeros((*-(-np.array(weights.shape) // self._cell), series.shape[3]), np.float32)
        planes = range(0, len(series), _CELL)
        self._job.map(lambda x: _add_cells(series, weights, self._cell, x, sums), planes)
        return sums

    def _blur(self, cells: np.ndarray, power: int = 1) -> np.ndarray:
        for axis in self._plane:
            matrix = gaussian_matrix(cells.shape[axis], _BLUR).astype(np.float32) ** power
            cells = np.moveaxis(np.tensordot(matrix, cells, axes=(1, axis)), 0, axis)
        return cells

    def _total(self, cells: np.ndarray) -> np.ndarray:
        return cells.sum(self._plane, keepdims=True)

    def _near_dropouts(self) -> np.ndarray:
        """The slices that a filter joins to a drop-out: in its own volume, and in the others."""
        scan = self._scan
        near = np.zeros((scan.valid.shape[self._axis], len(scan.numbers)), bool)
        for dropout in scan.dropouts:
            slices = slice(max(dropout.slice - _REACH, 0), dropout.slice + _REACH + 1)
            near[slices, scan.numbers == dropout.volume] = near[dropout.slice] = True
        return np.expand_dims(near, self._plane)

    def _gains(self, result: np.ndarray, share: float, only_near_dropouts: bool) -> np.ndarray:
        after, weights = self._cell_sums(result), self._weights[..., None]
        missing = self._before - after
        level = np.maximum(after, _FAINTEST * self._cell_sums(np.ones_like(weights))) + 1e-6
        variance = self._blur(self._cell_sums(weights), power=2) * self._inflation + 1e-9
        excess = self._total(self._blur(missing) ** 2) / self._total(variance)
        trust = 0 if only_near_dropouts else 1 - _BEYOND_NOISE / excess.clip(_BEYOND_NOISE)
        trust = np.maximum(trust, self._near_dropouts())
        by_slice = share * self._total(missing) / self._total(level)
        by_cell = self._blur(missing) / self._blur(level)
        return (1 + by_slice + trust * (by_cell - by_slice)).clip(0).astype(np.float32)

    def impose(self, result: np.ndarray, share: float = 1, *, only_dropouts: bool = False) -> None:
        """Scale the slices of ``result`` in place, smoothly in their plane, to the scan's levels.

        A slice near a drop-out, or off by more than noise, is matched cell by cell. Any other is
        matched as a whole, by ``share``, since eddy judges a drop-out by how the others scatter.
        """
        gains = self._gains(result, 0 if only_dropouts else share, only_dropouts)
        pairs = zip(gains.shape, self._cell, strict=False)
        centres = [(np.arange(count) + 0.5) * side - 0.5 for count, side in pairs]

        def scale(x: int) -> None:
            around = [centres[0] - x, *centres[1:]]
            result[x] *= interpolate(gains, around, (1, *result.shape[1:3]))[0]

        self._job.map(scale, self._scan.planes)
