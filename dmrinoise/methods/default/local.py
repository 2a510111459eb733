"""The local Wiener filter: each patch on its own, in the pilot's principal components there."""

from __future__ import annotations

from functools import partial

import numpy as np

from dmrinoise.compute.dct import PatchTransform
from dmrinoise.compute.eigen import principal_axes
from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Block, Filtered, Patches, box, gather
from dmrinoise.compute.simd import LANES
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.default.components import Estimate
from dmrinoise.methods.default.regional import filter_blocks
from dmrinoise.methods.default.wiener import PowerModel, filter_patches
from dmrinoise.noise.correlation import axis_covariances

_SIDE = 4  # voxels: enough for the patch's components, few enough for them to be local
# Voxels between patches. The wider stride takes a third of the time and costs 0.1 dB, none of which
# is left once the groups have been filtered (benchmarks/accuracy.py).
_STRIDE_IF_LAST, _STRIDE = 2, 3
# The prior is negative because the first estimate has kept some of the data's own noise, which is
# taken back this way. A mere pilot for the groups is left more faint texture, with its noise: they
# can remove the noise, but not bring back the texture. Both are set with the groups' model.
_POWER_IF_KEPT = PowerModel(own=0.4, sure=4.0, pooled=0.21, cap=20.0, prior=-0.1)
_POWER_OF_PILOT = _POWER_IF_KEPT._replace(own=0.5, pooled=0.6, cap=6.0)
_BLOCK = (6, 6, 6)  # patches along each edge of a block, which has its own components


def filter_locally(
    scan: Scan,
    estimate: Estimate,
    correlation: np.ndarray,
    job: Job,
    *,
    last: bool,
    kept: float = 1.0,
) -> None:
    """Replace the estimate by the Wiener estimate that it steers.

    A patch's mean has no local components, and is filtered in those of its block.
    ``last`` says that no other filter follows. If one does, the result is still ``kept`` in part,
    from 0 to 1, and not only its pilot.
    """
    stride, kept = (_STRIDE_IF_LAST, 1.0) if last else (_STRIDE, kept)
    power = PowerModel(*np.dot([kept, 1 - kept], [_POWER_IF_KEPT, _POWER_OF_PILOT]).tolist())
    patches = Patches(estimate.has_signal, box(scan.valid.shape, _SIDE), stride)
    transform = PatchTransform.of(axis_covariances(correlation, patches.size))
    variance_of_mean = transform.variance[0] / len(transform.variance)
    is_tiny = len(transform.variance) < LANES  # its patches have fewer voxels than components

    def filtered(data: np.ndarray, pilot: np.ndarray, voxels: np.ndarray) -> Filtered:
        blocks, means = gather(data, voxels)
        pilots, pilot_means = gather(pilot, voxels)
        axes = principal_axes(pilots, noise=1)[1]
        axes = np.pad(axes, [(0, 0), (0, LANES - axes.shape[1]), (0, 0)]) if is_tiny else axes
        scores, pilot_scores = (each @ axes.transpose(0, 2, 1) for each in (blocks, pilots))
        noise_kept = filter_patches(scores, pilot_scores, transform, power)
        gain = pilot_means**2 / (pilot_means**2 + variance_of_mean)
        weights = (voxels >= 0).mean(1) / (1 + noise_kept + (gain**2).sum((1, 2)))
        return Filtered(np.matmul(scores, axes, out=blocks), gain * means, weights)

    def filter_block(block: Block, data: np.ndarray, pilot: np.ndarray) -> np.ndarray:
        return block.add_up(partial(filtered, data, pilot), scan.valid, LANES)

    filter_blocks(scan, estimate, patches.blocks(_BLOCK), filter_block, job, "Filtering patches")
