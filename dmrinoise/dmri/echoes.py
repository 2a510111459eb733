"""Series with a fifth axis, of echoes, as one run of volumes: all of the first echo, and so on."""

from __future__ import annotations

import numpy as np


def _later_axes_reversed(array: np.ndarray) -> np.ndarray:
    return array.transpose(0, 1, 2, *range(array.ndim - 1, 2, -1))


def fold(array: np.ndarray) -> np.ndarray:
    """An array of three or more axes as (X, Y, Z, V), with its volumes in a NIfTI file's order."""
    return _later_axes_reversed(array).reshape(*array.shape[:3], -1)


def unfold(series: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A view of a C-ordered series (X, Y, Z, V) in the shape that it was folded from."""
    return _later_axes_reversed(series.reshape(*series.shape[:3], *shape[:2:-1]))
