"""σ for a series so short that its anatomy fills every principal component.

MP-PCA takes the weakest components for noise. A b0 and six directions have none to spare, so at a
good SNR it reads σ several times too high, and the filter would take anatomy away. A σ that is too
low only leaves some noise. So such a series gets a σ that errs on the low side.

Two things give it away. Anatomy is correlated across slices, and noise is not. And in isotropic
voxels, such as fluid, the directions of a shell are repeats, which can scatter no less than noise.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy import special

from dmrinoise.core.dct import cosines
from dmrinoise.core.patches import Patches, box, gather
from dmrinoise.core.samples import rows_at
from dmrinoise.core.scan import Scan
from dmrinoise.core.smoothing import blur
from dmrinoise.errors import InputError
from dmrinoise.noise.background import has_contrast
from dmrinoise.noise.chi import variance_at_mean
from dmrinoise.noise.correlation import ACROSS_SLICES, TissueNoise

FEW_VOLUMES = 12  # from here up, a tensor's seven components leave enough for the noise
# From here up, so do the fifteen of sharp fibres at a high SNR, which look like noise in space.
ENOUGH_FOR_FIBRES = 20
_ALWAYS_TOO_FEW = 3  # volumes, unless they are repeats
_SIDE = 4  # voxels; a larger patch is seldom flat, and a smaller has too few fine coefficients
_MOST_PATCHES = 2000  # more only take longer
_FINEST = 0.55  # of the highest frequency, averaged over the axes: a third of the coefficients
_FLATTEST = 0.1  # the share of the patches that is read; more hold more anatomy, fewer scatter
# σ in tissue may be so many times the air's. Real scans have 2 and more, but σ is known here to
# be overstated, and at 1.7 times the true σ the result is no better than the input.
_ABOVE_THE_AIR = 1.3
# The most of the anatomy's power that reaches the finest detail: the first over the volumes'
# number squared, and at least the second. That covers a real brain and the rough head of
# tests/noise/test_few_volumes.py. Less can make a result worse than its input; more leaves noise.
_ANATOMY_IN_FINEST = 2.0, 0.08
# Where all of the finest spread may be anatomy, it is scaled by this power of its share of the
# usual one. At 1, a result at SNR 500 is worse than its input.
_CAUTION = 1.5
_SHARE_WITHOUT_PATCHES = 0.35  # of the usual spread, in an image too small to show its detail
_FEWEST_FOR_A_TENSOR = 7
_QUIETEST_SHARE, _FEWEST_QUIET = 0.02, 100  # of the voxels. More would take in anisotropic ones
_FEWEST_REPEATS = 4  # two to choose the quietest voxels by, and two to read them in
# Their spread over the one that σ predicts. The real test scans have 0.8 and more.
_TOO_QUIET = 2 / 3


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


def _without_anatomy(usual: float, finest: float, volumes: int) -> float:
    """σ from usual² = σ² + anatomy² and finest² = σ² + share · anatomy²; 0 if none is left."""
    share = max(_ANATOMY_IN_FINEST[0] / volumes**2, _ANATOMY_IN_FINEST[1])
    return max((finest**2 - share * usual**2) / (1 - share), 0) ** 0.5


def cautious_sigma(scan: Scan, tissue: TissueNoise, in_air: float | None) -> float:
    """One σ for the whole scan. ``in_air`` is the air's, if there is any."""
    usual, volumes = float(np.median(tissue.spreads)), scan.data.shape[-1]
    finest = _finest_spread(scan, scan.usable if in_air is None else scan.tissue)
    if finest is None:
        return in_air or _SHARE_WITHOUT_PATCHES * usual
    finest = min(finest, usual)
    sigma = _without_anatomy(usual, finest, volumes)
    if in_air is not None:
        return float(np.clip(sigma, in_air, _ABOVE_THE_AIR * in_air))
    if not sigma and volumes < _FEWEST_FOR_A_TENSOR and has_contrast(scan.levels):
        raise InputError(
            f"{volumes} volumes are too few to tell its noise from its anatomy, and it has no "
            "background noise. Give the noise level with --sigma, or a longer series."
        )
    return max(sigma, finest * (finest / usual) ** _CAUTION)


def lower_sigma_shown(scan: Scan, sigma: np.ndarray, coils: float) -> float | None:
    """The spread of a shell's directions in the quietest tissue, if it is too low for this map."""
    shell = max((band.volumes for band in scan.bands), key=len)
    is_at_risk = len(scan.levels) < ENOUGH_FOR_FIBRES and has_contrast(scan.levels)
    if not is_at_risk or len(shell) < _FEWEST_REPEATS:
        return None
    brightest = scan.data[..., scan.levels.argmax()]
    subject = scan.complete & (brightest > scan.levels.max() / 2)
    if subject.sum() < _FEWEST_QUIET:
        return None
    # Choosing and reading in the same volumes would find noise that is low by chance.
    variance = (scan.data[subject][:, shell[::2]] / sigma[subject, None]).var(1)
    logs = np.zeros(subject.shape, np.float32)
    logs[subject] = np.log(variance.clip(1e-4))
    nearby = blur(logs, 0.7)[subject] / blur(subject.astype(np.float32), 0.7)[subject]
    count = max(int(_QUIETEST_SHARE * len(nearby)), _FEWEST_QUIET)
    quietest = np.flatnonzero(subject)[np.argsort(nearby, kind="stable")[:count]]
    rows, there = rows_at(scan.data, quietest)[:, shell[1::2]], sigma.take(quietest)
    predicted = np.mean(there**2 * variance_at_mean(rows.mean(1) / there, coils))
    # The median ignores those that hold some anatomy after all.
    found = np.median(rows.var(1)) * rows.shape[1] / special.chdtri(rows.shape[1] - 1, 0.5)
    return float(found**0.5) if 0 < found < _TOO_QUIET**2 * predicted else None
