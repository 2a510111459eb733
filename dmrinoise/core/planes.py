"""Sums over overlapping pieces of an image, held for only a few planes at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

PlaneWriter = Callable[[int, np.ndarray], None]


class PlaneSums:
    """Plane x of the sums lives in ``ring[x % depth]`` until it is finished and written."""

    def __init__(
        self, shape: tuple[int, ...], depth: int, channels: int, write_plane: PlaneWriter
    ) -> None:
        self.ring = np.zeros((min(depth, shape[0]), *shape[1:], channels), np.float32)
        self._write_plane, self._finished = write_plane, 0

    def plane(self, x: int) -> np.ndarray:
        return self.ring[x % len(self.ring)]

    def add(self, region: tuple[slice, ...], values: np.ndarray) -> None:
        """Add a box of values. Boxes come in the order of their first planes."""
        planes, *within = region
        self.finish(planes.start)
        for x, plane in enumerate(values, planes.start):
            self.plane(x)[tuple(within)] += plane

    def finish(self, end: int) -> None:
        """Write every plane before ``end``; nothing more will be added to them."""
        for x in range(self._finished, end):
            self._write_plane(x, self.plane(x))
            self.plane(x)[...] = 0
        self._finished = max(self._finished, end)
