"""Balls and tubes, as the share of each voxel that they fill.

Lengths are in units of half the grid's longest side, and directions lie along the voxel axes.
Voxels are cubes, so a grid with few slices holds the central slab of the same object.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

Bundle = tuple[np.ndarray, np.ndarray]  # volume fractions (X, Y, Z) and directions (X, Y, Z, 3)


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of a phantom, centred on the origin."""

    points: np.ndarray  # (X, Y, Z, 3) voxel centres
    step: float  # the side of a voxel

    @classmethod
    def of(cls, shape: Sequence[int]) -> Grid:
        """The grid of ``shape`` whose longest side runs from −1 to 1."""
        step = 2 / max(shape)
        axes = [(np.arange(n) - (n - 1) / 2) * step for n in shape]
        return cls(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1), step)

    def filled(self, depth: np.ndarray) -> np.ndarray:
        """The share of each voxel behind a surface, from its centre's depth below it."""
        return np.clip(0.5 + depth / self.step, 0, 1)

    def ball(self, centre: Sequence[float], radius: float) -> np.ndarray:
        """The share of each voxel that lies within a ball."""
        return self.filled(radius - np.linalg.norm(self.points - np.array(centre), axis=-1))

    def tube(self, line: Sequence[np.ndarray], radius: float, *, flat: bool = False) -> Bundle:
        """Fractions and directions of a bundle round the points ``line`` = (x, y, z).

        A flat bundle is the same in every slice.
        """
        centres = np.stack(line, axis=1)
        tangents = np.gradient(centres, axis=0)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        points = self.points * [1, 1, not flat]
        distance, nearest = KDTree(centres).query(points, distance_upper_bound=radius + self.step)
        return self.filled(radius - distance), tangents.take(nearest, axis=0, mode="clip")
