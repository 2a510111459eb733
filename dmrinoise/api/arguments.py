"""Checking the public functions' arguments, and turning them into what the pipeline takes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dmrinoise.api import objects
from dmrinoise.compute.job import Job
from dmrinoise.dmri.echoes import fold
from dmrinoise.dmri.grid import FEWEST_LINES
from dmrinoise.dmri.magnitudes import looks_signed
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.methods.base import require
from dmrinoise.noise.model import Noise, NoiseOptions, NoiseScan, VolumeGroup
from dmrinoise.noise.noise_scan import measure_noise_scan
from dmrinoise.noise.sigma import ESTIMATORS
from dmrinoise.prepare.filling import MatrixHints
from dmrinoise.prepare.phase import to_polar
from dmrinoise.prepare.phase_units import to_radians
from dmrinoise.resources import default_threads
from dmrinoise.source import Source, sigma_conflict

# This generator, its context manager, the public function, its check of types, and the caller.
_FRAMES_TO_THE_CALLER = 5


def _is_number(value: object) -> bool:
    is_scalar = isinstance(value, int | float | np.number | np.ndarray) and np.size(value) == 1
    return is_scalar and np.asarray(value).dtype.kind in "biuf"


@contextmanager
def running(threads: int | None, frames_between: int = 0) -> Iterator[Job]:
    """A job whose warnings become Python's, pointing at the call of the public function."""
    is_count = threads is None or (_is_number(threads) and threads >= 1)
    require(is_count, "threads", threads, "a number of at least 1")
    with Job(threads or default_threads()) as job:
        yield job
    for message in job.warnings:
        warnings.warn(message, stacklevel=_FRAMES_TO_THE_CALLER + frames_between)


def copy_of_series(given: ArrayLike | SpatialImage) -> np.ndarray:
    """A C-ordered float32 copy (X, Y, Z, V) to work in."""
    series = objects.voxels("the series", given)
    if np.iscomplexobj(series):
        raise InputError("the series is complex. Give its magnitude, and its angle as phase.")
    copy = np.array(series, np.float32, order="C")
    if copy.ndim != 4 or not copy.size:
        raise InputError(f"the series has shape {copy.shape}. Give (X, Y, Z, volumes).")
    return copy


def _shaped(
    name: str, values: ArrayLike | SpatialImage, shape: tuple[int, ...], raw: RawSeries
) -> np.ndarray:
    array = objects.real_voxels(f"the {name}", values, raw.series)
    if array.shape != shape:
        raise InputError(f"the {name} has shape {array.shape}. Give one of shape {shape}.")
    return array


def checked_mask(
    mask: ArrayLike | SpatialImage | None, series: np.ndarray, raw: RawSeries
) -> np.ndarray | None:
    """The mask as (X, Y, Z) bool: the voxels that are neither zero nor NaN."""
    return None if mask is None else np.abs(_shaped("mask", mask, series.shape[:3], raw)) > 0


def checked_scheme(
    bvals: ArrayLike | objects.Table | None,
    bvecs: ArrayLike | None,
    series: np.ndarray,
    b0_threshold: float,
) -> Scheme | None:
    """The table as a scheme; None if there is none."""
    if (table := objects.table_arrays(bvals, bvecs)) is None:
        return None
    require(_is_number(b0_threshold), "b0_threshold", b0_threshold, "a number")
    scheme = Scheme.from_table(*table, b0_threshold)
    if len(scheme) != series.shape[3]:
        raise InputError(
            f"the table has {len(scheme)} entries and the series {series.shape[3]} volumes. "
            "Give the series' own table."
        )
    return scheme


def _measured(values: np.ndarray, series: np.ndarray) -> NoiseScan:
    if values.shape[:3] != series.shape[:3] or not values.size:
        raise InputError(
            f"the noise scan has shape {values.shape} and the series {series.shape}. "
            "Give volumes on the series' grid."
        )
    values = np.abs(values) if np.iscomplexobj(values) else values
    return measure_noise_scan(np.ascontiguousarray(fold(values), np.float32))


def noise_options(
    sigma: ArrayLike | SpatialImage | Noise | None,
    coils: float | None,
    method: str,
    noise_scan: ArrayLike | SpatialImage | None,
    series: np.ndarray,
    raw: RawSeries,
    job: Job,
) -> NoiseOptions:
    """What the arguments say of the noise."""
    require(coils is None or _is_number(coils), "coils", coils, "a number, or None to estimate it")
    if conflict := sigma_conflict(sigma, method, noise_scan):
        if noise_scan is not None:
            raise InputError(conflict)
        job.warn(f"{conflict} The σ that was given is used.")  # older scripts make this call
        method = "auto" if method in ESTIMATORS else method
    if noise_scan is not None:
        volumes = objects.voxels("the noise scan", noise_scan, raw.series)
        return NoiseOptions(coils=coils, noise_scan=_measured(volumes, series))
    if not isinstance(sigma, Noise):
        level = None if sigma is None else objects.real_voxels("sigma", sigma, raw.series)
        return NoiseOptions(level, coils, method)
    groups = sigma.volume_groups if VolumeGroup.fit(sigma.volume_groups, series.shape[3]) else ()
    coils = sigma.coils if coils is None else coils
    return NoiseOptions(sigma.sigma, coils, method, groups, grid=sigma.acquired_grid)


def _checked_matrix(matrix: Sequence[int] | None) -> tuple[int, ...] | None:
    if matrix is None:
        return None
    counts = tuple(matrix) if isinstance(matrix, Sequence | np.ndarray) and np.ndim(matrix) else ()
    whole = all(isinstance(n, int | np.integer) and n >= FEWEST_LINES for n in counts)
    wanted = f"two whole numbers of at least {FEWEST_LINES}, such as (110, 110)"
    require(len(counts) == 2 and whole, "acquired_matrix", repr(matrix), wanted)
    return tuple(map(int, counts))


@dataclass(frozen=True)
class RawSeries:
    """The caller's series, with any phase or imaginary part, and any acquired matrix."""

    series: ArrayLike | SpatialImage
    phase: ArrayLike | SpatialImage | None
    imaginary: ArrayLike | SpatialImage | None
    acquired_matrix: Sequence[int] | None = None

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """A copy of the magnitudes, and the phase."""
        if self.phase is not None and self.imaginary is not None:
            raise InputError("both phase and imaginary were given. Give one of them.")
        values = copy_of_series(self.series)
        if self.imaginary is not None:
            phase = _shaped("imaginary part", self.imaginary, values.shape, self)
            phase = np.array(phase, np.float32, order="C")
            to_polar(values, phase)
            return values, phase
        if self.phase is None:
            return values, None
        if looks_signed(values):
            raise InputError(
                "the series is no magnitude: much of it is negative. If it is the real part, give "
                "imaginary in place of phase."
            )
        phase = _shaped("phase", self.phase, values.shape, self)
        if isinstance(self.phase, SpatialImage):  # a file's phase is in the scanner's unit
            to_radians(phase := np.array(phase, np.float32, order="C"))
        return values, np.asarray(phase, np.float32)

    def magnitudes(self) -> np.ndarray:
        """The values that a voxel outside a mask keeps."""
        if self.imaginary is None:
            return objects.voxels("the series", self.series)
        return self.read()[0]


class GivenSeries(Source):
    """The caller's arrays. ``parts`` is what ``raw.read`` gave, which spares a second copy."""

    def __init__(
        self,
        raw: RawSeries,
        parts: tuple[np.ndarray, np.ndarray | None],
        scheme: Scheme | None,
        options: NoiseOptions,
        job: Job,
        *,
        mask: np.ndarray | None = None,
        as_complex: bool = False,
    ) -> None:
        super().__init__(job, as_complex=as_complex)
        self.scheme, self.mask, self.noise_options = scheme, mask, options
        self.matrix_hints = MatrixHints(_checked_matrix(raw.acquired_matrix))
        self._raw, self._unused = raw, [parts]

    def read_as_stored(self) -> np.ndarray:
        return self._raw.magnitudes()

    def _read_parts(self) -> tuple[np.ndarray, np.ndarray | None]:
        values, phase = self._unused.pop() if self._unused else self._raw.read()
        return values, np.array(phase) if self._as_complex else phase

    def _read_phase(self) -> np.ndarray:
        return np.asarray(self._raw.read()[1])
