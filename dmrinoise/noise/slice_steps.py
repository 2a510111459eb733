"""Steps of σ between neighbouring slices, as multiband scans have. A smooth map would blur them."""

from __future__ import annotations

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.samples import MAD_TO_SD, rows_at, sample_voxels
from dmrinoise.core.scan import Scan
from dmrinoise.noise.model import SliceStep

# A smaller step is left to the smooth map. Anatomy makes steps of up to 1.1 in the real test scans.
_LEAST_RATIO = 1.15
_LEAST_SCORE = 5.0  # standard errors; so many, since every boundary on three axes is tried
_STEEPEST_TREND = 0.1  # of log σ per slice, that may be taken for a smooth change
_FEWEST_VOLUMES = 6  # with fewer, no component is free of anatomy
_MOST_VOLUMES = 32  # more only take longer
_FEWEST_PAIRS = 50  # of voxels across a boundary; with fewer, its standard error is a guess
_LINES = 600  # across the slices; they give a step to about 2%
_ERROR_OF_A_MEDIAN = 1.2533  # over that of a mean: √(π/2)


def _log_noise(scan: Scan, tissue: np.ndarray, axis: int) -> np.ndarray:
    """(lines, slices): a rough log σ along lines through the tissue; NaN outside it.

    It is read from differences within the slice, which ignore a drop-out, in the half of the
    components over the volumes that holds least.
    """
    shape = scan.valid.shape
    within = max((a for a in range(3) if a != axis), key=shape.__getitem__)
    pairs = tissue & np.roll(tissue, -1, within)
    pairs[(slice(None),) * within + (-1,)] = False
    lines = np.moveaxis(pairs, axis, -1)
    chosen = sample_voxels(lines.any(-1), 1, _LINES)
    known = lines.reshape(-1, shape[axis])[chosen]
    logs = np.full(known.shape, np.nan)
    if known.sum() < 2 * _FEWEST_PAIRS:
        return logs
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    starts = np.transpose(np.unravel_index(chosen, lines.shape[:2])) @ np.delete(strides, axis)
    voxels = (starts[:, None] + strides[axis] * np.arange(shape[axis]))[known]
    volumes = np.argsort(-scan.levels, kind="stable")[:_MOST_VOLUMES]
    rows = (rows_at(scan.data, voxels) - rows_at(scan.data, voxels + strides[within]))[:, volumes]
    weakest = np.linalg.eigh(rows.T @ rows)[1][:, : len(volumes) // 2]
    logs[known] = np.log(((rows @ weakest) ** 2).sum(1) + 1e-300) / 2
    return logs


def _steps_along(scan: Scan, tissue: np.ndarray, axis: int) -> list[SliceStep]:
    changes = np.diff(_log_noise(scan, tissue, axis), axis=1).T
    sizes, errors = np.zeros(len(changes)), np.full(len(changes), np.inf)
    for boundary, change in enumerate(changes):
        if len(known := change[~np.isnan(change)]) >= _FEWEST_PAIRS:
            sizes[boundary] = np.median(known)
            spread = MAD_TO_SD * np.median(np.abs(known - sizes[boundary]))
            errors[boundary] = _ERROR_OF_A_MEDIAN * spread / len(known) ** 0.5
    steps = []
    for boundary in np.flatnonzero(np.abs(sizes) > _LEAST_SCORE * errors).tolist():
        nearby = np.delete(sizes, boundary)[max(boundary - 2, 0) : boundary + 2]
        trend = np.clip(np.median(nearby), -_STEEPEST_TREND, _STEEPEST_TREND) if len(nearby) else 0
        if min(abs(sizes[boundary]), abs(sizes[boundary] - trend)) > np.log(_LEAST_RATIO):
            steps.append(SliceStep(axis, boundary + 1, round(float(np.exp(sizes[boundary])), 3)))
    return [step for step in steps if step.ratio > 0]


def find_slice_steps(scan: Scan, air: np.ndarray, job: Job) -> tuple[SliceStep, ...]:
    """The steps of σ in a scan whose volumes have equal noise, along the axis that has most."""
    if scan.data.shape[-1] < _FEWEST_VOLUMES:
        return ()
    tissue = scan.tissue
    if air.any():  # magnitudes vary less near the noise floor, which is no step of σ
        halfway = (scan.brightness[air].mean() + scan.brightness[scan.bright].mean()) / 2
        tissue = tissue & (scan.brightness > halfway)
    by_axis = job.map(lambda axis: _steps_along(scan, tissue, axis), (2, 1, 0))
    return tuple(max(by_axis, key=lambda steps: sum(abs(np.log(step.ratio)) for step in steps)))


def slice_scales(steps: tuple[SliceStep, ...], shape: tuple[int, ...]) -> np.ndarray:
    """The factor on σ that the steps make, in a shape that broadcasts to the grid's."""
    if not steps:
        return np.ones((1, 1, 1), np.float32)
    axis = steps[0].axis
    logs = np.zeros(shape[axis])
    for step in steps:
        logs[step.first_slice :] += np.log(step.ratio)
    scales = np.exp(logs - logs.mean()).astype(np.float32)
    return scales.reshape([-1 if each == axis else 1 for each in range(3)])
