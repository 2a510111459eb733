"""The default method, step by step. docs/methods.md describes the steps in the same words.

``lowrank`` is ``xqnlm`` without step 4. Everything here is in units of σ.
"""

from __future__ import annotations

from collections.abc import Callable

from dmrinoise.core.components import Estimate
from dmrinoise.core.job import Job
from dmrinoise.core.scan import Scan
from dmrinoise.methods.steps.detail import OwnDetail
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
    match: Callable[[Estimate], Matching] | None = None,
) -> None:
    """Denoise the scan in place.

    ``match`` says, from an estimate of the signal, which patches are alike.
    """
    # 1. Make a first estimate by local PCA.
    estimate = first_estimate(scan, noise, job)

    # 2. Remove the noise floor.
    remove_floor(scan, estimate, noise, job)

    # 3. Filter each patch.
    filter_locally(scan, estimate, noise.correlation, job, last=not match)

    # 4. Filter groups of similar patches.
    if match:
        filter_groups(scan, estimate, match(estimate), noise.correlation, job)

    # The estimate takes the scan's place. What the last two steps need of the scan is noted first.
    slice_levels = SliceLevels(scan, scan.data, noise.correlation, job)
    own_detail = OwnDetail(scan, estimate, noise, detail)
    own_detail.swap_in(estimate, job)

    # 5. Keep each slice's level.
    slice_levels.impose(scan.data, share=detail)

    # 6. Keep each voxel's detail.
    own_detail.impose(job)
