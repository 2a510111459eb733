"""Compiled loops over fields of tensors (X, Y, Z, 6), one x-plane at a time."""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.jit import helper, kernel

_FARTHEST = 16.0  # d²/h² at which a weight falls below float32's precision
_RIEMANNIAN, _EUCLIDEAN = 1, 2  # places in ``METRICS``
_TINY = 1e-60  # keeps the logarithm finite where two neighbours are equal
_LEAST_RADIUS_SQUARED = 1e-30  # keeps Viète's formula finite where all three roots are equal
_HUGE = 1e36  # a level that still fits in a float32 when it is scaled to a variance


@helper
def _components(field: np.ndarray, x: int, y: int, z: int) -> tuple[float, ...]:
    return (
        np.float64(field[x, y, z, 0]),
        np.float64(field[x, y, z, 1]),
        np.float64(field[x, y, z, 2]),
        np.float64(field[x, y, z, 3]),
        np.float64(field[x, y, z, 4]),
        np.float64(field[x, y, z, 5]),
    )


@helper
def _trace_of_product(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return a[0] * b[0] + a[3] * b[3] + a[5] * b[5] + 2 * (a[1] * b[1] + a[2] * b[2] + a[4] * b[4])


@helper
def _frobenius_squared(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    gap = (a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3], a[4] - b[4], a[5] - b[5])
    return _trace_of_product(gap, gap)


@helper
def _adjugate(a: tuple[float, ...]) -> tuple[float, ...]:
    xx, xy, xz, yy, yz, zz = a
    return (
        yy * zz - yz * yz,
        xz * yz - xy * zz,
        xy * yz - xz * yy,
        xx * zz - xz * xz,
        xy * xz - xx * yz,
        xx * yy - xy * xy,
    )


@helper
def _riemannian_squared(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    """Σ ln²λ over the eigenvalues of A⁻¹B, which are the roots of det(λA − B)."""
    adjugate_a, adjugate_b = _adjugate(a), _adjugate(b)
    scale = 1 / _trace_of_product(adjugate_a, a)  # 1 / (3 det A)
    mean = _trace_of_product(adjugate_a, b) * scale
    pairs = 3 * _trace_of_product(adjugate_b, a) * scale
    product = _trace_of_product(adjugate_b, b) * scale
    # The largest root of λ³ − 3·mean·λ² + pairs·λ − product, by Viète's trigonometric formula.
    radius = np.sqrt(max(mean * mean - pairs / 3, _LEAST_RADIUS_SQUARED))
    cosine = (mean**3 + (product - mean * pairs) / 2) / radius**3
    largest = mean + 2 * radius * np.cos(np.arccos(min(max(cosine, -1.0), 1.0)) / 3)
    # The other two from their sum and product, which keeps the smallest accurate.
    rest = product / largest
    half_sum = (pairs - rest) / (2 * largest)
    middle = half_sum + np.sqrt(max(half_sum * half_sum - rest, 0.0))
    return np.log(largest) ** 2 + np.log(middle) ** 2 + np.log(rest / middle) ** 2


@helper
def _around(centre: int, radius: int, size: int) -> range:
    return range(max(centre - radius, 0), min(centre + radius + 1, size))


@kernel
def average_similar(
    logs: np.ndarray,
    tensors: np.ndarray,
    h_squared: np.ndarray,
    metric: int,
    radii: tuple[int, int],
    x: int,
    means: np.ndarray,
) -> None:
    """Into ``means`` (Y, Z, 6), the mean of ``logs`` around each voxel with weights exp(−d²/h²).

    ``metric`` is 0 for log-Euclidean, 1 for Riemannian and 2 for Euclidean. ``radii`` are the
    window's in the slice and across it. ``h_squared`` is zero where there is no tensor.
    """
    compared, total = tensors if metric == _EUCLIDEAN else logs, np.empty(6)
    for y in range(logs.shape[1]):
        for z in range(logs.shape[2]):
            if h_squared[x, y, z] == 0:
                continue
            centre, scale = _components(compared, x, y, z), 1 / np.float64(h_squared[x, y, z])
            weights = 1.0
            for k in range(6):
                total[k] = logs[x, y, z, k]
            for a in _around(x, radii[0], logs.shape[0]):
                for b in _around(y, radii[0], logs.shape[1]):
                    for c in _around(z, radii[1], logs.shape[2]):
                        if h_squared[a, b, c] == 0 or (a == x and b == y and c == z):
                            continue
                        gap = scale * _frobenius_squared(centre, _components(compared, a, b, c))
                        # The Riemannian distance is never less than the log-Euclidean one.
                        if metric == _RIEMANNIAN and gap < _FARTHEST:
                            gap = scale * _riemannian_squared(
                                _components(tensors, x, y, z), _components(tensors, a, b, c)
                            )
                        if gap < _FARTHEST:
                            weight = np.exp(np.float32(-gap))
                            weights += weight
                            for k in range(6):
                                total[k] += weight * logs[a, b, c, k]
            for k in range(6):
                means[y, z, k] = total[k] / weights


@kernel
def log_nearest(tensors: np.ndarray, valid: np.ndarray, x: int, nearest: np.ndarray) -> None:
    """The log of half the least squared distance to one of the six face neighbours; else NaN."""
    for y in range(valid.shape[1]):
        for z in range(valid.shape[2]):
            centre, least = _components(tensors, x, y, z), np.inf
            for a in _around(x, 1, valid.shape[0]):
                for b in _around(y, 1, valid.shape[1]):
                    for c in _around(z, 1, valid.shape[2]):
                        if abs(a - x) + abs(b - y) + abs(c - z) == 1 and valid[a, b, c]:
                            gap = _frobenius_squared(centre, _components(tensors, a, b, c))
                            least = min(least, gap)
            known = valid[x, y, z] and least < np.inf
            nearest[x, y, z] = np.log(least / 2 + _TINY) if known else np.nan


@kernel
def roughness(nearest: np.ndarray, x: int, levels: np.ndarray) -> None:
    """The geometric mean over 3×3×3 voxels of what ``log_nearest`` found."""
    for y in range(nearest.shape[1]):
        for z in range(nearest.shape[2]):
            total, count = 0.0, 0
            for a in _around(x, 1, nearest.shape[0]):
                for b in _around(y, 1, nearest.shape[1]):
                    for c in _around(z, 1, nearest.shape[2]):
                        if not np.isnan(nearest[a, b, c]):
                            total += nearest[a, b, c]
                            count += 1
            levels[x, y, z] = min(np.exp(total / count), _HUGE) if count else 0
