"""More noise for a real scan, of the kind that it has already."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from dmrinoise.compute.job import Job

_NORMAL_STEPS = np.linspace(-6, 6, 2049)  # in standard deviations; for a table of quantiles
# A voxel with a larger share of zeros was blanked by the scanner. Fewer are values that were
# rounded to zero.
_MOST_ZEROS = 0.1


def _mixers(correlation: np.ndarray, grid: Sequence[int]) -> list[np.ndarray]:
    """For each axis, a matrix that gives white noise that correlation at lags 0, 1, 2..."""
    mixers = []
    for lags, length in zip(correlation, grid, strict=True):
        values, vectors = np.linalg.eigh(linalg.toeplitz(np.r_[lags, np.zeros(length)][:length]))
        # Measured lags that are cut short need not be those of any noise. This is the nearest.
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        mixers.append(root / np.linalg.norm(root, axis=1, keepdims=True))
    return mixers


def _field(random: np.random.Generator, mixers: list[np.ndarray]) -> np.ndarray:
    """(X, Y, Z) normal values of unit variance."""
    field = random.standard_normal([len(mixer) for mixer in mixers])
    for mixer in mixers:  # each turns its axis to the end
        field = np.tensordot(field, mixer, (0, 1))
    return field


def noisier(
    series: np.ndarray,
    factor: float,
    job: Job,
    *,
    sigma: np.ndarray,
    scales: np.ndarray,
    coils: float,
    correlation: np.ndarray,
) -> np.ndarray:
    """A copy of a series (X, Y, Z, V) whose σ is ``factor`` times as high.

    The keywords describe its present noise: a map (X, Y, Z), each volume's factor on it, the coil
    count, and the correlation (3, lags). The random draws are the same for every ``factor``.

    A magnitude is the length of a vector with 2N components. The new noise adds to each: to one
    along the vector, and to 2N − 1 across it, whose squares sum to a χ² value.
    """
    grid, result = series.shape[:3], np.empty(series.shape, np.float32)
    along, across = _mixers(correlation, grid), _mixers(correlation**2, grid)
    half_freedom = max(coils - 0.5, np.finfo(np.float32).eps)
    chi_squared = 2 * special.gammaincinv(half_freedom, special.ndtr(_NORMAL_STEPS))
    blanked = np.stack([(plane == 0).mean(-1) > _MOST_ZEROS for plane in series])

    def fill(volume: int) -> None:
        random, values = np.random.default_rng(volume), series[..., volume]
        spread = np.sqrt(factor**2 - 1) * scales[volume] * sigma
        noisy = values + spread * _field(random, along)
        if coils:
            squares = np.interp(_field(random, across), _NORMAL_STEPS, chi_squared)
            noisy = np.hypot(noisy, spread * np.sqrt(squares))
        missing = (values == 0) & (blanked | ~values.any((0, 1)))
        result[..., volume] = np.where(missing | (spread == 0), values, noisy)

    job.map(fill, range(series.shape[-1]))
    return result
