"""Koay's transform: a magnitude becomes the Gaussian value at the same quantile."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from dmrinoise.compute.jit import kernel
from dmrinoise.noise.chi import log_density

# The table's rows step evenly through η / (η + knee), so that they reach any SNR. Its columns
# step through a warped magnitude, which straightens the quantile's plunge near zero.
# A finer table is more exact and slower to build. tests/methods/default/test_floor_removal.py
# holds this one against scipy's noncentral χ².
_ROWS = 128
_COLUMNS_PER_SIGMA = 16
_REACH = 8  # in σ, either side of the root-mean-square magnitude; beyond it the slope is 1
_KNEE_ABOVE_FLOOR = 2  # in σ. Half of the rows lie below the knee, where the distribution changes
_LOG_WEIGHT = 0.5  # of the logarithm in the warp
_POINTS_PER_COLUMN = 2  # at which the density is integrated
_NEWTON_STEPS = 8  # each about doubles the correct digits
_LEAST_RISE = 1e-3  # of the log density over a step, so that the tail beyond the table is finite
_LEAST_MAGNITUDE = 1e-4  # in σ; it bounds the warp's logarithm
_AT_ONCE = 2**17  # values; they stay in the cache from one pass to the next
_ROUNDED_ZERO = -3.0  # in σ. A stored 0 stands for some small value; its own quantile is −∞


def _warp(magnitude: np.ndarray) -> np.ndarray:
    """Nearly the magnitude itself far above σ, and a logarithm near zero."""
    return magnitude + _LOG_WEIGHT * np.log(magnitude / (magnitude + 1))


def _unwarp(warped: np.ndarray) -> np.ndarray:
    log = np.where(warped > 0, np.log(np.abs(warped) + _LOG_WEIGHT), warped / _LOG_WEIGHT)
    for _ in range(_NEWTON_STEPS):  # Newton's method on the logarithm
        magnitude = np.exp(log)
        error = _warp(magnitude) - warped
        log -= error / (magnitude + _LOG_WEIGHT / (magnitude + 1))
    return np.exp(log)


def _log_tails(density: np.ndarray, step: float) -> np.ndarray:
    """The log of the integral from the left, taking the log density as linear between points."""
    rise = np.diff(density, axis=1)
    pieces = density[:, :-1] + np.log(step * special.exprel(rise))
    start = density[:, :1] + np.log(step / np.maximum(rise[:, :1], _LEAST_RISE))
    return np.logaddexp.accumulate(np.concatenate([start, pieces], axis=1), axis=1)


@lru_cache(16)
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
    values: np.ndarray,
    warped: np.ndarray,
    signal: np.ndarray,
    table: np.ndarray,
    knee: float,
    coils: float,
) -> None:
    """The first loop finds the places in the table, and is vectorised; the second looks them up."""
    reach, per_sigma = np.float32(_REACH), np.float32(_COLUMNS_PER_SIGMA)
    xs, ys = np.empty_like(values), np.empty_like(values)
    for i in range(len(values)):
        snr = signal[i]
        offset = warped[i] - np.sqrt(snr * snr + (coils + coils))
        inside = min(max(offset, -reach), reach)
        ys[i], xs[i] = np.float32(_ROWS) * snr / (snr + knee), (inside + reach) * per_sigma
        warped[i] = snr + (offset - inside)
    last_row, last_column = np.uint32(_ROWS - 1), np.uint32(table.shape[1] - 2)
    for i in range(len(values)):
        row, column = min(np.uint32(ys[i]), last_row), min(np.uint32(xs[i]), last_column)
        y, x, one = ys[i] - np.float32(row), xs[i] - np.float32(column), np.uint32(1)
        low = table[row, column] + x * (table[row, column + one] - table[row, column])
        high = table[row + one, column]
        high += x * (table[row + one, column + one] - high)
        quantile = warped[i] + low + y * (high - low)
        values[i] = quantile if values[i] > 0 else signal[i] + np.float32(_ROUNDED_ZERO)


class KoayTransform:
    """η + Φ⁻¹(F(m | η, N)) at unit noise (Koay, Özarslan and Basser 2009), through a table."""

    def __init__(self, coils: float) -> None:
        self._coils = float(coils)
        self._table, self._knee = _quantiles(self._coils)

    def apply(self, magnitudes: np.ndarray, signal: np.ndarray) -> None:
        """Transform C-ordered float32 magnitudes in place, given their true signal η ≥ 0."""
        signal = np.ascontiguousarray(signal, np.float32).reshape(-1)
        values, constants = magnitudes.reshape(-1), np.array([self._knee, self._coils], np.float32)
        for first in range(0, len(values), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            warped = _warp(np.maximum(values[part], _LEAST_MAGNITUDE))  # NumPy's log is vectorised
            _transform(values[part], warped, signal[part], self._table, *constants)
