"""Both Wiener filters work block by block, each block in its own principal components.

A part of the brain holds far fewer kinds of signal than the whole, so sixteen components, one SIMD
vector, will do. With all of them the filters are slower and no more accurate.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrinoise.core.components import Estimate
from dmrinoise.core.job import Job
from dmrinoise.core.patches import Block, average_blocks
from dmrinoise.core.scan import Scan
from dmrinoise.core.simd import LANES

# Takes a block, its data and its pilot (voxels, LANES). Gives sums (voxels, LANES + 1).
BlockFilter = Callable[[Block, np.ndarray, np.ndarray], np.ndarray]

# Axes are ordered by how much the pilot varies along them from voxel to voxel, since that is what
# the filters work on. The pilot's level counts for this much, so that it has an axis too.
_WEIGHT_OF_LEVEL = 0.15
# Outside the filtered components, this much of a voxel's power in each (in σ²) is halved: mostly,
# it is noise that the pilot let through. What stands out, such as an artefact, stays.
_NOISE_IN_PILOT = 0.04


def _regional_axes(pilot: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """(columns, LANES): the leading components of a box of the pilot; zeros if it has no more."""
    rows = pilot[valid].astype(np.float64)
    moments = _WEIGHT_OF_LEVEL * rows.T @ rows
    for axis in range(3):
        steps = np.diff(pilot, axis=axis)[~np.diff(valid, axis=axis)]
        moments += steps.T @ steps / 6  # for white noise, the three axes add up to its moments
    axes = np.zeros((len(moments), LANES), np.float32)
    axes[:, : len(moments)] = np.linalg.eigh(moments)[1][:, ::-1][:, :LANES]
    return axes


def filter_blocks(
    scan: Scan,
    estimate: Estimate,
    blocks: list[Block],
    filter_block: BlockFilter,
    job: Job,
    stage: str,
) -> None:
    """Improve the estimate, which is the filter's pilot, wherever the blocks' patches lie."""
    subspace = estimate.subspace
    doubt = _NOISE_IN_PILOT * max(subspace.columns - LANES, 1)

    def sums_of(block: Block) -> np.ndarray:
        """The weighted changes to the estimate, and the weights."""
        scores, valid = estimate.scores[block.region], scan.valid[block.region]
        axes = _regional_axes(scores[block.core], valid[block.core])
        scores = scores.reshape(-1, subspace.columns)
        data = subspace.project(scan.data[block.region], axes).reshape(len(scores), -1)
        pilot = scores @ axes
        sums = filter_block(block, data, pilot)
        weights = sums[:, -1:]
        rest = scores - pilot @ axes.T
        lost = doubt / (doubt + np.einsum("ij,ij->i", rest, rest)[:, None])
        change = (sums[:, :-1] - weights * pilot) @ axes.T - weights * lost * rest
        return np.hstack([change, weights])

    def write_plane(x: int, change: np.ndarray) -> None:
        estimate.scores[x] += change

    average_blocks(blocks, sums_of, scan.valid.shape, write_plane, job, stage)
