"""A series without gaps, as the noise estimators and the methods see it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dmrinoise.core.bands import Band, find_bands
from dmrinoise.core.job import Job
from dmrinoise.core.samples import sample_rows, sample_voxels
from dmrinoise.core.scheme import Scheme
from dmrinoise.errors import InputError

# Of the voxels that hold data. A head fills about a third of a field of view with its air intact.
_BRIGHT_SHARE = 0.3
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
    bright: (X, Y, Z) the brightest of the usable voxels, which are taken for tissue.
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
        self._some_brightnesses = self.brightness.take(sample_voxels(self.usable, 1))
        self.bright = self.brightest(_BRIGHT_SHARE)
        self.tissue = self.usable & (self.brightness > self.brightness[self.bright].mean() / 2)
        self.levels = sample_rows(self.data, self.bright).mean(0)
        self.bands: list[Band] = find_bands(self.scheme, self.levels)

    def brightest(self, share: float) -> np.ndarray:
        """(X, Y, Z) about this share of the usable voxels."""
        least = np.quantile(self._some_brightnesses, 1 - share)
        return self.usable & (self.brightness >= least)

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
