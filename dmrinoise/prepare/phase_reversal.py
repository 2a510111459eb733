"""The last use of a complex series' phase, once the noise is gone: its sign."""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan

# In σ. Between these depths below zero, an estimate goes over from noise to reversed signal. With
# less, true zeros come out too high; with more, dark voxels beside an edge stay negative.
_REVERSED_FROM, _REVERSED_SURELY = 0.05, 0.35


def turn_upright(scan: Scan, job: Job) -> None:
    """Give its size to any estimate of a complex series, in units of σ, that is clearly negative.

    Ringing reverses the phase of a dark voxel beside a bright one, which no smooth phase follows.
    Estimates near zero keep their sign, so that a true zero gets no floor.
    """

    def plane(x: int) -> None:
        doubtful = np.float32(_REVERSED_SURELY - _REVERSED_FROM)
        scan.data[x] *= 1 - 2 * ((-scan.data[x] - _REVERSED_FROM) / doubtful).clip(0, 1)

    job.map(plane, scan.planes)
