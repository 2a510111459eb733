"""The grid on which a scan was acquired, beside the one on which it is stored.

A scanner may pad k-space with zeros, and so store several voxels for each measurement.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.smoothing import interpolate

# The work is done on a grid so much finer than the acquired one. With no room above the highest
# frequency, the way back would cost half a dB.
_ROOM = 1.125
# Stored voxels for each acquired one. Up to here the filters do as well on the stored grid, and the
# magnitudes have no room there to be interpolated without a change to their floor.
LEAST_FILLING = 1.5
_SOURCES = "given", "sidecar", "spectrum", "stored"
FEWEST_LINES = 4  # that may be given as acquired


def centres(count: int, among: int) -> np.ndarray:
    """Where the centres of ``count`` voxels lie on an axis of ``among``, in the same field."""
    return (np.arange(count) + 0.5) * among / count - 0.5


@dataclass(frozen=True)
class AcquiredGrid:
    """How many samples were measured along each axis of a stored image.

    axes: the two voxel axes within the slices.
    matrix: the samples along those.
    source: "given", "sidecar" or "spectrum"; or "stored", if nothing shows a filling.
    """

    stored: tuple[int, ...]
    axes: tuple[int, ...]
    matrix: tuple[int, ...]
    source: str

    @classmethod
    def as_stored(cls, stored: tuple[int, ...], axes: tuple[int, ...] = (0, 1)) -> AcquiredGrid:
        return cls(stored, axes, tuple(stored[axis] for axis in axes), "stored")

    @property
    def slice_axis(self) -> int:
        return 3 - sum(self.axes)

    @property
    def is_sound(self) -> bool:
        """Whether a scan of the stored shape can have been acquired so."""
        if self.axes not in ((0, 1), (0, 2), (1, 2)) or self.source not in _SOURCES:
            return False
        pairs = zip(self.matrix, (self.stored[axis] for axis in self.axes), strict=True)
        return all(min(FEWEST_LINES, most) <= lines <= most for lines, most in pairs)

    def _shape(self, room: float) -> tuple[int, ...]:
        lines = dict(zip(self.axes, self.matrix, strict=True))
        return tuple(
            math.ceil(room * lines[axis]) if n >= LEAST_FILLING * lines.get(axis, n) else n
            for axis, n in enumerate(self.stored)
        )

    @property
    def working(self) -> tuple[int, ...]:
        """The shape on which the scan is denoised."""
        return self._shape(_ROOM)

    @property
    def tight(self) -> tuple[int, ...]:
        """The same without room to spare, where neighbours must not share their noise."""
        return self._shape(1)

    @property
    def is_filled(self) -> bool:
        """Whether the work is done on another grid than the stored one."""
        return self.working != self.stored

    def nearest(self, axis: int) -> np.ndarray:
        """For each working voxel along an axis, the nearest stored one."""
        return np.rint(centres(self.working[axis], self.stored[axis])).astype(int)

    def take(self, image: np.ndarray) -> np.ndarray:
        """A stored image (X, Y, Z, ...) on the working grid, with values that it really has."""
        return image[np.ix_(*map(self.nearest, range(3)))] if self.is_filled else image

    def reach_of(self, mask: np.ndarray) -> np.ndarray:
        """The working voxels in which any stored voxel of a mask lies."""
        if not self.is_filled:
            return mask
        reached = np.zeros(self.working, bool)
        places = zip(np.nonzero(mask), self.working, self.stored, strict=True)
        reached[tuple((2 * at + 1) * coarse // (2 * fine) for at, coarse, fine in places)] = True
        return reached

    def spread(self, image: np.ndarray) -> np.ndarray:
        """A smooth working image on the stored grid. ``take`` gives it back exactly."""
        return interpolate(image, [self.nearest(axis) for axis in range(3)], self.stored)
