"""The local Wiener filter: each patch on its own, in the pilot's principal components there."""

from __future__ import annotations

import numpy as np

from dmrinoise.core.components import global_components
from dmrinoise.core.eigen import principal_axes
from dmrinoise.core.job import Job
from dmrinoise.core.patches import Filtered, Patches, box, gather
from dmrinoise.core.scan import Scan
from dmrinoise.core.simd import LANES
from dmrinoise.core.wiener import PatchTransform, PowerModel, filter_patches
from dmrinoise.noise.correlation import axis_covariances

_SIDE = 4  # voxels: enough for the patch's components, few enough for them to be local
# Voxels between patches. The wider stride takes a third of the time and costs 0.1 dB, none of which
# is left once the groups have been filtered (benchmarks/accuracy.py).
_STRIDE_IF_LAST, _STRIDE = 2, 3
_POWER = PowerModel(own=0.4, pooled=0.25, cap=20.0)  # set with the groups' model
_LEAST_POWER = 0.1  # in σ², of a component over a whole patch: its gains add up to no more


def _local_axes(pilots: np.ndarray) -> np.ndarray:
    """Each patch's components (B, rank, columns) that can have a gain, in whole SIMD vectors."""
    values, axes = principal_axes(pilots, noise=1)
    rank = max(int((values.max(0) > _LEAST_POWER).sum()), 1)
    rank += -rank % LANES
    if rank > axes.shape[1]:
        return np.pad(axes, [(0, 0), (0, rank - axes.shape[1]), (0, 0)])
    return axes[:, :rank]


def filter_locally(
    scan: Scan, estimate: np.ndarray, columns: int, correlation: np.ndarray, job: Job, *, last: bool
) -> None:
    """Replace ``estimate`` by the Wiener estimate that it steers, in the first ``columns``.

    A patch's mean has no local components, and is filtered in those of the whole image.
    ``last`` says that no other filter follows.
    """
    stride = _STRIDE_IF_LAST if last else _STRIDE
    patches = Patches(scan.valid, box(scan.valid.shape, _SIDE), stride)
    transform = PatchTransform.of(axis_covariances(correlation, patches.size))
    variance_of_mean = transform.variance[0] / len(transform.variance)
    common = global_components(estimate, scan.valid, columns, job)

    def filtered(voxels: np.ndarray) -> Filtered:
        blocks, means = gather(scan.data, voxels, columns)
        pilots, pilot_means = gather(estimate, voxels, columns)
        axes = _local_axes(pilots)
        scores, pilot_scores = (each @ axes.transpose(0, 2, 1) for each in (blocks, pilots))
        noise_kept = filter_patches(scores, pilot_scores, transform, _POWER)
        power = (pilot_means[:, 0] @ common) ** 2
        gain = power / (power + variance_of_mean)
        means[:, 0] = gain * (means[:, 0] @ common) @ common.T
        weights = (voxels >= 0).mean(1) / (1 + noise_kept + (gain**2).sum(1))
        return Filtered(scores @ axes, means, weights)

    def write_plane(x: int, plane: np.ndarray) -> None:
        estimate[x, ..., :columns] = plane

    patches.overlap_add(filtered, columns, write_plane, job, "Filtering patches")
