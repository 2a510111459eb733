"""The effective number of receiver channels N, from the shape of the noise floor.

Too large an N takes real signal for floor, so in doubt the smaller is taken.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.samples import sample_rows
from dmrinoise.core.scan import Scan
from dmrinoise.core.smoothing import blur
from dmrinoise.noise.chi import magnitude_variance, noise_floor, variance_at_mean
from dmrinoise.noise.few_volumes import ENOUGH_FOR_FIBRES
from dmrinoise.noise.model import MOST_COILS

_FEWEST_VOLUMES = 5  # with fewer, a voxel's fourth moment says nothing
_FEWEST_VOXELS = 1000  # so that the darkest are at most a tenth of them
# The voxels in which the floor is sought. More steady N, but let in signal, which raises it.
_DARKEST_SHARE, _FEWEST_DARKEST = 0.01, 100
_NEARLY_RICIAN = 1.25  # a faint signal on Rician noise reads this high
_WHOLE = 0.04  # the estimate's own scatter: an N this close to a whole number is one
_BELOW_THE_FLOOR = 0.7  # pure noise, read with σ a fifth too high, still has 0.8 of its floor
# The variance of the faintest samples, as a share of what Rician noise would give there. Wider
# ranges find more floors, and take faint signal for one; tests/noise/test_estimate.py has both.
_RICIAN_VARIANCE = (0.7, 1.4)
_FLOOR_VARIANCE = (0.4, 0.92)
# An added constant reads as more channels, but leaves the noise as skewed as one channel's. Up to
# this N the two cannot be told from resampled noise, and the mistake costs little signal.
_MOST_UNCHECKED = 2.0
_MOST_BELIEVED = 80.0  # 64 independent channels and the estimate's scatter; more must be given
# Of the way from N's skew to Rician skew. Real air with N = 2 goes up to 0.3 of it; an offset, 1.
_TOO_SKEWED = 0.6
_LEAST_SCORE = 3.0  # standard errors
_SIMULATED_VALUES = 100_000  # they give a skew to 0.01


def negative_share(scan: Scan, job: Job) -> float:
    """The share of the samples that are below zero."""
    negatives = sum(job.map(lambda plane: np.count_nonzero(plane < 0), scan.data))
    return float(negatives / (scan.valid.sum() * scan.data.shape[-1]))


def coils_of_noise(rows: np.ndarray) -> float:
    """N from voxels (rows) of pure noise, whatever the σ of each.

    A voxel's squared magnitudes are gamma with shape N, so their shares of the voxel's sum are
    Dirichlet, and mean(m⁴) / mean(m²)² has the expectation V(N + 1) / (NV + 1).
    """
    squares = rows[rows.any(1)] ** 2
    if not len(squares):
        return 0.0
    volumes, ratio = rows.shape[1], ((squares / squares.mean(1, keepdims=True)) ** 2).mean()
    return float((volumes - ratio) / (volumes * max(ratio - 1, 1e-9)))


def _skews(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(1, keepdims=True)
    squares = centred**2
    return (squares * centred).mean(1) / np.maximum(squares.mean(1) ** 1.5, 1e-300)


def is_raised(rows: np.ndarray, coils: float) -> bool:
    """Whether noise that reads as so many coils is rather noise on top of a constant.

    Each voxel's skew is bounded, so a few voxels with ghosts or spikes do not decide.
    """
    if not _MOST_UNCHECKED < coils <= _MOST_BELIEVED:
        return coils > _MOST_BELIEVED
    if rows.shape[1] < _FEWEST_VOLUMES:  # two values have no skew, so neighbours are pooled
        rows = np.hstack([rows[:-1:2], rows[1::2]])
    shape, random = (_SIMULATED_VALUES // rows.shape[1], rows.shape[1]), np.random.default_rng(0)
    own, rician = (_skews(np.sqrt(random.gamma(n, size=shape))) for n in (coils, 1))
    least = max(
        _TOO_SKEWED * (rician.mean() - own.mean()), _LEAST_SCORE * own.std() / len(rows) ** 0.5
    )
    return bool(_skews(rows).mean() > own.mean() + least)


def rounded(coils: float) -> float:
    """At least Rician, and a whole number where the estimate cannot tell it from one."""
    coils = min(max(coils, 1.0), MOST_COILS)
    return float(round(coils) if abs(coils / round(coils) - 1) < _WHOLE else round(coils, 2))


def lies_below_floor(level: float, coils: float) -> bool:
    """Whether a mean magnitude, in units of its own spread, is too low for so many coils."""
    return bool(level < _BELOW_THE_FLOOR * noise_floor(coils) / magnitude_variance(0, coils) ** 0.5)


def coils_in_tissue(scan: Scan, order: np.ndarray, rician: np.ndarray) -> float | None:
    """N from the faintest voxels of the faintest volumes, if they sit on the floor; else None.

    A faint signal passes for a floor with more channels. What tells them apart is that such a
    floor varies far less than the σ map of a Rician reading, ``rician``, predicts.
    """
    faint = order[-max(len(order) // 3, min(len(order) - 1, 12)) :]
    level = np.stack([plane[..., faint].mean(-1) for plane in scan.data])
    usable = scan.complete & (level > 0)
    if len(faint) < _FEWEST_VOLUMES or usable.sum() < _FEWEST_VOXELS:
        return None
    snr = blur(level / rician * usable, 0.7)[usable] / blur(usable.astype(np.float32), 0.7)[usable]
    darkest = np.zeros_like(usable)
    darkest[usable] = snr <= np.quantile(snr, max(_DARKEST_SHARE, _FEWEST_DARKEST / len(snr)))
    rows = sample_rows(scan.data, darkest)[:, faint] / sample_rows(rician[..., None], darkest)
    coils = rounded(coils_of_noise(rows))
    variance = rows.var(1, ddof=1).mean() / float(variance_at_mean(rows.mean(), 1))
    low, high = _RICIAN_VARIANCE if coils < _NEARLY_RICIAN else _FLOOR_VARIANCE
    if not low < variance < high or is_raised(rows, coils):
        return None
    if coils < _NEARLY_RICIAN:
        return 1.0
    # In a short series the map may be too high, and faint fluid then looks as quiet as a floor.
    return coils if len(order) >= ENOUGH_FOR_FIBRES else None
