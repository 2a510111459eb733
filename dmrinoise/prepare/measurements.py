"""The door between a stored series and what the scanner measured. Nothing within knows of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.grid import AcquiredGrid
from dmrinoise.dmri.scan import Dropout, Scan
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.prepare.interference import Bursts
from dmrinoise.prepare.regridding import Regridding, keep_positive
from dmrinoise.prepare.workspace import Workspace


class Measurements:
    """A series (X, Y, Z, V) as a ``Scan``: on the acquired grid, and without what is no data.

    The scan may use the series' memory, until ``restore``.

    measured: the stored voxels and volumes that hold measurements.
    """

    def __init__(
        self, series: np.ndarray, scheme: Scheme | None, grid: AcquiredGrid | None, job: Job
    ) -> None:
        self.grid = grid = grid or AcquiredGrid.as_stored(series.shape[:3])
        self._stored = stored = Workspace(series, scheme, job)
        self.measured = stored.measured
        self.scan = self._sampled(job) if grid.is_filled else stored.scan
        self._bursts: Bursts | None = Bursts(self.scan, grid.slice_axis)

    def _sample(self) -> np.ndarray:
        return keep_positive(self._regridding.sample(self._stored.data), self._stored.data)

    def _sampled(self, job: Job) -> Scan:
        stored, grid = self._stored, self.grid
        self._regridding = Regridding(stored.valid, grid.working, job)
        data, valid = self._sample(), self._regridding.valid
        complete = valid & grid.take(stored.complete)
        return Scan(data, valid, complete, stored.scheme, stored.numbers, job=job)

    @property
    def dropouts(self) -> tuple[Dropout, ...]:
        """The scan's, with the slices counted on the stored grid."""
        found = self.scan.dropouts
        return tuple(replace(d, slice=int(self.grid.nearest(d.axis)[d.slice])) for d in found)

    def accept(self, done: np.ndarray, sigma: np.ndarray, scales: np.ndarray, least: float) -> None:
        """Take the scan's values in the ``done`` voxels as a result. See ``write_back``."""
        self._bursts = None
        if self.grid.is_filled:
            forms = (
                self._stored.data,
                self._sample(),
                self.scan.data,
            )  # sampled anew, to save memory
            self._regridding.write_back(*forms, done, sigma=sigma, scales=scales, least=least)

    def each_stored_change(
        self, change: np.ndarray, use: Callable[[int, np.ndarray], None], job: Job
    ) -> None:
        """Call ``use`` with what a change to the scan does to each plane of the stored series.

        ``change`` may be overwritten. This works after ``restore`` too.
        """

        def hand_on(x: int, plane: np.ndarray) -> None:
            use(x, self._stored.stored_change(x, plane))

        if self.grid.is_filled:
            self._regridding.each_stored_plane(change, hand_on, job)
        else:
            job.map(lambda x: hand_on(x, change[x]), range(len(change)))

    def restore(self) -> None:
        """Put back into the series what was set aside. The scan is unusable afterwards."""
        if self._bursts:
            self._bursts.undo()
        self._stored.restore()
