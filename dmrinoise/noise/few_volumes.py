"""σ for a series so short that its anatomy fills every principal component.

MP-PCA takes the weakest components for noise. A b0 and six directions have none to spare, so at a
good SNR it reads σ several times too high, and the filter would take anatomy away. A σ that is too
low only leaves some noise. So such a series gets a σ that errs on the low side.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from dmrinoise.core.dct import cosines
from dmrinoise.core.patches import Patches, box, gather
from dmrinoise.core.scan import Scan
from dmrinoise.errors import InputError
from dmrinoise.noise.background import has_contrast
from dmrinoise.noise.correlation import ACROSS_SLICES, TissueNoise

FEW_VOLUMES = 12  # from here up, a tensor's seven components leave enough for the noise
_ALWAYS_TOO_FEW = 3
_SIDE = 4
_MOST_PATCHES = 2000
_FINEST = 0.55  # of the highest frequency, averaged over the axes: a third of the coefficients
_FLATTEST = 0.1  # the share of the patches with the least anatomy
# σ in tissue may be this many times the air's. The shared scans have 1.7, but σ is known here to
# be overstated, and at 1.7 times the true σ the result is no better than the input.
_ABOVE_THE_AIR = 1.3
_HOPELESS = 2.5  # a reading this many times the next better one is mostly anatomy
_FEWEST_FOR_A_TENSOR = 7


def anatomy_passes_for_noise(scan: Scan, tissue: TissueNoise) -> bool:
    """Whether what PCA leaves of a short series is correlated across slices, as only anatomy is."""
    volumes = scan.data.shape[-1]
    if volumes <= _ALWAYS_TOO_FEW and has_contrast(scan.levels):
        return True
    return volumes < FEW_VOLUMES and tissue.correlation[:, 1].min() > ACROSS_SLICES


def _finest_spread(scan: Scan, tissue: np.ndarray) -> float | None:
    """The spread of the weakest component of the finest detail, in the flattest tissue."""
    patches = Patches(tissue, box(scan.valid.shape, _SIDE), stride=2)
    voxels = patches.voxels(patches.corners[:: -(-len(patches.corners) // (4 * _MOST_PATCHES))])
    voxels = voxels[(voxels >= 0).all(1)]
    edges = [side - 1 for side in patches.size if side > 1]
    frequency = reduce(np.add.outer, [np.linspace(0, 1, side) for side in patches.size]).ravel()
    finest = reduce(np.kron, map(cosines, patches.size))[frequency >= _FINEST * len(edges)]
    volumes = scan.data.shape[-1]
    if not len(voxels) or len(finest) <= volumes:
        return None
    detail = finest @ gather(scan.data, voxels)[0]
    pure_noise = np.random.default_rng(0).normal(size=(_MOST_PATCHES, len(finest), volumes))
    found, of_noise = (
        np.quantile(np.linalg.svd(each, compute_uv=False)[:, -1], _FLATTEST)
        for each in (detail, pure_noise)
    )
    return float(found / of_noise)


def cautious_sigma(scan: Scan, tissue: TissueNoise, in_air: float | None) -> float:
    """One σ for the whole scan. ``in_air`` is the air's, if there is any."""
    usual = float(np.median(tissue.spreads))
    finest = min(
        _finest_spread(scan, scan.usable if in_air is None else scan.tissue) or usual / 2, usual
    )
    if in_air is not None:
        most = in_air if finest > _HOPELESS * in_air else _ABOVE_THE_AIR * in_air
        return float(np.clip(finest, in_air, most))
    is_short = scan.data.shape[-1] < _FEWEST_FOR_A_TENSOR and has_contrast(scan.levels)
    if is_short and usual > _HOPELESS * finest:
        raise InputError(
            f"{scan.data.shape[-1]} volumes are too few to tell its noise from its anatomy, and it "
            "has no background noise. Give the noise level with --sigma, or a longer series."
        )
    # The more anatomy was lost on the way to the finest detail, the more is still in it.
    return finest * (finest / usual) ** 0.5
