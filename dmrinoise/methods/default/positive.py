"""The signal's expected value, given an estimate of it and that a magnitude cannot be negative."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from dmrinoise.compute.jit import helper, kernel
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan

# How uncertain an estimate near zero is, in σ. Wider gives tensor fits fewer outliers and fluid
# less FA; narrower keeps more contrast in white matter at high b. Set on real scans' tensor maps.
_DOUBT = 0.5
# Where a whole band is fainter than that, its level bounds the doubt: the samples average to it.
# More lifts faint shells; less leaves samples that Gibbs removal rings below zero.
_DOUBT_PER_LEVEL = 0.55
# In σ. A signal this faint raises a Rician mean by 2%, so magnitudes can tell neither its level nor
# its direction. No band's level is put lower, or Gibbs removal would ring it below zero.
_FAINT = 0.28
# The table of the correction, in standard deviations. Past its top the correction is below 1e-6.
_LOWEST, _HIGHEST, _STEPS_PER_UNIT = -8.0, 5.0, 64


@cache
def _cut_off_means() -> np.ndarray:
    """The mean of a unit Gaussian about z that is cut off at zero: z + φ(z) / Φ(z)."""
    z = _LOWEST + np.arange((_HIGHEST - _LOWEST) * _STEPS_PER_UNIT + 2) / _STEPS_PER_UNIT
    return (z + np.exp(-z * z / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)).astype(np.float32)


@helper
def _expected(estimate: float, doubt: float, table: np.ndarray) -> float:
    if not estimate < np.float32(_HIGHEST) * doubt:  # NaN too, which is no place in the table
        return estimate
    position = max(estimate / doubt - _LOWEST, 0.0) * _STEPS_PER_UNIT
    low = np.uint32(position)
    return doubt * (table[low] + (position - low) * (table[low + 1] - table[low]))


@kernel
def _make_positive(
    rows: np.ndarray,
    valid: np.ndarray,
    volumes: np.ndarray,
    table: np.ndarray,
    constants: np.ndarray,
) -> None:
    for i in range(len(rows)):
        if not valid[i]:
            continue
        mean, power = np.float32(0), np.float32(0)
        for v in volumes:
            mean, power = mean + rows[i, v], power + rows[i, v] * rows[i, v]
        mean /= np.float32(len(volumes))
        level = np.sqrt(np.sqrt(max(mean, np.float32(0)) ** 4 + constants[2] ** 4))
        doubt = min(constants[0], constants[1] * level)
        lost = (constants[2] ** 2 * len(volumes) / (power + 1e-6)) ** 2
        kept = np.float32(1 / (1 + lost * lost))
        for v in volumes:
            rows[i, v] = _expected(level + kept * (rows[i, v] - mean), doubt, table)


def make_positive(scan: Scan, job: Job) -> None:
    """Replace each estimate, in units of σ, by the mean of a Gaussian about it, cut off at zero.

    No band's level is left below what magnitudes can resolve. Signal above 2σ does not change.
    A clip would leave samples at nearly zero instead, whose logarithms wreck a tensor fit.
    """
    table = _cut_off_means()
    constants = np.array([_DOUBT, _DOUBT_PER_LEVEL, _FAINT], np.float32)

    def plane(x: int) -> None:
        rows, valid = scan.data[x].reshape(-1, scan.data.shape[-1]), scan.valid[x].reshape(-1)
        for band in scan.bands:
            _make_positive(rows, valid, band.volumes, table, constants)

    job.map(plane, scan.planes)
