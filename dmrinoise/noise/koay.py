"""Koay's transform: a magnitude becomes the Gaussian value at the same quantile."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from dmrinoise.core.jit import helper, kernel
from dmrinoise.noise.chi import log_density

# The table's rows step evenly through η / (η + knee), so that they reach any SNR. Its columns
# step through a warped magnitude, which straightens the quantile's plunge near zero.
# A finer table is more exact and slower to build. tests/noise/test_transform.py holds this one
# against scipy's noncentral χ².
_ROWS = 128
_COLUMNS_PER_SIGMA = 16
_REACH = 8  # in σ, either side of the root-mean-square magnitude; beyond it the slope is 1
_KNEE_ABOVE_FLOOR = 2  # in σ. Half of the rows lie below the knee, where the distribution changes
_LOG_WEIGHT = 0.5  # of the logarithm in the warp
_POINTS_PER_COLUMN = 2  # at which the density is integrated
_NEWTON_STEPS = 8  # each about doubles the correct digits
_LEAST_RISE = 1e-3  # of the log density over a step, so that the tail beyond the table is finite
_LEAST_MAGNITUDE = 1e-4  # in σ; it bounds the warp's logarithm
_ROUNDED_ZERO = -3.0  # in σ. A stored 0 stands for some small value; its own quantile is −∞


@helper
def _warp(magnitude: float) -> float:
    """Nearly the magnitude itself far above σ, and a logarithm near zero."""
    return magnitude + _LOG_WEIGHT * np.log(magnitude / (magnitude + 1))


def _unwarp(warped: np.ndarray) -> np.ndarray:
    log = np.where(warped > 0, np.log(np.abs(warped) + _LOG_WEIGHT), warped / _LOG_WEIGHT)
    for _ in range(_NEWTON_STEPS):  # Newton's method on the logarithm
        magnitude = np.exp(log)
        error = magnitude + _LOG_WEIGHT * np.log(magnitude / (magnitude + 1)) - warped
        log -= error / (magnitude + _LOG_WEIGHT / (magnitude + 1))
    return np.exp(log)


def _log_tails(density: np.ndarray, step: float) -> np.ndarray:
    """The log of the integral from the left, taking the log density as linear between points."""
    rise = np.diff(density, axis=1)
    pieces = density[:, :-1] + np.log(step * special.exprel(rise))
    start = density[:, :1] + np.log(step / np.maximum(rise[:, :1], _LEAST_RISE))
    return np.logaddexp.accumulate(np.concatenate([start, pieces], axis=1), axis=1)


@lru_cache(4)
def _quantiles(coils: float) -> tuple[np.ndarray, float]:
    """The table of Φ⁻¹(F(m | η, N)), and its knee. The last row is for an infinite η."""
    knee = _KNEE_ABOVE_FLOOR + np.sqrt(2 * coils)
    step = 1 / (_POINTS_PER_COLUMN * _COLUMNS_PER_SIGMA)
    share = np.arange(_ROWS)[:, None] / _ROWS
    snr = knee * share / (1 - share)
    offsets = np.arange(-_REACH - 1, _REACH + 1 + step / 2, step)
    magnitude = _unwarp(np.sqrt(snr**2 + 2 * coils) + offsets)
    slope = 1 + _LOG_WEIGHT / (magnitude * (magnitude + 1))
    density = log_density(magnitude, snr, coils) - np.log(slope)
    # Each tail is summed from its own end, so neither is lost against 1.
    below, above = _log_tails(density, step), _log_tails(density[:, ::-1], step)[:, ::-1]
    tail = special.ndtri_exp(np.minimum(below, above) - np.logaddexp(below, above))
    table = np.vstack([np.where(below < above, tail, -tail), offsets])
    table = table[:, np.abs(offsets) <= _REACH][:, ::_POINTS_PER_COLUMN]
    return np.array(table, np.float32, order="C"), knee


@kernel
def _transform(
    values: np.ndarray, signal: np.ndarray, table: np.ndarray, knee: float, coils: float
) -> None:
    for i in range(len(values)):
        snr = signal[i]
        if not values[i] > 0:
            values[i] = snr + _ROUNDED_ZERO
            continue
        offset = _warp(max(values[i], _LEAST_MAGNITUDE)) - np.sqrt(snr * snr + 2 * coils)
        inside = min(max(offset, -_REACH), _REACH)
        y, x = _ROWS * snr / (snr + knee), (inside + _REACH) * _COLUMNS_PER_SIGMA
        row = max(min(int(y), _ROWS - 1), 0)
        column = max(min(int(x), table.shape[1] - 2), 0)
        y, x = y - row, x - column
        low = table[row, column] * (1 - x) + table[row, column + 1] * x
        high = table[row + 1, column] * (1 - x) + table[row + 1, column + 1] * x
        values[i] = snr + low + y * (high - low) + (offset - inside)


class KoayTransform:
    """η + Φ⁻¹(F(m | η, N)) at unit noise (Koay, Özarslan and Basser 2009), through a table."""

    def __init__(self, coils: float) -> None:
        self._coils = float(coils)
        self._table, self._knee = _quantiles(self._coils)

    def apply(self, magnitudes: np.ndarray, signal: np.ndarray) -> None:
        """Transform C-ordered float32 magnitudes in place, given their true signal η ≥ 0."""
        signal = np.ascontiguousarray(signal, np.float32).reshape(-1)
        _transform(magnitudes.reshape(-1), signal, self._table, self._knee, self._coils)
