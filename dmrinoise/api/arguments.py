"""Checking the public functions' arguments, and turning them into what the pipeline takes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dmrinoise.core.echoes import fold
from dmrinoise.core.job import Job
from dmrinoise.core.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.methods.base import require
from dmrinoise.noise.model import Noise, NoiseOptions, NoiseScan, VolumeGroup
from dmrinoise.noise.noise_scan import measure_noise_scan
from dmrinoise.noise.phase import rotate_to_real, to_polar
from dmrinoise.resources import default_threads

_FRAMES_TO_THE_CALLER = 4  # this generator, its context manager, the public function, the caller


@contextmanager
def running(threads: int | None, frames_between: int = 0) -> Iterator[Job]:
    """A job whose warnings become Python's, pointing at the call of the public function."""
    require(threads is None or threads >= 1, "threads", threads, "at least 1")
    with Job(threads or default_threads()) as job:
        yield job
    for message in job.warnings:
        warnings.warn(message, stacklevel=_FRAMES_TO_THE_CALLER + frames_between)


def copy_of_series(series: ArrayLike) -> np.ndarray:
    """A C-ordered float32 copy (X, Y, Z, V) to work in."""
    if np.iscomplexobj(series):
        raise InputError("the series is complex. Give its magnitude, and its angle as phase.")
    copy = np.array(series, np.float32, order="C")
    if copy.ndim != 4 or not copy.size:
        raise InputError(f"the series has shape {copy.shape}. Give (X, Y, Z, volumes).")
    return copy


def _shaped(name: str, values: ArrayLike, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    array: np.ndarray = np.asarray(values, dtype)
    if array.shape != shape:
        raise InputError(f"the {name} has shape {array.shape}. Give one of shape {shape}.")
    return array


def checked_mask(mask: ArrayLike | None, series: np.ndarray) -> np.ndarray | None:
    """The mask as (X, Y, Z) bool."""
    return None if mask is None else _shaped("mask", mask, series.shape[:3], bool)


def checked_scheme(
    bvals: ArrayLike | None, bvecs: ArrayLike | None, series: np.ndarray, b0_threshold: float
) -> Scheme | None:
    """The table as a scheme; None if there is none."""
    if bvals is None and bvecs is None:
        return None
    if bvals is None or bvecs is None:
        raise InputError("only half of the gradient table was given. Give bvals and bvecs.")
    scheme = Scheme.from_table(bvals, bvecs, b0_threshold)
    if len(scheme) != series.shape[3]:
        raise InputError(
            f"the table has {len(scheme)} entries and the series {series.shape[3]} volumes. "
            "Give the series' own table."
        )
    return scheme


def _measured(noise_scan: ArrayLike, series: np.ndarray) -> NoiseScan:
    values = np.asarray(noise_scan)
    if values.shape[:3] != series.shape[:3] or not values.size:
        raise InputError(
            f"the noise scan has shape {values.shape} and the series {series.shape}. "
            "Give volumes on the series' grid."
        )
    values = np.abs(values) if np.iscomplexobj(values) else values
    return measure_noise_scan(np.ascontiguousarray(fold(values), np.float32))


def noise_options(
    sigma: ArrayLike | Noise | None,
    coils: float | None,
    method: str,
    noise_scan: ArrayLike | None,
    series: np.ndarray,
) -> NoiseOptions:
    """What the arguments say of the noise."""
    if noise_scan is not None:
        if sigma is not None or method != "auto":
            raise InputError("noise_scan gives σ. Leave out sigma and the choice of a method.")
        return NoiseOptions(coils=coils, noise_scan=_measured(noise_scan, series))
    if sigma is not None and method != "auto":
        raise InputError("both sigma and a method to estimate it were given. Give one of them.")
    if not isinstance(sigma, Noise):
        return NoiseOptions(None if sigma is None else np.asarray(sigma), coils, method)
    groups = sigma.volume_groups if VolumeGroup.fit(sigma.volume_groups, series.shape[3]) else ()
    return NoiseOptions(sigma.sigma, sigma.coils if coils is None else coils, method, groups)


@dataclass(frozen=True)
class RawSeries:
    """The caller's series, with its phase or its imaginary part if there is one."""

    series: ArrayLike
    phase: ArrayLike | None
    imaginary: ArrayLike | None

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """A copy of the magnitudes, and the phase."""
        if self.phase is not None and self.imaginary is not None:
            raise InputError("both phase and imaginary were given. Give one of them.")
        values = copy_of_series(self.series)
        if self.imaginary is not None:
            phase = _shaped("imaginary part", self.imaginary, values.shape, np.float32).copy()
            to_polar(values, phase)
            return values, phase
        if self.phase is None:
            return values, None
        return values, _shaped("phase", self.phase, values.shape, np.float32)

    def magnitudes(self) -> np.ndarray:
        """The values that a voxel outside a mask keeps."""
        return np.asarray(self.series) if self.imaginary is None else self.read()[0]


def without_phase(
    values: np.ndarray,
    phase: np.ndarray | None,
    options: NoiseOptions,
    job: Job,
    keep_removed: bool = False,
) -> NoiseOptions:
    """Turn the values to real ones in place, if there is a phase that fits; they have no floor."""
    is_real = phase is not None and rotate_to_real(values, phase, job, keep_removed=keep_removed)
    return replace(options, coils=0.0) if is_real else options
