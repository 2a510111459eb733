"""Factors on σ for groups of volumes and for slices, which a smooth map cannot hold.

Joined runs, another receiver gain and more averages change σ from volume to volume, and multiband
changes it from slice to slice. Both are judged by one test, ``believed_steps``.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dmrinoise.compute.samples import MAD_TO_SD, robust_spread, rows_at, sample_voxels, unexplained
from dmrinoise.dmri.bands import Band
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.noise.belief import belief
from dmrinoise.noise.model import SliceStep
from dmrinoise.noise.readings import Detail

# Steps of log σ that real scans show without any: from ghosts in the background and anatomy
# between slices, and from anatomy between volumes.
_USUAL, _USUAL_IN_TISSUE = 0.12, 0.24
_LEAST_SCORE = 4.0  # standard errors; so many, since hundreds of steps are tried
_CERTAIN = 1.5  # times the doubt, from which on a step is believed in full
_TWO_PEAKS = 3.6  # the split of a single peak gives 2.7 to 3.5 of the halves' standard deviation
_FEWEST_IN_TISSUE = 3  # volumes in a group; anatomy alone can make one or two stand out
_FEWEST_TO_COMPARE = 8  # volumes in a band, for its reading to be held against another band's
_CLEAR_OF_FLOOR = 8.0  # an SNR above which magnitudes vary as much as σ, even with many coils
_SPREAD_AT_FLOOR = 0.655  # of σ: √(2 − π/2)
_FITTED_TOGETHER = 48  # volumes; more explain little more of each other, at a square cost
_ROWS_PER_VOLUME = 10  # with fewer, the fit explains over a tenth of the noise too
_FLATTEST = 0.1  # of the patches, in which the b0s are read
_FEWEST_PAIRS = 50  # of voxels across a boundary; with fewer, its standard error is a guess
_LINES = 600  # across the slices; they give a step to about 2%


def believed_steps(steps: ArrayLike, errors: ArrayLike, usual: ArrayLike = _USUAL) -> np.ndarray:
    """Steps of log σ, as far as they exceed both their standard errors and the ``usual`` ones."""
    doubt = np.maximum(_LEAST_SCORE * np.minimum(errors, 1e9), usual)
    return np.multiply(steps, belief(np.abs(steps), doubt, _CERTAIN * doubt))


def _grouped(logs: np.ndarray, error: float, in_tissue: bool = False) -> np.ndarray:
    """Readings of log σ, each moved to its group's. A group is split where that fits best."""
    fewest, usual = (_FEWEST_IN_TISSUE, _USUAL_IN_TISSUE) if in_tissue else (1, _USUAL)
    order, count = np.argsort(logs, kind="stable"), np.arange(fewest, len(logs) - fewest + 1)
    if len(count):
        gains = (logs[order] - logs.mean()).cumsum()[count - 1] ** 2 / (count * count[::-1])
        low, high = np.split(order, [count[gains.argmax()]])
        step = np.median(logs[high]) - np.median(logs[low])
        scatter = in_tissue * _TWO_PEAKS * np.sqrt(max(logs.var() - gains.max(), 0))
        if believed := float(believed_steps(step, error, max(usual, scatter))):
            result = np.empty_like(logs)
            result[low], result[high] = (_grouped(logs[g], error, in_tissue) for g in (low, high))
            result[high] -= step - believed
            return result
    return np.full_like(logs, np.median(logs))


def relative(logs: np.ndarray) -> np.ndarray:
    """Factors from their logarithms, with 1 for the largest group."""
    values, counts = np.unique(logs.round(6), return_counts=True)
    return np.exp(logs - values[counts.argmax()]).round(3).clip(0.001)


def robust_size(values: np.ndarray) -> np.ndarray:
    """Each column's mean size. A ghost, or a head that moved in, counts for little."""
    sizes = np.abs(values)
    for _ in range(2):
        sizes = np.minimum(sizes, 3 * sizes.mean(0))
    return sizes.mean(0)


def factors_in_background(rows: np.ndarray) -> np.ndarray:
    """(V,) each volume's relative σ, from the background's finest detail (samples, V)."""
    error = ((np.pi / 2 - 1) / (len(rows) / 2)) ** 0.5  # the patches overlap
    return relative(_grouped(np.log(robust_size(rows)), error))


def _own_noise(rows: np.ndarray) -> np.ndarray:
    """(V,) what the other volumes cannot explain of each one's finest detail."""
    readings, parts = np.empty(rows.shape[1]), -(-rows.shape[1] // _FITTED_TOGETHER)
    for part in range(parts):
        trust = np.ones((len(rows), 1))
        for _ in range(2):  # the second fit trusts edges less
            residual = unexplained(rows[:, part::parts], trust)
            spread = robust_spread(residual).clip(1e-150)
            trust = 1 / (1 + (residual / spread).clip(-1e9, 1e9).var(1, keepdims=True) ** 2)
        own = left = spread**2
        shares = np.linalg.lstsq(rows[:, part::parts], residual, rcond=None)[0].T ** 2
        for _ in range(3):  # a fit also brings in the others' noise, which hides a quiet volume
            own = own * left / (shares @ own + 1e-300)
        readings[part::parts] = np.sqrt(own).clip(1e-150)
    # A volume that is nearly a mixture of others, and those others, only seem to have no noise.
    shares = readings / robust_spread(rows).clip(1e-150)
    return np.where(shares < 0.01 * np.median(shares), np.median(readings), readings)


def _steps_within(logs: np.ndarray) -> np.ndarray:
    """How far each reading of one band lies above those of its quietest group."""
    grouped = _grouped(logs, 0, in_tissue=True)
    return grouped - grouped.min()


def _steps_between_bands(logs: np.ndarray, bands: list[np.ndarray], snr: np.ndarray) -> np.ndarray:
    """(V,) each band's log σ against the median band's. Near the floor it only seems lower.

    Each of two bands has its own anatomy and pulsation, so their doubts add up.
    """
    steps = np.zeros(len(logs))
    large = [band for band in bands if len(band) >= _FEWEST_TO_COMPARE]
    for band in large:
        main = sorted(large, key=lambda each: np.median(logs[each]))[len(large) // 2]
        step = np.median(logs[band]) - np.median(logs[main])
        quiet, loud = (np.median(snr[each]) for each in (band, main)[:: -1 if step > 0 else 1])
        at_floor = (quiet < loud) * (1 - belief(quiet, _CLEAR_OF_FLOOR / 2, _CLEAR_OF_FLOOR))
        usual = np.hypot(_USUAL_IN_TISSUE, _USUAL_IN_TISSUE) - at_floor * np.log(_SPREAD_AT_FLOOR)
        steps[band] = believed_steps(step, 0, usual)
    return steps


def quieter_b0s(detail: Detail, logs: np.ndarray, b0s: np.ndarray) -> np.ndarray:
    """(b0s,) how far below ``logs`` each b0's noise lies, as after averaging on the scanner.

    A b0's texture is its own, so even in the flattest patches its reading is only a bound.
    """
    others = np.setdiff1d(np.arange(len(logs)), b0s)
    coarse = detail.coarse / np.exp(2 * logs)
    roughness = coarse[:, b0s].mean(1) + coarse[:, others].mean(1)
    enough = _ROWS_PER_VOLUME * min(len(logs), _FITTED_TOGETHER) // detail.fine.shape[1] + 1
    flattest = np.argsort(roughness, kind="stable")[: max(int(_FLATTEST * len(roughness)), enough)]
    rows = detail.fine[flattest].reshape(-1, len(logs))
    noise = np.log(np.minimum(_own_noise(rows), robust_spread(rows)).clip(1e-150)) - logs
    steps, error = noise[b0s] - np.median(noise[others]), len(rows) ** -0.5
    return believed_steps(_grouped(steps, error).clip(max=0), error, _USUAL_IN_TISSUE)


def factors_in_tissue(
    detail: Detail, bands: list[Band], levels: np.ndarray, scheme: Scheme | None
) -> np.ndarray:
    """(V,) each volume's relative σ, from the finest detail of bright tissue."""
    count, rows = len(levels), detail.fine.reshape(-1, len(levels))
    weighted = (b for b in bands if not (scheme.is_b0[b.volumes[0]] if scheme else b.is_b0))
    judged = [band.volumes for band in weighted] or [band.volumes for band in bands]
    volumes, logs = np.sort(np.concatenate(judged)), np.zeros(count)
    if len(rows) < _ROWS_PER_VOLUME * min(count, _FITTED_TOGETHER):
        return np.ones(count)
    if len(volumes) >= 2 * _FEWEST_IN_TISSUE:
        readings = _own_noise(rows)
        for band in judged:
            logs[band] = _steps_within(np.log(readings[band]))
        logs += _steps_between_bands(np.log(readings) - logs, judged, levels / readings)
    if len(b0s := np.setdiff1d(np.arange(count), volumes)):
        logs[b0s] = logs[volumes[np.searchsorted(volumes, b0s).clip(max=len(volumes) - 1)]]
        logs[b0s] += quieter_b0s(detail, logs, b0s)  # a b0 opens its run, unless it is too quiet
    return relative(_grouped(logs, 0))


def _noise_along(
    series: np.ndarray, tissue: np.ndarray, volumes: np.ndarray, axis: int
) -> np.ndarray:
    """(lines, slices): a rough log σ along lines through the tissue; NaN outside it.

    It is read from differences within the slice, which ignore a drop-out, in the half of the
    components over the volumes that holds least.
    """
    within = max((a for a in range(3) if a != axis), key=tissue.shape.__getitem__)
    pairs = tissue & np.roll(tissue, -1, within)
    pairs[(slice(None),) * within + (-1,)] = False
    lines, length = np.moveaxis(pairs, axis, -1), tissue.shape[axis]
    chosen = sample_voxels(lines.any(-1), 1, _LINES)
    known = lines.reshape(-1, length)[chosen]
    strides = np.array([tissue.shape[1] * tissue.shape[2], tissue.shape[2], 1])
    starts = np.transpose(np.unravel_index(chosen, lines.shape[:2])) @ np.delete(strides, axis)
    voxels = (starts[:, None] + strides[axis] * np.arange(length))[known]
    rows = (rows_at(series, voxels) - rows_at(series, voxels + strides[within]))[:, volumes]
    weakest = np.linalg.eigh(rows.T @ rows)[1][:, : len(volumes) // 2]
    logs = np.full(known.shape, np.nan)
    logs[known] = np.log(((rows @ weakest) ** 2).sum(1) + 1e-300) / 2
    return logs


def steps_along(
    series: np.ndarray, tissue: np.ndarray, volumes: np.ndarray, axis: int
) -> tuple[SliceStep, ...]:
    """The steps of σ between the slices across an axis. The volumes must have equal noise."""
    changes = np.diff(_noise_along(series, tissue, volumes, axis), axis=1).T
    sizes, errors = np.zeros(len(changes)), np.full(len(changes), np.inf)
    for boundary, change in enumerate(changes):
        if len(known := change[~np.isnan(change)]) >= _FEWEST_PAIRS:
            sizes[boundary] = np.median(known)
            spread = MAD_TO_SD * np.median(np.abs(known - sizes[boundary]))
            errors[boundary] = spread * (np.pi / 2 / len(known)) ** 0.5  # of a median
    ratios = np.exp(believed_steps(sizes, errors).clip(-5, 5)).round(3).tolist()
    return tuple(SliceStep(axis, k + 1, r) for k, r in enumerate(ratios) if abs(r - 1) > 0.02)


def slice_factors(steps: tuple[SliceStep, ...], shape: tuple[int, ...]) -> np.ndarray:
    """The factor on σ that the steps make, in a shape that broadcasts to the grid's."""
    if not steps:
        return np.ones((1, 1, 1), np.float32)
    axis = steps[0].axis
    logs = np.zeros(shape[axis])
    for step in steps:
        logs[step.first_slice :] += np.log(step.ratio)
    factors = np.exp(logs - logs.mean()).astype(np.float32)
    return factors.reshape([-1 if each == axis else 1 for each in range(3)])
