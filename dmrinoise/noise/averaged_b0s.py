"""b0 volumes that the scanner has averaged, in a scan without air to show it.

A b0's anatomy is its own, so no other volume can tell its noise from its texture. But the finest
detail of its flattest patches is an upper bound on its noise, and that is enough to find a b0 that
is quieter than the weighted volumes. Filtered as if it were as noisy, it would lose detail.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from dmrinoise.core.dct import cosines
from dmrinoise.core.patches import Patches, box, gather
from dmrinoise.core.scan import Scan

_SIDE, _MOST_PATCHES, _FEWEST_PATCHES = 4, 1000, 200
_MOST_VOLUMES = 8  # of either kind; more only cost time
_FINEST = 0.6  # of the highest frequency, on average over the axes
_FLATTEST = 0.1  # of the patches
# Plain b0s of the real test scans read 1.0 or more, and one of two averages has 0.71 of the noise.
_QUIET = 0.75
_QUIETEST = 0.25  # sixteen averages


def scale_of_b0s(scan: Scan, scales: np.ndarray) -> np.ndarray:
    """(V,) further factors on the volumes' relative σ, ``scales``: below 1 for averaged b0s."""
    factors = np.ones(len(scales))
    if scan.scheme is None or scan.scheme.is_b0.all() or not scan.scheme.is_b0.any():
        return factors
    is_b0 = scan.scheme.is_b0
    patches = Patches(scan.tissue, box(scan.valid.shape, _SIDE), stride=3)
    voxels = patches.voxels(patches.corners[:: len(patches.corners) // (2 * _MOST_PATCHES) + 1])
    voxels = voxels[(voxels >= 0).all(1)][:: len(voxels) // _MOST_PATCHES + 1]
    if len(voxels) < _FEWEST_PATCHES:
        return factors
    frequency = reduce(np.add.outer, [np.linspace(0, 1, side) for side in patches.size]).ravel()
    is_fine = frequency > _FINEST * frequency.max()
    blocks = gather(scan.data, voxels)[0]

    def powers(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each patch's finest detail and of the rest, in the brightest of these volumes."""
        volumes = np.argsort(-(scan.levels / scales) * chosen)[: min(chosen.sum(), _MOST_VOLUMES)]
        spectra = reduce(np.kron, map(cosines, patches.size)) @ (
            blocks[..., volumes] / scales[volumes]
        )
        return (spectra[:, is_fine] ** 2).mean((1, 2)), (spectra[:, ~is_fine] ** 2).mean((1, 2))

    # Patches are chosen by other frequencies than they are measured in, or chance would bias them.
    (fine_b0, coarse_b0), (fine, coarse) = powers(is_b0), powers(~is_b0)
    flat = coarse_b0 + coarse <= np.quantile(coarse_b0 + coarse, _FLATTEST)
    ratio = np.sqrt(np.median(fine_b0[flat] / np.maximum(fine[flat], 1e-300)))
    if 0 < ratio < _QUIET:
        factors[is_b0] = max(round(ratio, 2), _QUIETEST)
    return factors
