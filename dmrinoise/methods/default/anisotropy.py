"""The anisotropy that the filters took from a voxel, as far as it stands out among its neighbours.

A filter shrinks anisotropy, the more the noisier the scan. So FA would fall with the SNR, and thin
tracts would fade. Both are mended in the harmonics of order 2, of all shells together.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.simd import LANES, load, maximum, splat, sqrt, store
from dmrinoise.compute.tiles import Tile, forward_steps, steps_within
from dmrinoise.noise.correlation import LAGS

# What was removed comes back where neighbours share it. Each constant trades the gain against a
# real repeat for thin tracts and FA (benchmarks/harm.py, benchmarks/models.py).
REACH = 2  # Along a line: this many voxels either way, in each of 13 directions,
_LINE_THRESHOLD = 1.6  # if their mean has this many times the power of noise.
_NEIGHBOURS_SHARE = 0.3  # Elsewhere: this share of the mean over the 3³ voxels around it.
# The filtered anisotropy is also scaled up to the power that the data have nearby, less the noise.
# That adds no noise of its own. A power below this, in σ², has no direction worth scaling.
_FAINTEST_POWER = 0.5


def _line_variances(steps: list[tuple[int, ...]], correlation: np.ndarray) -> np.ndarray:
    """The variance of the sum of unit noise along a line in each of these directions."""
    places = np.arange(2 * REACH + 1)
    apart = np.abs(places[:, None] - places)
    padded = np.pad(correlation, [(0, 0), (0, max(2 * REACH + 1 - LAGS, 0))])
    sums = [np.prod([padded[a, apart * abs(s)] for a, s in enumerate(step)], 0) for step in steps]
    return np.array([max(each.sum(), 1) for each in sums], np.float32)


@kernel
def _changes(
    removed: np.ndarray,
    filtered: np.ndarray,
    powers: np.ndarray,
    vectors: np.ndarray,
    lines: np.ndarray,
    line_variances: np.ndarray,
    around: np.ndarray,
    around_weights: np.ndarray,
    constants: np.ndarray,
    result: np.ndarray,
) -> None:
    """``removed``, ``filtered`` and ``result`` are (harmonics, voxels). ``powers`` (2, voxels) is
    the power that was lost, and that which is left. ``lines`` and ``around`` are flat offsets."""
    count, length = removed.shape
    along, chosen = np.empty(count * LANES, np.float32), np.empty(count * LANES, np.float32)
    for at in vectors:
        for c in range(0, count * LANES, LANES):
            store(chosen, c, 0)
        all_weights, all_gains = splat(1e-9), splat(0)
        for d in range(len(lines)):
            power = splat(1e-9)
            for c in range(count):
                total = splat(0)
                for k in range(2 * REACH + 1):
                    total += load(removed, c * length + at + lines[d, k])
                store(along, c * LANES, total)
                power += total * total
            power /= np.float32(count) * line_variances[d]
            # The strongest direction all but wins, yet the choice changes smoothly with the data.
            squared = 1 / (1 / (power * power) + 1e-9)
            weight = squared * squared
            gain = weight * maximum(1 - constants[0] / power, splat(0))
            all_weights, all_gains = all_weights + weight, all_gains + gain
            for c in range(0, count * LANES, LANES):
                store(chosen, c, load(chosen, c) + gain * load(along, c) / (2 * REACH + 1))
        lost, left = splat(0), splat(1e-9)
        for k in range(len(around)):
            lost += load(powers, at + around[k]) * around_weights[k]
            left += load(powers, length + at + around[k]) * around_weights[k]
        growth = sqrt(1 + maximum(lost, splat(0)) / left) - 1
        shared = constants[1] * (1 - all_gains / all_weights)
        for c in range(count):
            here, common = c * length + at, splat(0)
            for k in range(len(around)):
                common += load(removed, here + around[k]) * around_weights[k]
            line = load(chosen, c * LANES) / all_weights
            store(result, here, line + shared * common + growth * load(filtered, here))


class Neighbours:
    """The lines and the box around a voxel, in an image that may be too thin for some of them."""

    def __init__(self, shape: tuple[int, ...], correlation: np.ndarray) -> None:
        self._directions = forward_steps(1, tuple(n if n > REACH else 1 for n in shape))
        self._variances = _line_variances(self._directions, correlation)
        self._around = steps_within(1, shape)
        weights = 0.5 ** np.abs(self._around).sum(1)
        self._weights = (weights / weights.sum()).astype(np.float32)

    def changes(
        self, tile: Tile, own: np.ndarray, filtered: np.ndarray, present: np.ndarray
    ) -> np.ndarray:
        """What to add to a tile's ``filtered`` harmonics (count, voxels), given their ``own``."""
        left = np.einsum("cv,cv->v", filtered, filtered)
        lost = np.einsum("cv,cv->v", own, own) - len(own) - left
        powers = np.array([lost, left + _FAINTEST_POWER], np.float32) * present
        lines = tile.offsets(self._directions)[:, None] * np.arange(-REACH, REACH + 1)
        neighbours = lines, self._variances, tile.offsets(self._around), self._weights
        constants = np.array([_LINE_THRESHOLD, _NEIGHBOURS_SHARE], np.float32)
        result = np.zeros_like(own)
        _changes(own - filtered, filtered, powers, tile.vectors, *neighbours, constants, result)
        return result
