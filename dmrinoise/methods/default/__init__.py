"""The default method, step by step. docs/methods.md describes the steps in the same words.

``lowrank`` is ``xqnlm`` without step 4. Everything here is in units of σ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.default.components import Estimate
from dmrinoise.methods.default.detail import (
    Basis,
    keep_anisotropy,
    keep_means,
    limit_on_groups,
    swap_in,
)
from dmrinoise.methods.default.floor_removal import first_estimate, remove_floor
from dmrinoise.methods.default.groups import Matching, filter_groups
from dmrinoise.methods.default.local import filter_locally
from dmrinoise.methods.default.slice_levels import SliceLevels
from dmrinoise.noise.model import Noise

_GHOSTS = 0.1  # of the tissue's brightness; at an SNR below 12 even the floor is brighter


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
    filter_locally(scan, estimate, noise.correlation, job, last=not match, kept=detail)

    # Ghosts can fill a third of an image. They are worth one filter, and no more.
    faintest = _GHOSTS * scan.brightness[scan.bright].mean()
    estimate.has_signal &= scan.subject | (scan.brightness > faintest)

    # 4. Filter groups of similar patches.
    basis = Basis.of(scan, estimate, noise)
    if match:
        limit = limit_on_groups(scan, estimate, basis, detail, job) if detail else None
        filter_groups(scan, estimate, match(estimate), noise.correlation, job, limit)

    # The estimate takes the scan's place. What the last two steps need of the scan is noted first.
    slice_levels = SliceLevels(scan, scan.data, noise.correlation, job)
    mixtures = np.hstack([basis.means, basis.harmonics])[:, : None if detail else 0]
    own = swap_in(scan.data, estimate, mixtures, job)

    # 5. Keep each slice's level.
    slice_levels.impose(scan.data, share=detail)

    # 6. Keep what stands out locally.
    if detail:
        own_means, own_harmonics = np.split(own, [len(scan.bands)], axis=-1)
        keep_anisotropy(scan, own_harmonics, basis, estimate.has_signal, detail, job)
        keep_means(scan, own_means, basis, estimate.has_signal, detail, job)
