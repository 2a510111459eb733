"""Removing the phase of a zero-filled scan, on the grid that was acquired.

A voxel's phase is read from its neighbours. On the stored grid they share its noise, which would
come back as a floor.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import robust_spread
from dmrinoise.dmri.grid import AcquiredGrid
from dmrinoise.prepare.phase import rotate_to_real, to_polar
from dmrinoise.prepare.regridding import Regridding
from dmrinoise.prepare.screening import LARGEST


def _rough_sigma(real: np.ndarray, valid: np.ndarray) -> float:
    """From the steps between neighbours in the faintest volume, which holds least anatomy."""
    volume = real[..., np.abs(real[::4, ::4]).mean((0, 1, 2)).argmin()][valid]
    return max(float(robust_spread(np.diff(volume))) / 2**0.5, 1e-30)


def rotate_as_acquired(
    series: np.ndarray,
    phase: np.ndarray,
    grid: AcquiredGrid,
    job: Job,
    slice_axis: int | None,
    *,
    keep_removed: bool,
) -> bool:
    """``rotate_to_real``, for a series on any grid."""
    if not grid.is_filled:
        return rotate_to_real(series, phase, job, slice_axis, keep_removed=keep_removed)
    gaps = ~(np.abs(series) < LARGEST) | ~np.isfinite(phase) | (series == 0)
    regridding, in_gaps = Regridding(~gaps.all(-1), grid.tight, job), series[gaps]
    series[gaps] = 0

    def part(function: np.ufunc) -> np.ndarray:
        values = function(phase, out=np.zeros_like(series), where=~gaps)
        return regridding.sample(np.multiply(values, series, out=values))

    real, angles = part(np.cos), part(np.sin)
    to_polar(real, angles)
    if fits := rotate_to_real(real, angles, job, slice_axis, keep_removed=keep_removed):
        for volume in range(series.shape[3] * keep_removed):
            size, angle = np.abs(real[..., volume]), np.nan_to_num(angles[..., volume])
            y, x = (regridding.interpolate(size * f(angle)) for f in (np.sin, np.cos))
            np.arctan2(y, x, out=phase[..., volume], where=~gaps[..., volume])
        sigma = np.full(grid.stored, _rough_sigma(real, regridding.valid), np.float32)
        forms = series, regridding.sample(series), real
        scales = np.ones(series.shape[3], np.float32)
        regridding.write_back(*forms, regridding.valid, sigma=sigma, scales=scales, least=0)
    series[gaps] = in_gaps
    return fits
