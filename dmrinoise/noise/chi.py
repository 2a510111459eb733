"""Moments of the magnitude of a signal received on N channels (noncentral χ), in units of σ.

``snr`` is the true signal η. ξ is the magnitude's variance (Koay and Basser 2006). Each channel
adds a real and an imaginary part of unit variance, so the mean squared magnitude is η² + 2N.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dmrinoise.compute.jit import helper, kernel

_TABLE_STEPS = 1024  # the curves are nearly straight, and are interpolated linearly between these
# The mean magnitude is an integral over log t, whose integrand falls as exp(−|log t| / 2). At this
# reach that is 1e-13. It is smooth, so a plain sum in coarse steps is accurate.
_LOG_REACH, _LOG_STEP = 60, 0.5


def noise_floor(coils: float) -> float:
    """The mean magnitude where there is no signal."""
    return float(np.sqrt(2) * special.poch(coils, 0.5))


def _exact_variance(snr: np.ndarray, coils: float) -> np.ndarray:
    """Koay and Basser's ξ. The mean is an integral over the squared magnitude's Laplace
    transform, since scipy's ₁F₁ in their formula overflows with many coils:

    E[m] = ∫ (1 − E[exp(−t m²)]) / √t  d(log t) / 2√π.
    """
    power = snr**2 + 2 * coils
    t = np.exp(np.arange(-_LOG_REACH, _LOG_REACH, _LOG_STEP))[:, None] / power
    complement = -np.expm1(-coils * np.log1p(2 * t) - snr**2 * t / (1 + 2 * t))
    mean = (complement / np.sqrt(t)).sum(0) * _LOG_STEP / (2 * np.sqrt(np.pi))
    return power - mean**2


def magnitude_variance(snr: ArrayLike, coils: float) -> np.ndarray:
    """The variance of the magnitude of a signal ``snr``."""
    signal = np.asarray(snr, dtype=np.float64)
    if not coils:
        return np.ones_like(signal)
    share, variance = _variance_by_noise_share(coils)
    return np.interp(2 * coils / (signal**2 + 2 * coils), share, variance)


def mean_magnitude(snr: ArrayLike, coils: float) -> np.ndarray:
    """The expected magnitude of a signal ``snr``."""
    signal = np.asarray(snr, dtype=np.float64)
    if not coils:
        return signal
    return np.sqrt(signal**2 + 2 * coils - magnitude_variance(signal, coils))


@lru_cache(64)
def _variance_by_noise_share(coils: float) -> tuple[np.ndarray, np.ndarray]:
    """ξ against the noise's share of the second moment, in which it is nearly linear."""
    share = np.linspace(0, 1, _TABLE_STEPS + 1)
    snr = np.sqrt(2 * coils * (1 / share[1:] - 1))
    return share, np.concatenate([[1], _exact_variance(snr, coils)])


@helper
def curve_at(level: float, floor: float, table: np.ndarray) -> float:
    """For kernels: the value of the ``LevelCurve`` that has this floor and table."""
    last = np.float32(_TABLE_STEPS)
    position = last * floor / max(level, floor)  # always divided, so no branch is mispredicted
    position = position if position < last else last
    low = np.uint32(position)
    return table[low, 0] + (position - np.float32(low)) * table[low, 1]


@kernel
def _look_up(levels: np.ndarray, floor: float, table: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(levels)):
        values[i] = curve_at(levels[i], floor, table)


class LevelCurve:
    """A function of a level that settles far above a floor, and is constant below the floor.

    It is kept as a table of values and slopes over floor / level, which runs from 0 to 1.
    """

    def __init__(self, levels: np.ndarray, values: np.ndarray, limit: float) -> None:
        """``levels`` rise from the floor; ``limit`` is the value at infinity."""
        self.floor = np.float32(levels[0])
        floor_over_level = np.append(levels[0] / levels, 0)[::-1]
        steps = np.arange(_TABLE_STEPS + 2) / _TABLE_STEPS
        table = np.interp(steps, floor_over_level, np.append(values, limit)[::-1])
        self.table = np.stack([table[:-1], np.diff(table)], axis=1).astype(np.float32)

    def __call__(self, level: ArrayLike) -> np.ndarray:
        levels = np.require(level, np.float32, ["C", "W"])
        values = np.empty_like(levels)
        _look_up(levels.reshape(-1), self.floor, self.table, values.reshape(-1))
        return values


@lru_cache(64)
def variance_by_mean(coils: float) -> LevelCurve:
    """ξ as a curve of the expected magnitude, for so many coils."""
    share, variance = (column[:0:-1] for column in _variance_by_noise_share(coils))
    return LevelCurve(np.sqrt(2 * coils / share - variance), variance, limit=1)


def variance_at_mean(mean: ArrayLike, coils: float) -> np.ndarray:
    """ξ, as float32, of the signal whose expected magnitude is ``mean``."""
    return variance_by_mean(coils)(mean) if coils else np.ones(np.shape(mean), np.float32)


def signal_from_mean(mean: ArrayLike, coils: float) -> np.ndarray:
    """The signal whose expected magnitude is ``mean``; zero at and below the floor."""
    means = np.asarray(mean)
    if not coils:
        return means
    power = means * np.abs(means) + variance_at_mean(means, coils) - np.float32(2 * coils)
    return np.sqrt(np.maximum(power, 0))


def log_density(magnitude: np.ndarray, snr: np.ndarray, coils: float) -> np.ndarray:
    """The logarithm of the noncentral χ density, far into both tails."""
    magnitude, snr = np.broadcast_arrays(magnitude, snr)
    order, product = coils - 1, magnitude * snr
    small = product < 1 + coils  # where the scaled Bessel function can underflow
    bessel = np.empty(product.shape)  # log of exp(−x)·I(x) / x^order
    x = product[small]
    bessel[small] = np.log(special.hyp0f1(coils, x**2 / 4)) - x
    bessel[small] -= order * np.log(2) + special.gammaln(coils)
    x = product[~small]
    bessel[~small] = np.log(special.ive(order, x)) - order * np.log(x)
    return (2 * coils - 1) * np.log(magnitude) - (magnitude - snr) ** 2 / 2 + bessel


@dataclass(frozen=True)
class Floor:
    """The statistics of a mean of so many magnitudes, each from so many channels.

    The unit is σ of the mean. Averaging keeps one magnitude's bias and narrows its spread, so in
    that unit the floor is √averages times as high.
    """

    coils: float
    averages: float = 1.0

    def mean(self, snr: np.ndarray) -> np.ndarray:
        """The expected value for a signal ``snr``."""
        root = self.averages**0.5
        return root * mean_magnitude(snr / root, self.coils)

    def variance(self, snr: np.ndarray) -> np.ndarray:
        """The variance for a signal ``snr``."""
        return magnitude_variance(snr / self.averages**0.5, self.coils)

    def signal(self, mean: np.ndarray) -> np.ndarray:
        """The signal whose expected value is ``mean``; zero at and below the floor."""
        root = self.averages**0.5
        return root * signal_from_mean(mean / root, self.coils)

    @property
    def height(self) -> float:
        """Half the mean square without signal. So many channels, unaveraged, have a like floor."""
        further = (self.averages - 1) * noise_floor(self.coils) ** 2 / 2 if self.coils else 0
        return self.coils + further


class Floors:
    """Each volume's floor. Its functions are those of ``Floor``, for arrays (..., volumes)."""

    def __init__(self, of_volumes: Sequence[Floor]) -> None:
        self._of_volumes = list(of_volumes)
        self.heights = np.array([floor.height for floor in of_volumes], np.float32)

    def __getitem__(self, volume: int) -> Floor:
        return self._of_volumes[volume]

    def apply(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """``function(floor, *arrays)`` for the volumes of each floor."""
        floors = dict.fromkeys(self._of_volumes)
        if len(floors) == 1:
            return function(self[0], *arrays)
        result = np.empty(arrays[0].shape, arrays[0].dtype)
        for floor in floors:
            volumes = np.flatnonzero([each == floor for each in self._of_volumes])
            result[..., volumes] = function(floor, *(each.take(volumes, -1) for each in arrays))
        return result

    def mean(self, snr: np.ndarray) -> np.ndarray:
        return self.apply(Floor.mean, snr)

    def variance(self, snr: np.ndarray) -> np.ndarray:
        return self.apply(Floor.variance, snr)

    def signal(self, mean: np.ndarray) -> np.ndarray:
        return self.apply(Floor.signal, mean)
