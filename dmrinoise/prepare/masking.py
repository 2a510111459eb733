"""The part of a scan that must be filtered, if only the voxels of a mask are wanted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan

# Voxels around the mask, so that those at its edge have neighbours. A wider margin brings them
# closer to the unmasked result, and saves less time (benchmarks/mask.py).
_MARGIN = 3
_FEWEST_BRIGHT = 4000  # voxels of tissue; the guard and the methods measure on samples this large
_WORTH_LEAVING_OUT = 0.3  # of the voxels. For fewer, it is better to give the unmasked result


def _grown(region: np.ndarray) -> np.ndarray:
    """The region and every voxel that touches it, even by a corner."""
    grown = region.copy()
    for axis in range(3):
        along, before = np.moveaxis(grown, axis, 0), np.moveaxis(grown.copy(), axis, 0)
        along[1:] |= before[:-1]
        along[:-1] |= before[1:]
    return grown


def around_mask(scan: Scan, mask: np.ndarray, job: Job) -> Scan:
    """The scan with only the voxels in and near the mask. It takes over the scan's memory."""
    region, enough = mask, min(_FEWEST_BRIGHT, int(scan.bright.sum()))
    for step in range(max(mask.shape) + _MARGIN):
        if step >= _MARGIN and np.count_nonzero(region & scan.bright) >= enough:
            break
        region = _grown(region)
    left_out = scan.valid & ~region
    if not region.any() or left_out.sum() < _WORTH_LEAVING_OUT * scan.valid.sum():
        return scan

    def clear(x: int) -> None:
        scan.data[x][left_out[x]] = 0

    job.map(clear, range(len(scan.data)))
    part = replace(scan, valid=scan.valid & region, complete=scan.complete & region)
    # What counts as tissue, and which volumes are alike, must not depend on the mask.
    part.bright, part.tissue = scan.bright & region, scan.tissue & region
    part.subject = scan.subject & region
    part.levels, part.bands = scan.levels, scan.bands
    return part
