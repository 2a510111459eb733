"""Local PCA with the optimal shrinker of Gavish and Donoho: the first estimate of the signal."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from dmrinoise.compute.eigen import principal_axes
from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Block, Filtered, Patches, average_blocks, box, gather
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.default.components import Estimate, Subspace
from dmrinoise.noise.correlation import independent_share

# Patches of 5³ voxels, as in MP-PCA (Veraart et al. 2016). Larger ones tell weak components from
# noise better, but mix more kinds of tissue.
_SIDE = 5
# Voxels between patches. The wider stride takes under half the time, which counts in a large image.
# It costs 0.02 dB on real brains, and up to 0.3 dB on flat phantoms.
_STRIDE, _WIDER_STRIDE, _LARGE_IMAGE = 3, 4, 600_000
_BLOCK = (4, 8, 8)  # patches to a task: some 15 ms of work


def optimal_gain(values: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The factor on each component that minimises the squared error.

    ``values`` are eigenvalues of the sample covariance at unit noise; ``ratio`` is columns / rows.
    A component below the Marchenko-Pastur edge, the most that noise alone gives, is dropped.
    """
    noise_edge = (1 + np.sqrt(ratio)) ** 2
    above = np.maximum(values, noise_edge)
    gain = np.sqrt(np.maximum((1 - (ratio + 1) / above) ** 2 - 4 * ratio / above**2, 0))
    return np.where(values < above, 0, gain)


def shrink(
    scan: Scan, evened: Callable[[np.ndarray], np.ndarray], correlation: np.ndarray, job: Job
) -> Estimate:
    """An estimate of the noise-free ``evened(scan.data)``.

    ``evened`` gives any part of the scan roughly Gaussian noise of unit variance.
    """
    valid = scan.valid
    subspace = Subspace(lambda planes: evened(scan.data[planes]), valid, scan.scheme, job)
    stride = _WIDER_STRIDE if valid.size > _LARGE_IMAGE else _STRIDE
    patches = Patches(valid, box(valid.shape, _SIDE), stride)
    columns, independent = subspace.columns, independent_share(correlation, patches.size)
    estimate = Estimate(subspace, valid)

    def filtered(series: np.ndarray, voxels: np.ndarray) -> Filtered:
        blocks, means = gather(series, voxels)
        # Taking out the patch's mean costs one row.
        rows = np.maximum((voxels >= 0).sum(1, keepdims=True) - 1, 1)
        values, axes = principal_axes(blocks, noise=voxels.shape[1])
        gain = optimal_gain(values / rows, columns / (rows * independent)).astype(np.float32)
        rank = max(np.count_nonzero(gain, axis=1).max(), 1)
        scores = blocks @ axes[:, :rank].transpose(0, 2, 1)
        np.matmul(scores, axes[:, :rank] * gain[:, :rank, None], out=blocks)
        # Where patches overlap, one that keeps less noise counts for more.
        return Filtered(blocks, means, rows[:, 0] / (1 + gain.sum(1)))

    def sums_of(block: Block) -> np.ndarray:
        series = subspace.project(np.ascontiguousarray(evened(scan.data[block.region])))
        return block.add_up(partial(filtered, series), valid, columns)

    blocks, write_plane = patches.blocks(_BLOCK), estimate.scores.__setitem__
    average_blocks(blocks, sums_of, valid.shape, write_plane, job, "Estimating the signal")
    return estimate
