"""Eigensystems of many small symmetric matrices, sixteen at a time, one in each SIMD lane.

Householder reduction and implicit QL, as in the textbooks. Every lane keeps its own shifts and
its own active range, so a matrix's result does not depend on those it is computed with.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.simd import LANES, copysign, if_less, load, splat, sqrt, store

_NEGLIGIBLE = 3e-8  # of a matrix scaled to unit trace
_FLOAT32_RANGE = 1e5  # eigenvalues further below the largest are lost to rounding


@kernel
def _reduce(a: np.ndarray, diagonal: np.ndarray, beside: np.ndarray, p: np.ndarray) -> None:
    """Tridiagonalise a (n, n, lanes). Row k keeps reflector v, for I − vvᵀ, in columns below k."""
    n = len(a)
    for k in range(n - 1, 0, -1):
        row = k * n * LANES
        store(diagonal, k * LANES, load(a, row + k * LANES))
        square = splat(0)
        for j in range(k):
            square += load(a, row + j * LANES) * load(a, row + j * LANES)
        last = load(a, row + (k - 1) * LANES)
        norm = copysign(sqrt(square), last)
        store(beside, (k - 1) * LANES, 0 - norm)
        store(a, row + (k - 1) * LANES, last + norm)
        scale = if_less(square, 1e-24, 0, 1 / sqrt(square + last * norm))
        for j in range(k):
            store(a, row + j * LANES, load(a, row + j * LANES) * scale)
        for i in range(k):  # p = Av, from the lower triangle
            v = load(a, row + i * LANES)
            total = load(a, (i * n + i) * LANES) * v
            for j in range(i):
                entry = load(a, (i * n + j) * LANES)
                total += entry * load(a, row + j * LANES)
                store(p, j * LANES, load(p, j * LANES) + entry * v)
            store(p, i * LANES, total)
        half = splat(0)
        for i in range(k):
            half += load(p, i * LANES) * load(a, row + i * LANES) * 0.5
        for i in range(k):
            v = load(a, row + i * LANES)
            w = load(p, i * LANES) - half * v
            store(p, i * LANES, w)
            for j in range(i + 1):
                at = (i * n + j) * LANES
                store(a, at, load(a, at) - v * load(p, j * LANES) - w * load(a, row + j * LANES))
    store(diagonal, 0, load(a, 0))
    store(beside, (n - 1) * LANES, 0)


@kernel
def _accumulate(a: np.ndarray) -> None:
    """Replace the reflectors by their product, whose rows are the tridiagonal form's basis."""
    n = len(a)
    for k in range(n):
        row = k * n * LANES
        for i in range(k):
            at, total = i * n * LANES, splat(0)
            for j in range(0, k * LANES, LANES):
                total += load(a, at + j) * load(a, row + j)
            for j in range(0, k * LANES, LANES):
                store(a, at + j, load(a, at + j) - total * load(a, row + j))
        for j in range(k):
            store(a, row + j * LANES, 0)
            store(a, (j * n + k) * LANES, 0)
        store(a, row + k * LANES, 1)


@kernel
def _plan_sweep(diagonal: np.ndarray, beside: np.ndarray, plan: np.ndarray) -> tuple[int, int]:
    """Each lane's first unreduced block (rows 0, 1 of plan) and its shifted end (row 2)."""
    n = len(diagonal)
    lowest, highest = n, 0
    for lane in range(LANES):
        low = int(plan[0, lane])
        while low < n - 1 and abs(beside[low, lane]) <= _NEGLIGIBLE:
            low += 1
        high = low
        while high < n - 1 and abs(beside[high, lane]) > _NEGLIGIBLE:
            high += 1
        plan[0, lane], plan[1, lane] = low, high
        if low < high:
            g = (diagonal[low + 1, lane] - diagonal[low, lane]) / (2 * beside[low, lane])
            shift = diagonal[low, lane] - beside[low, lane] / (
                g + np.copysign(np.sqrt(g * g + 1), g)
            )
            plan[2, lane] = diagonal[high, lane] - shift
            lowest, highest = min(lowest, low), max(highest, high)
    return lowest, highest


@kernel
def _diagonalise(a: np.ndarray, diagonal: np.ndarray, beside: np.ndarray, plan: np.ndarray) -> None:
    n = len(a)
    store(plan, 0, 0)
    for _ in range(30 * n):
        lowest, highest = _plan_sweep(diagonal, beside, plan)
        if lowest >= highest:
            return
        low, high, g = load(plan, 0), load(plan, LANES), load(plan, 2 * LANES)
        sine, cosine, p = splat(1), splat(1), splat(0)
        for i in range(highest - 1, lowest - 1, -1):
            at, above = i * LANES, (i + 1) * LANES
            on = if_less(i, low, 0, if_less(i, high, 1, 0))
            f, b = sine * load(beside, at), cosine * load(beside, at)
            g = copysign(copysign(g, 1) + 1e-18, g)  # so that the radius is never zero
            radius = sqrt(f * f + g * g)
            s, c = if_less(0, on, f / radius, 0), if_less(0, on, g / radius, 1)
            rest = load(diagonal, above) - p
            r = (load(diagonal, at) - rest) * s + 2 * c * b
            store(
                beside, above, if_less(0, on, if_less(i + 1, high, radius, 0), load(beside, above))
            )
            store(diagonal, above, if_less(0, on, rest + s * r, load(diagonal, above)))
            p, g = if_less(0, on, s * r, p), if_less(0, on, c * r - b, g)
            sine, cosine = if_less(0, on, s, sine), if_less(0, on, c, cosine)
            ends = if_less(low, i, 0, on)
            store(diagonal, at, load(diagonal, at) - ends * p)
            store(beside, at, if_less(0, ends, g, load(beside, at)))
            for j in range(at * n, above * n, LANES):
                lower, upper = load(a, j), load(a, j + n * LANES)
                store(a, j, c * lower - s * upper)
                store(a, j + n * LANES, s * lower + c * upper)


@kernel
def _solve(matrices: np.ndarray, values: np.ndarray) -> None:
    count, n = values.shape
    a, work = np.empty((n, n, LANES), np.float32), np.empty((3 * n + 4, LANES), np.float32)
    diagonal, beside, scratch = work[:n], work[n : 2 * n], work[2 * n :]
    for first in range(0, count, LANES):
        for lane in range(LANES):
            m, trace = min(first + lane, count - 1), np.float32(1e-30)
            for i in range(n):
                trace += abs(matrices[m, i, i])
            scratch[-1, lane] = trace
            for i in range(n):
                for j in range(i + 1):
                    a[i, j, lane] = matrices[m, i, j] / trace
        _reduce(a, diagonal, beside, scratch)
        _accumulate(a)
        _diagonalise(a, diagonal, beside, scratch)
        for lane in range(min(LANES, count - first)):
            for i in range(n):
                value, rank = diagonal[i, lane], 0
                for j in range(n):
                    rank += (diagonal[j, lane] > value) | ((diagonal[j, lane] == value) & (j < i))
                values[first + lane, rank] = value * scratch[-1, lane]
                for j in range(n):
                    matrices[first + lane, rank, j] = a[i, j, lane]


def eigensystems(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Descending eigenvalues (B, n), and eigenvectors as rows (B, n, n) in the input's place.

    ``matrices`` are positive semi-definite, float32 and C-ordered.
    """
    count, n, _ = matrices.shape
    values = np.zeros((count, n), np.float32)
    _solve(matrices, values)
    return values, matrices


def _exact_eigensystems(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrices)
    return values[:, ::-1], vectors.transpose(0, 2, 1)[:, ::-1]


def _axes(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    solve = eigensystems if blocks.dtype == np.float32 else _exact_eigensystems
    across = blocks.transpose(0, 2, 1)
    if blocks.shape[1] >= blocks.shape[2]:
        return solve(across @ blocks)
    values, left = solve(blocks @ across)
    axes = left @ blocks
    length = np.sqrt(np.einsum("bij,bij->bi", axes, axes))
    resolved = values > values[:, :1] * (8 * np.finfo(blocks.dtype).eps)
    return values, axes / np.where(resolved & (length > 0), length, np.inf)[..., None]


def principal_axes(blocks: np.ndarray, noise: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Squared singular values (B, k), descending, and right singular vectors (B, k, columns).

    ``blocks`` is float32 (B, rows, columns), and k the smaller of the two. Where float32 cannot
    resolve values as small as the median or ``noise``, whichever is larger, the block is done
    again in float64. In a wide block, the vectors of vanishing values are zero.
    """
    values, vectors = _axes(blocks)
    middle = values[:, values.shape[1] // 2]
    if (steep := values[:, 0] > _FLOAT32_RANGE * np.maximum(middle, noise)).any():
        values[steep], vectors[steep] = _axes(blocks[steep].astype(np.float64))
    return np.maximum(values, 0), vectors
