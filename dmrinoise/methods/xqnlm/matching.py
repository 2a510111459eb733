"""Weighted sums over similar points of x-q space (Chen et al. 2019, Eqs. 1 and 6 to 9)."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmrinoise.compute.jit import helper, kernel
from dmrinoise.compute.simd import LANES, exp_negative, load, splat, store
from dmrinoise.compute.tiles import Size, Tile

_FAR = np.float32(1e15)  # a feature that nothing matches, and whose square float32 still holds
_AT_ONCE = 4  # neighbours that share each load of the reference's features


@helper
def _distances(
    features: np.ndarray, own: int, other: int, steps: np.ndarray, distances: np.ndarray
) -> None:
    """Squared distances from the features at ``own`` to those at each step from ``other``."""
    count, length = features.shape[1:]
    for s in range(0, len(steps), _AT_ONCE):
        a, b, c, d = splat(0), splat(0), splat(0), splat(0)
        at_a, at_b = other + steps[s], other + steps[s + 1]
        at_c, at_d = other + steps[s + 2], other + steps[s + 3]
        for f in range(count):
            row = f * length
            here = load(features, own + row)
            to_a, to_b = here - load(features, at_a + row), here - load(features, at_b + row)
            to_c, to_d = here - load(features, at_c + row), here - load(features, at_d + row)
            a, b, c, d = a + to_a * to_a, b + to_b * to_b, c + to_c * to_c, d + to_d * to_d
        store(distances, s * LANES, a)
        store(distances, (s + 1) * LANES, b)
        store(distances, (s + 2) * LANES, c)
        store(distances, (s + 3) * LANES, d)


@helper
def _add_to_sums(sums: np.ndarray, at: int, weight: Any, first: Any, second: Any) -> None:
    """Add to Σw, to Σw·value (``first``) and, if it is kept, to Σw·value² (``second``)."""
    size = sums[0].size
    store(sums, at, load(sums, at) + weight)
    store(sums, at + size, load(sums, at + size) + first)
    if len(sums) > 2:
        store(sums, at + 2 * size, load(sums, at + 2 * size) + second)


@kernel
def _accumulate(
    values: np.ndarray,
    features: np.ndarray,
    inverse_h2: np.ndarray,
    prior: np.ndarray,
    vectors: np.ndarray,
    steps: np.ndarray,
    order: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Weigh each pair once and credit both ends. ``order`` ends with the zero step."""
    volumes, count, length = features.shape
    distances = np.empty((len(steps), LANES), np.float32)
    for k in range(volumes):
        for n in range(volumes):
            if prior[k, n] == 0:
                continue
            for at in vectors:
                _distances(
                    features, k * count * length + at, n * count * length + at, steps, distances
                )
                own, own_inverse_h2 = load(values, k * length + at), load(inverse_h2, at)
                weights = splat(k == n)
                first, second = weights * own, weights * own * own
                # Within one voxel, a pair of volumes is weighed only when n > k.
                for s in order[: len(order) - (n <= k)]:
                    there = at + steps[s]
                    distance = load(distances, s * LANES) * (
                        own_inverse_h2 + load(inverse_h2, there)
                    )
                    weight = exp_negative(distance * 0.5) * prior[k, n]
                    other = load(values, n * length + there)
                    weights += weight
                    first += weight * other
                    second += weight * other * other
                    _add_to_sums(sums, n * length + there, weight, weight * own, weight * own * own)
                _add_to_sums(sums, k * length + at, weights, first, second)


def weighted_sums(
    tile: Tile,
    steps: list[Size],
    values: np.ndarray,
    features: np.ndarray,
    inverse_h2: np.ndarray,
    prior: np.ndarray,
    *,
    squares: bool = False,
) -> np.ndarray:
    """A tile's part in Σw, Σw·value and, if asked, Σw·value², one after the other as channels.

    w = prior[k, n] · exp(−|difference of features|² / h²), with ``prior`` symmetric and 1 / h² the
    mean of the two voxels' ``inverse_h2``, which is zero where there is no data. ``steps`` are the
    forward ones. ``values`` (V, voxels) and ``features`` (V, F, voxels) are laid out by
    ``Tile.cut``. The features are overwritten.
    """
    features[:, 0] += np.where(inverse_h2 > 0, np.float32(0), _FAR)
    sums = np.zeros((2 + squares, *values.shape), np.float32)
    # Distances go through the steps in memory order, to share cache lines. The sums must not:
    # a load that straddles a recent store stalls.
    steps = sorted(steps, key=lambda step: (step[0], step[2], step[1]))
    order = np.append(np.argsort([step[1] for step in steps], kind="stable"), len(steps))
    offsets = np.append(tile.offsets(steps), np.zeros(_AT_ONCE - len(steps) % _AT_ONCE, np.int64))
    prior = prior.astype(np.float32)
    _accumulate(values, features, inverse_h2, prior, tile.vectors, offsets, order, sums)
    return sums.reshape(-1, values.shape[1])
