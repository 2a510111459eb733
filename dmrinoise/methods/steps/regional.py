"""Both Wiener filters work block by block, each block in its own principal components.

A part of the brain holds far fewer kinds of signal than the whole, so few components will do.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrinoise.core.components import Estimate
from dmrinoise.core.job import Job
from dmrinoise.core.patches import Block, average_blocks
from dmrinoise.core.scan import Scan

# Takes a block, its data and its pilot (voxels, components). Gives sums (voxels, components + 1).
BlockFilter = Callable[[Block, np.ndarray, np.ndarray], np.ndarray]


def _regional_axes(pilot: np.ndarray, least_power: float, multiple: int) -> np.ndarray:
    """(columns, components): those of the pilot's rows that have this mean power, in σ².

    Their number is made up to a ``multiple``, with zeros if there are no more.
    """
    rows = pilot[pilot[:, 0] != 0].astype(np.float64)
    powers, axes = np.linalg.eigh(rows.T @ rows)
    count = max(int((powers > least_power * len(rows)).sum()), 1)
    chosen = np.zeros((len(axes), count + -count % multiple), np.float32)
    chosen[:, : len(axes)] = axes[:, ::-1][:, : chosen.shape[1]]
    return chosen


def filter_blocks(
    scan: Scan,
    estimate: Estimate,
    blocks: list[Block],
    filter_block: BlockFilter,
    job: Job,
    stage: str,
    *,
    least_power: float,
    multiple: int = 1,
) -> None:
    """Improve the estimate, which is the filter's pilot, wherever the blocks' patches lie.

    In a block, components with less than ``least_power`` keep the value that the pilot has.
    """
    subspace = estimate.subspace

    def sums_of(block: Block) -> np.ndarray:
        """The weighted changes to the estimate, and the weights."""
        scores = estimate.scores[block.region].reshape(-1, subspace.columns)
        axes = _regional_axes(scores, least_power, multiple)
        data = subspace.project(scan.data[block.region], axes).reshape(len(scores), -1)
        pilot = scores @ axes
        sums = filter_block(block, data, pilot)
        sums[:, :-1] -= sums[:, -1:] * pilot
        back = np.zeros((sums.shape[1], subspace.columns + 1), np.float32)
        back[:-1, :-1], back[-1, -1] = axes.T, 1
        return sums @ back

    def write_plane(x: int, change: np.ndarray) -> None:
        estimate.scores[x] += change

    average_blocks(blocks, sums_of, scan.valid.shape, write_plane, job, stage)
