"""Telling noise from signal in the eigenvalues of a patch.

A patch is a matrix with a row for each voxel and a column for each volume.
"""

from __future__ import annotations

from functools import cache

import numpy as np

# The table of the Marchenko-Pastur median: its aspect ratios, and the points of each integral.
_RATIOS, _POINTS = 65, 1024
_TOO_FEW_ROWS = 2  # left for the noise, to set one more component aside as signal


def _smallest_of_noise(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The median of the smallest eigenvalue that unit noise gives (Tracy and Widom's law)."""
    tall, wide = np.sqrt(rows - 0.5), np.sqrt(columns - 0.5)
    return (tall - wide) ** 2 + 1.27 * (tall - wide) * np.cbrt(1 / wide - 1 / tall)


def _noise_edge(columns: np.ndarray, rows: np.ndarray, independent: float) -> np.ndarray:
    """The largest eigenvalue that unit noise gives (Marchenko and Pastur)."""
    return (np.sqrt(rows) + np.sqrt(columns / independent)) ** 2


@cache
def _median_curve() -> tuple[np.ndarray, np.ndarray]:
    """The median of the Marchenko-Pastur law against its aspect ratio, which is at most 1."""
    # The angle runs from the law's lower edge to its upper, and smooths the density at both.
    ratios, angle = np.linspace(0, 1, _RATIOS), (np.arange(_POINTS) + 0.5) * np.pi / _POINTS
    values = 1 + ratios[:, None] - 2 * np.sqrt(ratios[:, None]) * np.cos(angle)
    density = np.sin(angle) ** 2 / values
    mass = (density.cumsum(1) - density / 2) / density.sum(1, keepdims=True)
    return ratios, np.array([np.interp(0.5, *pair) for pair in zip(mass, values, strict=True)])


def _variance_by_mean(
    values: np.ndarray, columns: np.ndarray, rows: np.ndarray, _: float
) -> np.ndarray:
    """For each rank, MP-PCA's estimate: the mean of the eigenvalues that are left."""
    return values[:, ::-1].cumsum(1)[:, ::-1] / (columns * rows)


def _variance_by_median(
    values: np.ndarray, columns: np.ndarray, rows: np.ndarray, independent: float
) -> np.ndarray:
    """For each rank, Gavish and Donoho's estimate from the median of those that are left."""
    count = np.minimum(columns, np.ceil(rows)).astype(int)
    first = np.arange(values.shape[1])
    middle = [(first + k // 2).clip(0, values.shape[1] - 1) for k in (count - 1, count)]
    median = sum(np.take_along_axis(values, index, 1) for index in middle) / 2
    ratio = np.minimum(columns / (rows * independent), rows / columns)
    return median / (np.maximum(columns, rows) * np.interp(ratio, *_median_curve()))


def split_spectrum(
    values: np.ndarray,
    columns: int,
    voxels: np.ndarray,
    *,
    independent: float,
    inflation: float,
    rule: str,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal's rank and the noise's variance, from centred patches' descending eigenvalues.

    Third comes how far the smallest eigenvalue falls short of that noise's, as a logarithm.

    The rank is the first at which the next eigenvalue is no more than the rest would give as
    noise. The smallest eigenvalue has no part in that, so a dependent volume does no harm.
    Correlated noise has a higher edge, and loses more to the mean and to smooth components.

    rule: "mean" or "median", of the eigenvalues that are left.
    values: (patches, components). columns: the volumes. voxels: (patches,) those that hold data.
    independent, inflation: ``correlation.independent_share`` and ``correlation.mean_inflation``.
    Both are 1 for uncorrelated noise.
    """
    rank = np.arange(values.shape[1])
    # The mean costs ``inflation`` rows. A component costs as many if it is smooth, and one if it is
    # rough, so it is charged half way between.
    rows = voxels[:, None] - inflation - rank * (1 + inflation) / 2
    columns_left = (columns - rank).astype(np.float64)
    last = (rows <= _TOO_FEW_ROWS) | (rank == rank[-1])
    rows = np.maximum(rows, 1)
    by_rank = _variance_by_median if rule == "median" else _variance_by_mean
    variance = by_rank(values.astype(np.float64), columns_left, rows, independent)
    is_noise = values <= variance * _noise_edge(columns_left, rows, independent)
    chosen = np.argmax(is_noise | last, axis=1)
    found, rows = (each[np.arange(len(values)), chosen] for each in (variance, rows))
    left = columns_left[chosen] / independent
    ratio = (found * _smallest_of_noise(left, rows)).clip(1e-30) / values[:, -1].clip(1e-30)
    return chosen, found, np.log(ratio).clip(-1, 1) * (rows > 2 * left)
