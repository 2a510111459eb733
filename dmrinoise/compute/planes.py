"""Sums over overlapping boxes of an image, held for only a few planes at a time.

Floating-point sums depend on their order, so boxes that overlap are added in a fixed order. All
others are added side by side, and so are the finished planes written: nothing waits in one queue.
"""

from __future__ import annotations

from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job

Region = tuple[slice, ...]
PlaneWriter = Callable[[int, np.ndarray], None]

# With room for one slab only, threads wait at its end. That costs so few little, and saves memory.
_FEW_THREADS = 4


class _Step(NamedTuple):
    """Adding a box, or writing a plane, and the earlier steps that must be over by then."""

    is_box: bool
    number: int
    after: list[int]


class _Schedule:
    """The order of work: slab by slab along x, and in each slab like the squares of a chessboard.

    Boxes that run at the same time then seldom overlap. A slab's planes are written in the middle
    of the next slab, when the boxes that they wait for are long done; or before it, if only one slab
    is held.

    depth: the planes that are held at once. Plane x takes over the room of plane x − depth.
    """

    def __init__(self, bounds: np.ndarray, planes: int, slabs_held: int) -> None:
        self._low, self._high = bounds[:, 0], bounds[:, 1]
        ranks = [np.unique(starts, return_inverse=True)[1] for starts in self._low.T]
        order = np.lexsort((ranks[2] % 2, ranks[1] % 2, ranks[0]))
        slabs = np.split(order, np.flatnonzero(np.diff(ranks[0][order])) + 1)
        starts = [int(self._low[slab[0], 0]) for slab in slabs]
        self.depth = min(slabs_held * int((self._high - self._low)[:, 0].max()), planes)
        self.steps: list[_Step] = []
        self._step_of_box = np.full(len(bounds), -1)
        self._step_of_plane: list[int] = []
        for slab, start in zip(slabs, starts, strict=True):
            self._write_planes_before(int(self._high[slab, 0].max()) - self.depth)
            self._add_boxes(slab[: -(-len(slab) // 2)])
            self._write_planes_before(start)
            self._add_boxes(slab[-(-len(slab) // 2) :])
        self._write_planes_before(planes)

    def _vacating(self, planes: range) -> list[int]:
        """The steps that write the planes whose room these planes take."""
        return [self._step_of_plane[x - self.depth] for x in planes if x >= self.depth]

    def _add_boxes(self, boxes: np.ndarray) -> None:
        if not len(boxes):
            return
        self._step_of_box[boxes] = len(self.steps) + np.arange(len(boxes))
        near = np.flatnonzero(
            (self._step_of_box >= 0) & (self._high[:, 0] > self._low[boxes[0], 0])
        )
        low, high, steps = self._low[boxes, None], self._high[boxes, None], self._step_of_box[near]
        waits = steps < self._step_of_box[boxes, None]
        for axis in range(3):
            waits &= low[..., axis] < self._high[near, axis]
            waits &= self._low[near, axis] < high[..., axis]
        vacating = self._vacating(range(low[0, 0, 0], high[:, 0, 0].max()))
        for box, row in zip(boxes.tolist(), waits, strict=True):
            self.steps.append(_Step(True, box, steps[row].tolist() + vacating))

    def _write_planes_before(self, end: int) -> None:
        for x in range(len(self._step_of_plane), end):
            covering = self._step_of_box[(self._low[:, 0] <= x) & (x < self._high[:, 0])]
            self._step_of_plane.append(len(self.steps))
            self.steps.append(_Step(False, x, covering.tolist() + self._vacating(range(x, x + 1))))


@kernel
def _add_to_ring(ring: np.ndarray, values: np.ndarray, x: int, y: int, z: int) -> None:
    """Add a box whose corner is (x, y, z) to the planes, which are held in a ring."""
    run = values.shape[2] * values.shape[3]
    rows, source = ring.reshape(len(ring), ring.shape[1], -1), values.reshape(len(values), -1, run)
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            target, row = rows[(x + i) % len(ring), y + j, z * values.shape[3] :], source[i, j]
            for k in range(run):
                target[k] += row[k]


def add_boxes(
    bounds: np.ndarray,
    contribution: Callable[[int], np.ndarray],
    shape: tuple[int, ...],
    write_plane: PlaneWriter,
    job: Job,
    stage: str | None = None,
) -> None:
    """Add up ``contribution(i)``, a C-ordered float32 (x, y, z, channels) over box i.

    ``bounds`` (boxes, 2, 3) holds each box's first voxel, and the one past its last.
    Each plane that a box covers goes to ``write_plane`` once all of those boxes are in. So that may
    overwrite what the boxes read, if they read within their bounds. It is called on any thread.
    """
    if not len(bounds):
        return
    schedule = _Schedule(bounds, shape[0], slabs_held=1 if job.threads <= _FEW_THREADS else 2)
    allocating, corners = Lock(), bounds[:, 0].tolist()
    begun, ended = (np.bincount(xs, minlength=shape[0] + 1).cumsum() for xs in bounds[..., 0].T)
    covered = begun > ended
    ring: list[np.ndarray] = []  # made by the first box, which tells the number of channels

    def add(number: int, values: np.ndarray) -> None:
        with allocating:
            if not ring:
                ring.append(np.zeros((schedule.depth, *shape[1:3], values.shape[3]), np.float32))
        _add_to_ring(ring[0], values, *corners[number])

    def compute(step: _Step) -> np.ndarray | None:
        return contribution(step.number) if step.is_box else None

    def commit(step: _Step, values: np.ndarray | None) -> None:
        if values is not None:
            add(step.number, values)
        elif covered[step.number]:
            plane = ring[0][step.number % schedule.depth]
            write_plane(step.number, plane)
            plane[...] = 0

    waits = [step.after for step in schedule.steps]
    job.map_in_turn(compute, commit, schedule.steps, stage, after=waits)
