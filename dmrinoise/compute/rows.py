"""Changing some rows of a matrix (voxels, columns) in place, where numpy's way is slow."""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.jit import kernel


def put_rows(rows: np.ndarray, numbers: np.ndarray, values: np.ndarray) -> None:
    """``rows[numbers] = values``, which is several times slower for short rows."""
    whole_row = np.dtype((np.void, rows[0].nbytes))
    rows.view(whole_row).put(numbers, np.ascontiguousarray(values, rows.dtype).view(whole_row))


@kernel
def add_mixtures(
    rows: np.ndarray, scores: np.ndarray, mixtures: np.ndarray, shares: np.ndarray
) -> None:
    """``rows += shares[:, None] * scores @ mixtures``, with no work where a share or score is 0."""
    for i in range(len(rows)):
        for m in range(len(mixtures) if shares[i] else 0):
            score = shares[i] * scores[i, m]
            if score != 0:
                for c in range(rows.shape[1]):
                    rows[i, c] += score * mixtures[m, c]
