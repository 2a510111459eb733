"""The residual by slice and volume."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dmrinoise.evaluation.comparison import Samples
from dmrinoise.evaluation.regions import FEWEST_VOXELS


@dataclass(frozen=True, eq=False)
class SliceSums:
    """Sums (slices, V) over the judged voxels of each slice across ``axis``."""

    COUNT: ClassVar[int] = 5  # of the sums below

    axis: int
    voxels: np.ndarray
    residual: np.ndarray  # in units of the noise's spread
    squares: np.ndarray  # of that
    measured: np.ndarray  # the original, in σ
    expected: np.ndarray  # the result with the noise floor, in σ

    @staticmethod
    def terms(samples: Samples, slices: np.ndarray, depth: int) -> np.ndarray:
        """(COUNT, depth, V): the sums above, for voxels that lie in ``slices`` (N,)."""
        residual = samples.residual
        members = (slices == np.arange(depth)[:, None]).astype(np.float64)
        terms = (np.ones_like(residual), residual, residual**2, samples.measured, samples.expected)
        return np.stack([members @ term for term in terms])

    def mean_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the residual; NaN for a slice with too few judged voxels."""
        voxels = np.where(self.voxels >= FEWEST_VOXELS, self.voxels, np.nan)
        mean = self.residual / voxels
        return mean, np.sqrt((self.squares / voxels - mean**2).clip(0))
