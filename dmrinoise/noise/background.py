"""Finding the background around the subject, and PIESNO's estimate of σ from it."""

from __future__ import annotations

import numpy as np
from scipy import special

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.smoothing import blur
from dmrinoise.dmri.subject import local_mean
from dmrinoise.noise.chi import noise_floor

EVEN = 0.05, 0.3  # in log level: a background that the scanner has not shaped, and one that it has
_LEAST_SHARE = 0.05  # of the subject's size, or it is a dark tissue and not the background
_FEWEST_VOXELS = 100  # with 20 volumes they give σ to about 1%
_PIESNO_ALPHA = 0.01  # Koay et al. 2009
# Between the brightest and the darkest volume. The directions of one shell differ by less in a
# brain, and b = 0 and 500 by more.
_CONTRAST = 1.3
# The score is a unit Gaussian in pure noise. Blurred, it has a spread of 0.15; tissue with the
# faintest contrast is above this.
_HIGHEST_SCORE = 0.4
# Of the tissue's level: how the background is told when all volumes look alike. More would find
# that of noisier scans, and take dark tissue for it.
_DARKNESS = 0.1
_STEADY = 2.0  # voxels: a blur after which the background's level has little scatter
_WHOLE = 0.99  # of a voxel's blurred surroundings hold data, unless it lies next to a gap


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


def find_background(
    series: np.ndarray, complete: np.ndarray, subject: np.ndarray, levels: np.ndarray, job: Job
) -> np.ndarray:
    """Voxels of pure noise outside the subject; none at all if they are too few.

    Tissue is brighter in the volumes whose ``levels`` are high, however faint it is, and noise is
    not. That holds for any σ and any coil count. Voxels next to those that are not ``complete``
    are left out, since the scanner's threshold has cut into their noise.
    """
    contrast = (levels - levels.mean()) / max(levels.std(), 1e-30) / len(levels) ** 0.5

    def score(plane: np.ndarray) -> np.ndarray:
        if not has_contrast(levels):
            return plane.mean(-1) * np.float32(_HIGHEST_SCORE / (_DARKNESS * levels.mean()))
        return _scores(plane.reshape(-1, len(levels)), contrast).reshape(plane.shape[:2])

    scores = np.stack(job.map(score, series))
    maps = np.ones(complete.shape, np.float32), complete.astype(np.float32), scores
    reach, whole, scores = job.map(lambda values: blur(values, 1), maps)
    found = ~subject & (whole > _WHOLE * reach) & (np.abs(scores) < _HIGHEST_SCORE * reach)
    return found & (found.sum() >= _FEWEST_VOXELS + _LEAST_SHARE * subject.sum())


def unevenness(brightness: np.ndarray, region: np.ndarray) -> tuple[float, float]:
    """How uneven a background is, from 0 to 1; and its typical level over its mean.

    At 1 it was faded out, or is the ringing of a mask, and says nothing of the noise.
    """
    levels = local_mean(brightness, region, _STEADY)[region]
    low, high = np.quantile(levels, [0.1, 0.45])  # above lie ghosts, fat and a moving head
    if low <= 0:  # real values have no level
        return 0.3, 0.0
    return min(2 * float(np.log(high / low)), 1), float(high / levels.mean())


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
