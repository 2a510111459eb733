"""Samples that were cut off one by one: magnitudes below a threshold, or negative real values.

Both tests take a sample (voxels, volumes) of the voxels that hold data.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import robust_spread, unexplained
from dmrinoise.compute.smoothing import blur

_ZEROED_SHARE = 0.002  # of the samples; fewer change no result
_TOO_COMMON = 10  # times the count of the next value; the counts of rounded noise rise from zero
# A voxel is dark if its mean is below the first, and its spread above the second, times the noise
# in tissue. Quieter ones are a background that the scanner faded, or the ringing of a mask.
_DARK, _NOISY = 1.5, 0.25
_CUT_SHARE = 0.2  # of their samples. Without signal it is a half, and rounded magnitudes have 0.1
_ROUNDED = 0.2  # the count of the smallest value over that of zero; rounding gives 0.3 or more
_SCATTERED = 0.3  # of the zeros have a neighbour that is none. A blanked region has few such
_FEWEST_DARK = 200  # samples
_FITTED_TOGETHER = 32  # volumes


def cut_below(rows: np.ndarray) -> tuple[float, float] | None:
    """The threshold below which the scanner replaced magnitudes, and the value that it gave them.

    That is zero, with a gap up to the next value; or the threshold, which is then far too common.
    """
    values, counts = np.unique(rows, return_counts=True)
    if len(values) < 3 or values[0] < 0:
        return None
    is_zeroed = values[0] == 0 and 2 * values[1] >= 3 * (values[2] - values[1])
    is_raised = values[0] > 0 and counts[0] > _TOO_COMMON * counts[1]
    threshold, is_cut = float(values[int(is_zeroed)]), rows == values[0]
    just_above = ~is_cut & (rows < 1.5 * threshold)
    if not (is_zeroed or is_raised) or is_cut.mean() <= _ZEROED_SHARE:
        return None
    # A slice that was lost has zeros too, but in voxels that are otherwise bright.
    in_noise = (
        just_above.mean() > is_cut.mean() / 4 and just_above[is_cut.any(1)].any(1).mean() > 0.5
    )
    is_low = threshold < np.quantile(rows, 0.9) / 2
    return (threshold, float(values[0])) if in_noise and is_low else None


def fill_below(
    series: np.ndarray, threshold: float, value: float, volumes: np.ndarray, job: Job
) -> None:
    """Give those samples, in voxels that hold data, the mean of what the threshold took away.

    The density of a magnitude rises in a straight line from zero, so that is two thirds of it.
    """

    def fill(plane: np.ndarray) -> None:
        is_cut = (plane == value) & volumes
        plane[is_cut & (plane[..., volumes] > value).any(-1, keepdims=True)] = 2 / 3 * threshold

    job.map(fill, series)
    job.warn(
        f"Every sample below {threshold:.4g} was set to {'that' if value else 'zero'}, probably by "
        "the scanner. Where the voxel holds other data, those count as missing and were estimated."
    )


def _mean_beyond(share: np.ndarray) -> np.ndarray:
    """How far a unit Gaussian lies beyond a cut, on average, if this share of it does."""
    z = special.ndtri(share)
    return z + np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / share


def sigma_if_cut(rows: np.ndarray, beside: np.ndarray) -> float:
    """σ of real values whose negative ones were set to zero, as by unsigned storage; or else 0.

    Their dark voxels have the full noise, and yet many scattered zeros: far more than rounding
    would make. ``beside`` holds each voxel's neighbour.
    """
    zeros = np.count_nonzero(rows == 0)
    if zeros < _CUT_SHARE * _FEWEST_DARK or rows.min() < 0 or rows.shape[1] < 4:
        return 0.0
    if np.count_nonzero(rows == rows[rows > 0].min()) > _ROUNDED * zeros:
        return 0.0
    bright = rows[rows.mean(1) >= np.quantile(rows.mean(1), 0.9), -_FITTED_TOGETHER:]
    noise = np.median(robust_spread(unexplained(bright)))
    faint = np.argsort(rows.mean(0), kind="stable")[: rows.shape[1] // 2]
    rows, beside = rows[:, faint], beside[:, faint]
    is_dark = (rows.mean(1) < _DARK * noise) & (rows.std(1) > _NOISY * noise)
    dark, beside = rows[is_dark], beside[is_dark]
    if dark.size < _FEWEST_DARK or np.mean(dark == 0) < _CUT_SHARE:
        return 0.0
    is_scattered = np.mean(beside[dark == 0] > 0) > _SCATTERED
    return float(is_scattered * dark[dark > 0].mean() / _mean_beyond(np.mean(dark > 0)))


def fill_cut(series: np.ndarray, sigma: float, volumes: np.ndarray, job: Job) -> None:
    """Give the zeros in voxels that hold data the negative value that they stand for, on average.

    That follows from the share of zeros nearby.
    """
    live = np.array(job.map(lambda plane: (plane[..., volumes] > 0).any(-1), series))
    reach = blur(live.astype(np.float32), 1)

    def fill(volume: int) -> None:
        zeros = live & (series[..., volume] == 0)
        shares = blur(zeros.astype(np.float32), 1)[zeros] / reach[zeros]
        series[..., volume][zeros] = -sigma * _mean_beyond(shares.clip(0.01, 0.5))

    job.map(fill, np.flatnonzero(volumes).tolist())
    job.warn(
        "These are real values whose negative ones were set to zero, as by unsigned storage. They "
        "have no noise floor, and the zeros were estimated. Give the signed series, if you have it."
    )
