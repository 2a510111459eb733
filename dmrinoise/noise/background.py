"""Finding the air around the subject, and PIESNO's estimate of σ from it."""

from __future__ import annotations

import numpy as np
from scipy import special

from dmrinoise.core.jit import kernel
from dmrinoise.core.job import Job
from dmrinoise.core.samples import sample_voxels
from dmrinoise.core.scan import Scan
from dmrinoise.core.smoothing import blur
from dmrinoise.noise.chi import noise_floor

_LEAST_SHARE = 0.03  # of the voxels, and at least so many, or it is a dark tissue and not the air
_FEWEST_VOXELS = 100  # with 20 volumes they give σ to about 1%
_PIESNO_ALPHA = 0.01  # Koay et al. 2009
# Between the brightest and the darkest volume. The directions of one shell differ by less in a
# brain, and b = 0 and 500 by more.
_CONTRAST = 1.3
# The score is a unit Gaussian in pure noise. Blurred, it has a spread of 0.15; tissue with the
# faintest contrast is above this.
_HIGHEST_SCORE = 0.4
# Of the tissue's level: how air is told when all volumes look alike. More would find the air of
# noisier scans, and take dark tissue for it.
_DARKNESS = 0.1
_WHOLE = 0.99  # of a voxel's blurred surroundings hold data, unless it lies next to a gap
_BELOW_TISSUE = 0.9  # of bright tissue's level; what is brighter is no air, whatever its score


def has_contrast(levels: np.ndarray) -> bool:
    """Whether tissue is clearly brighter in some volumes than in others."""
    return bool(levels.max() > _CONTRAST * levels.min() > 0)


@kernel
def _scores(rows: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Each voxel's samples along the unit vector ``contrast``, over their standard deviation."""
    scores, volumes = np.zeros(len(rows), np.float32), rows.shape[1]
    for i in range(len(rows)):
        row, along, total, squares = rows[i], 0.0, 0.0, 0.0
        for v in range(volumes):
            value = np.float64(row[v])
            along, total, squares = along + value * contrast[v], total + value, squares + value**2
        variance = max((squares - total**2 / volumes), 1e-12 * squares) / volumes
        scores[i] = along / np.sqrt(variance) if variance else 0
    return scores


def find_air(scan: Scan, job: Job) -> np.ndarray:
    """Voxels of pure noise; none at all if they are too few to be the background.

    Tissue is brighter in the volumes whose levels are high, however faint it is, and air is
    not. That holds for any σ and any coil count. Voxels next to zeroed ones are left out, since
    the scanner's threshold has cut into their noise.
    """
    brightness, levels = scan.brightness, scan.levels
    contrast = (levels - levels.mean()) / max(levels.std(), 1e-30) / len(levels) ** 0.5

    def score(plane: np.ndarray) -> np.ndarray:
        return _scores(plane.reshape(-1, len(levels)), contrast).reshape(plane.shape[:2])

    signs = np.stack(job.map(score, scan.data)) if has_contrast(levels) else brightness
    maps = np.ones(scan.valid.shape, np.float32), scan.complete.astype(np.float32), signs
    reach, whole, signs = job.map(lambda values: blur(values, 1), maps)
    air = whole > _WHOLE * reach
    if has_contrast(levels):
        air &= np.abs(signs) < _HIGHEST_SCORE * reach
    else:
        air &= signs < _DARKNESS * levels.mean() * reach
    air &= brightness < _BELOW_TISSUE * levels.mean()
    enough = air.sum() >= max(_LEAST_SHARE * scan.valid.sum(), _FEWEST_VOXELS)
    return air & (enough and not _is_painted(brightness, air))


def _is_painted(brightness: np.ndarray, air: np.ndarray) -> bool:
    """Whether most of the air equals its neighbours in a plane, as a filled-in background does."""
    some = sample_voxels(air, 1)
    equal = sum(brightness.take(some) == np.roll(brightness, 1, a).take(some) for a in range(3))
    return bool(np.median(equal) >= 2 + (min(air.shape) == 1))


def piesno(rows: np.ndarray, coils: float) -> float:
    """Koay, Özarslan and Pierpaoli's self-consistent σ from candidate noise voxels (rows).

    A voxel is noise if the mean of its m²/2σ² lies within the central 99% of that mean's gamma
    law; σ follows from the mean magnitude of those voxels; and so on until nothing changes.
    """
    coils = coils or 0.5  # the size of one real Gaussian channel
    volumes, magnitude, power = rows.shape[1], np.abs(rows).mean(1), (rows**2).mean(1)
    tails = [_PIESNO_ALPHA / 2, 1 - _PIESNO_ALPHA / 2]
    low, high = special.gammaincinv(coils * volumes, tails) / volumes

    def identified(sigma: float) -> np.ndarray:
        return (power >= 2 * sigma**2 * low) & (power <= 2 * sigma**2 * high)

    starts = np.sqrt(np.quantile(power, np.linspace(0.02, 0.98, 25)) / (2 * coils))
    sigma = max(starts, key=lambda start: identified(start).sum())
    for _ in range(50):
        noise = identified(sigma)
        previous, sigma = (
            sigma,
            magnitude[noise].mean() / noise_floor(coils) if noise.any() else sigma,
        )
        if sigma == previous:
            break
    return float(sigma)
