"""Small even samples of a series, on which its properties are measured."""

from __future__ import annotations

import numpy as np

_MOST_VOXELS = 25_000  # a mean over so many is good to 0.6% of their spread
_MOST_VALUES = 2_500_000  # so that a long series is sampled no slower than a short one
MAD_TO_SD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation


def sample_voxels(voxels: np.ndarray, volumes: int, most: int = _MOST_VOXELS) -> np.ndarray:
    """Flat indices of an even selection of the chosen voxels."""
    indices = np.flatnonzero(voxels)
    most = min(most, _MOST_VALUES // volumes)
    return indices[:: max(-(-len(indices) // most), 1)]


def rows_at(series: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """(voxels, V) float64: the samples of the voxels with these flat indices."""
    return series.reshape(-1, series.shape[-1])[indices].astype(np.float64)


def sample_rows(series: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """(voxels, V) float64: the samples of an even selection of the chosen voxels."""
    return rows_at(series, sample_voxels(voxels, series.shape[-1]))


def unexplained(rows: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """What is left of each column after its least-squares fit by all the other columns.

    Volumes share their anatomy but not their noise, so this is mostly each one's own noise.
    """
    scale = np.maximum(np.abs(rows).mean(0), 1e-300)
    scaled = rows / scale
    gram = (scaled * weights).T @ scaled
    precision = np.linalg.inv(gram + np.eye(len(gram)) * (1e-12 * np.trace(gram) + 1e-300))
    return scaled @ (precision / np.diag(precision) * scale)


def robust_spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation about zero, in a way that outliers do not move."""
    return MAD_TO_SD * np.median(np.abs(values), axis=0)
