"""A series without gaps, as the noise estimators and the methods see it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import sample_rows, sample_voxels
from dmrinoise.dmri.bands import Band, find_bands
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.subject import find_subject
from dmrinoise.errors import InputError

_BRIGHT_SHARE = 0.7  # of the subject; the rest is its rim, and fluid
_FEWEST_COMPLETE = 0.1  # with a smaller share of complete voxels, the filled-in ones are used too


@dataclass(frozen=True)
class Dropout:
    """A slice of one volume that has lost signal. The indices count from 0.

    axis: the voxel axis across the slices.
    volume: its number in the whole series.
    signal_left: the slice's level as a share of what it should be.
    """

    axis: int
    slice: int
    volume: int
    signal_left: float


@dataclass
class Scan:
    """A series without gaps, ready to be filtered in place.

    data: (X, Y, Z, V) float32 in C order, finite; zero where not valid.
    valid: (X, Y, Z) the voxels that hold data.
    complete: (X, Y, Z) the valid voxels in which no sample had to be filled in.
    numbers: (V,) each volume's number in the whole series, of which some may have been set aside.
    dropouts: the slices that are known to have lost signal.
    job: the threads on which what follows is worked out.

    These describe the values that it was made with, and do not follow later changes:

    usable: (X, Y, Z) the voxels to measure on.
    brightness: (X, Y, Z) the mean over the volumes.
    subject: (X, Y, Z) the usable voxels of the head, cord or phantom.
    bright: (X, Y, Z) the brighter part of the subject.
    tissue: (X, Y, Z) those, and the dimmer voxels that are more than half as bright.
    levels: (V,) each volume's mean over the bright voxels.
    bands: the volumes, sorted into groups of like contrast.
    """

    data: np.ndarray
    valid: np.ndarray
    complete: np.ndarray
    scheme: Scheme | None = None
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    dropouts: tuple[Dropout, ...] = ()
    job: Job = field(default_factory=Job)

    def __post_init__(self) -> None:
        volumes = self.data.shape[-1]
        if not len(self.numbers):
            self.numbers = np.arange(volumes)
        mostly_complete = self.complete.sum() >= _FEWEST_COMPLETE * self.valid.sum()
        self.usable = self.complete if mostly_complete else self.valid
        shares = np.full(volumes, 1 / volumes, np.float32)
        means = self.job.map(lambda plane: plane.reshape(-1, volumes) @ shares, self.data)
        self.brightness = np.array(means).reshape(self.valid.shape)
        self.subject = find_subject(self._unweighted(), self.usable)
        sample = self.brightness.take(sample_voxels(self.subject, 1))
        self.bright = self.subject & (self.brightness >= np.quantile(sample, 1 - _BRIGHT_SHARE))
        self.tissue = self.usable & (self.brightness > self.brightness[self.bright].mean() / 2)
        self.levels = sample_rows(self.data, self.bright).mean(0)
        self.bands: list[Band] = find_bands(self.scheme, self.levels)

    def _unweighted(self) -> np.ndarray:
        """(X, Y, Z) the mean of the volumes at the lowest b; without a table, the brightest one."""
        if self.scheme is None:
            volumes = (sample_rows(self.data, self.usable) ** 2).mean(0).argmax(keepdims=True)
        else:
            bvals = self.scheme.bvals
            volumes = np.flatnonzero(bvals <= max(bvals.min(), self.scheme.b0_threshold))
        return np.array(self.job.map(lambda plane: plane.take(volumes, -1).mean(-1), self.data))

    def with_data(self, data: np.ndarray, job: Job) -> Scan:
        """The scan with other values. What describes it, such as its tissue, stays."""
        twin = copy.copy(self)
        twin.data, twin.job = data, job
        return twin

    @property
    def planes(self) -> list[int]:
        """The positions along x at which there is any valid voxel."""
        return np.flatnonzero(self.valid.any((1, 2))).tolist()

    @property
    def table(self) -> Scheme:
        """The scheme, for a method that cannot do without."""
        if self.scheme is None:
            raise InputError("this method needs a gradient table. Give b-values and directions.")
        return self.scheme
