"""How much of the finest detail of the mean weighted image a result has lost.

A blur weakens strong edges, which ``detail_lost`` measures. An adaptive filter (Wiener, non-local
means, total variation) keeps those, and smooths only what is as faint as the noise. That takes
the noise out of the mean image too, which ``faint_detail_lost`` measures.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, stats

from dmrinoise.evaluation.comparison import Comparison, Samples
from dmrinoise.evaluation.regions import Piece
from dmrinoise.evaluation.verdicts import MOST_DETAIL_LOST
from dmrinoise.noise.chi import mean_magnitude

_BEND = np.array([1, -2, 1])  # the second difference, which we call a bend
_FEWEST_BENDS = 30  # with fewer, their mean is too far from normal for ``_stands_out``
_STANDARD_ERRORS = 4  # neighbouring bends share voxels, so four nominal ones are about three
# In σ. Nearer the floor a shell's mean says little of its signal, and no result without a floor
# can follow it downwards. A higher limit would leave nothing to judge in a spinal cord.
_CLEAR_OF_THE_FLOOR = 2.0
_MEDIAN_SQUARE = stats.chi2.median(1)  # of a standard normal value
# Zero-filling to twice the matrix leaves a bend 15% of the variance that it has in white noise.
# Much below that, the error of the measured correlation would decide the figure.
_LEAST_BEND_VARIANCE = 0.1 * (_BEND**2).sum()


class MeanImages:
    """Sums over each voxel's weighted volumes. ``add`` fills them in, from any thread.

    ``levels`` (V,) is each volume's mean in σ. As weights, they give the sum in which a change of
    the tissue's brightness stands out best, when the volumes differ in b-value or in noise.
    """

    def __init__(
        self, comparison: Comparison, shells: Sequence[np.ndarray], levels: np.ndarray
    ) -> None:
        self._noise, self._shells, self._levels = comparison.noise, shells, levels
        self._volumes = np.sort(np.concatenate(shells))
        grid = comparison.original.shape[:3]
        # Original and result, each summed over two halves of the volumes: their noise differs.
        self._halves = np.zeros((*grid, 2, 2), np.float32)
        # The residual's sum, over the spread that the sum of the original's noise has.
        self._removed, self._clear = np.zeros(grid, np.float32), np.zeros(grid, bool)

    def add(self, piece: Piece, samples: Samples) -> None:
        """Take in the samples of some voxels."""
        halves = [
            [(values * samples.sigma)[:, self._volumes[half::2]].sum(1) for half in (0, 1)]
            for values in (samples.measured, samples.expected)
        ]
        self._halves[piece] = np.moveaxis(np.array(halves), -1, 0)
        least = mean_magnitude(_CLEAR_OF_THE_FLOOR, self._noise.coils)
        removed, variance = np.zeros((2, len(samples.measured)))
        for shell in self._shells:
            weights = self._levels[shell]
            clear = samples.expected[:, shell].mean(1) > least
            removed += clear * ((samples.measured - samples.expected)[:, shell] @ weights)
            variance += clear * (samples.spread[:, shell] ** 2 @ weights**2)
        self._clear[piece] = variance > 0
        self._removed[piece] = removed / np.sqrt(np.where(variance > 0, variance, 1))

    def detail_lost(self, region: np.ndarray) -> float | None:
        """The percentage of the mean image's voxel-scale contrast that the result lacks.

        Each half of the volumes is held against the other half of the original, so that noise
        does not count as detail. None where chance could explain the detail or its loss.
        """
        bends = np.concatenate([_bends(self._halves, region, axis) for axis in range(3)])
        before, after = bends.transpose(1, 2, 0)
        detail, lost = before[0] * before[1], ((before - after) * before[::-1]).mean(0)
        if len(detail) < _FEWEST_BENDS or not _stands_out(detail):
            return None
        percent = float(100 * max(lost.mean() / detail.mean(), 0))
        return percent if percent <= MOST_DETAIL_LOST or _stands_out(lost) else None

    def faint_detail_lost(self) -> float | None:
        """The percentage of the mean image's voxel-scale noise that was taken out of it.

        A Wiener filter that passes a share H of faint detail leaves a residual with 1 − H of the
        noise's variance, and so does a projection. The median gives the typical voxel, so that
        drop-outs and pulsing fluid do not count. None if too little is clear of the floor.
        """
        squares = np.concatenate(
            [
                _bends(self._removed, self._clear, axis) ** 2 / _bend_variance(correlation)
                for axis, correlation in enumerate(self._noise.correlation)
            ]
        )
        if len(squares) < _FEWEST_BENDS:
            return None
        return float(100 * min(np.median(squares) / _MEDIAN_SQUARE, 1))


def _bends(images: np.ndarray, region: np.ndarray, axis: int) -> np.ndarray:
    """Second differences along an axis, wherever three voxels in a row lie in the region."""
    inner = ndimage.minimum_filter1d(region, len(_BEND), axis, mode="constant")
    return ndimage.correlate1d(images, _BEND, axis)[inner].astype(np.float64)


def _bend_variance(correlation: np.ndarray) -> float:
    """Of a second difference of unit noise, whose correlation at lags 0, 1, 2... is given."""
    near, far = correlation[1:3]
    covariance = np.array([[1, near, far], [near, 1, near], [far, near, 1]])
    return max(float(_BEND @ covariance @ _BEND), _LEAST_BEND_VARIANCE)


def _stands_out(terms: np.ndarray) -> bool:
    return bool(terms.mean() > _STANDARD_ERRORS * terms.std() / np.sqrt(len(terms)))
