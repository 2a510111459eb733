"""The default method, step by step. docs/methods.md describes the steps in the same words.

``lowrank`` is ``xqnlm`` without step 4. Everything here is in units of σ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrinoise.core.components import Subspace
from dmrinoise.core.job import Job
from dmrinoise.core.scan import Scan
from dmrinoise.methods.steps.detail import keep_detail
from dmrinoise.methods.steps.groups import Matching, filter_groups
from dmrinoise.methods.steps.local import filter_locally
from dmrinoise.methods.steps.slice_levels import SliceLevels
from dmrinoise.noise.model import Noise
from dmrinoise.noise.transform import first_estimate, remove_floor


def denoise_in_steps(
    scan: Scan,
    noise: Noise,
    job: Job,
    *,
    detail: float,
    match: Callable[[np.ndarray], Matching] | None = None,
) -> np.ndarray:
    """The denoised scan, in a new array. The scan itself is left with Gaussian noise and no floor.

    ``match`` says, from an estimate of the signal, which patches are alike.
    """
    # 1. Make a first estimate by local PCA.
    estimate = first_estimate(scan, noise, job)

    # 2. Remove the noise floor.
    remove_floor(scan, estimate, noise, job)
    slice_levels = SliceLevels(scan, scan.data, noise.correlation, job)
    components = Subspace(scan.data, scan.valid, scan.scheme, job)

    # 3. Filter each patch.
    with components.holding(scan.data, estimate):
        filter_locally(scan, estimate, components.columns, noise.correlation, job, last=not match)

    # 4. Filter groups of similar patches.
    if match:
        matching = match(estimate)
        with components.holding(scan.data, estimate):
            filter_groups(scan, estimate, components.columns, matching, noise.correlation, job)
        del matching

    # 5. Keep each slice's level.
    slice_levels.impose(estimate, share=detail)

    # 6. Keep each voxel's detail.
    keep_detail(scan, estimate, noise, detail, job)
    return estimate
