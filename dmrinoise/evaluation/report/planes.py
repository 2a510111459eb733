"""Three anatomical planes through a volume, upright and to scale."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.orientations import io_orientation

# name: (scanner axis that runs to the right, the one that runs up)
_PLANES = {"axial": (0, 1), "coronal": (0, 2), "sagittal": (1, 2)}
_ENDS = ("LR", "PA", "IS")
_BRIGHT_PERCENTILE = 99.5  # higher lets a few voxels of fluid or fat darken all the rest


@dataclass(frozen=True, eq=False)
class Picture:
    """One plane, top row first: (rows, columns) values or (rows, columns, 3) colours in 0 to 1."""

    plane: str
    pixels: np.ndarray
    width: float  # mm
    height: float
    sides: str  # the anatomical directions at the left, right, bottom and top


class Planes:
    """The planes of the grid nearest to axial, coronal and sagittal, through a region's centre."""

    def __init__(self, affine: np.ndarray, region: np.ndarray) -> None:
        orientation = io_orientation(np.nan_to_num(affine))
        if np.isnan(orientation).any():
            affine, orientation = np.eye(4), io_orientation(np.eye(4))
        self._voxel_axis = np.argsort(orientation[:, 0])  # of each scanner axis
        self._sense = orientation[self._voxel_axis, 1].astype(int)
        self._lengths = (np.linalg.norm(affine[:3, :3], axis=0) * region.shape)[self._voxel_axis]
        filled = np.nonzero(region if region.any() else ~region)
        self._centre = [int(np.median(indices)) for indices in filled]

    @property
    def indices(self) -> list[Any]:
        """Of each plane in an (X, Y, Z, ...) array."""
        return [(*[slice(None)] * axis, self._centre[axis]) for axis in range(3)]

    def draw(self, paint: Callable[[Any], np.ndarray]) -> list[Picture]:
        """``paint`` gets the index of a plane in an (X, Y, Z, ...) array and gives its pixels."""
        pictures = []
        for name, (across, up) in _PLANES.items():
            normal = self._voxel_axis[3 - across - up]
            pixels = paint(self.indices[normal])
            if self._voxel_axis[across] < self._voxel_axis[up]:
                pixels = pixels.swapaxes(0, 1)
            upright = pixels[:: -self._sense[up], :: self._sense[across]]
            size = float(self._lengths[across]), float(self._lengths[up])
            pictures.append(Picture(name, upright, *size, _ENDS[across] + _ENDS[up]))
        return pictures


def bright_end(pictures: Sequence[Picture]) -> float:
    """A window's upper end that only a few of the non-zero pixels exceed."""
    values = np.abs(np.concatenate([picture.pixels.ravel() for picture in pictures]))
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.percentile(values, _BRIGHT_PERCENTILE)) if values.size else 1.0
