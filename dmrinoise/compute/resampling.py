"""Interpolation of band-limited images between two grids that cover the same field of view."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

_LINES_AT_ONCE = 16  # of the result. They reach only a band of the source, which saves most work


def sinc_matrix(positions: np.ndarray, length: int, reach: int) -> np.ndarray:
    """(positions, length): a sinc under a Hann window of ``reach`` samples either way.

    The image is mirrored at its ends, since one that was cropped is not periodic.
    """
    apart = positions[:, None] - np.arange(-reach, length + reach)
    weights = np.sinc(apart) * np.cos(np.pi / 2 * apart / reach) ** 2 * (np.abs(apart) < reach)
    matrix = np.zeros((length, len(positions)))
    np.add.at(matrix, np.pad(np.arange(length), reach, "symmetric"), weights.T)
    return np.ascontiguousarray((matrix / matrix.sum(0)).T, np.float32)


def _band(matrix: np.ndarray) -> slice:
    used = np.flatnonzero(matrix.any(0))
    return slice(used[0], used[-1] + 1)


def _along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    shape = values.shape
    lines = values.reshape(int(np.prod(shape[:axis])), shape[axis], -1)
    result = np.empty((len(lines), len(matrix), lines.shape[2]), np.float32)
    for first in range(0, len(matrix), _LINES_AT_ONCE):
        rows = slice(first, first + _LINES_AT_ONCE)
        band = _band(matrix[rows])
        np.matmul(matrix[rows, band], lines[:, band], out=result[:, rows])
    return result.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


class Resampler:
    """Applies a matrix along each of three axes; None leaves an axis as it is."""

    def __init__(self, matrices: list[np.ndarray | None]) -> None:
        self._matrices = matrices

    def planes(self, image: np.ndarray, rows: range) -> Iterator[np.ndarray]:
        """Some planes along x of the resampled image (X, Y, Z, ...), one at a time."""
        first, *others = self._matrices
        wanted = slice(rows.start, rows.stop)
        for plane in image[wanted] if first is None else _along(first[wanted], image, 0):
            for axis, matrix in enumerate(others):
                plane = plane if matrix is None else _along(matrix, plane, axis)
            yield plane

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """The whole of a small image, as float32."""
        image = np.asarray(image, np.float32)
        for axis, matrix in enumerate(self._matrices):
            image = image if matrix is None else _along(matrix, image, axis)
        return image
