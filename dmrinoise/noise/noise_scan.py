"""σ and the coil count from volumes taken without excitation.

Such volumes hold noise alone, so the mean of their squared magnitudes is 2Nσ².
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.samples import sample_rows
from dmrinoise.compute.smoothing import blur, weighted_blur
from dmrinoise.errors import InputError
from dmrinoise.noise.belief import belief
from dmrinoise.noise.factors import believed_steps
from dmrinoise.noise.model import MOST_COILS, NoiseScan
from dmrinoise.noise.readings import shape_of_noise
from dmrinoise.prepare.screening import LARGEST

MOST_VOLUMES = 32  # more add nothing but memory
_FEWEST_SAMPLES = 200
_SIGNED = 0.1  # a share of negative samples above which the volumes are no magnitudes
_SURROUNDED = 0.75  # a zero with this share of data around it is a small value that was rounded
# Scanners append a trace image to a noise scan too, which is 16% quieter; and the first volume may
# hold signal left from the scan before.
_ODD_VOLUME = 1.1
_ENOUGH_FOR_COILS = 4  # volumes; with fewer, nearby voxels are pooled
_APART = 2  # voxels between those, so that their noise is nearly independent
_SAMPLES_PER_VOXEL = 400  # in the reach of the map's blur, which give σ to 2.5%
_NARROWEST_BLUR = 1.0


def measure_noise_scan(volumes: np.ndarray) -> NoiseScan:
    """From an array (X, Y, Z, V), in which blanked regions and NaN count as missing."""
    volumes = volumes[..., :MOST_VOLUMES]
    volumes = np.where(np.abs(volumes) < LARGEST, volumes, np.float32(0))
    volumes = volumes[..., _typical_volumes(volumes)]
    known = _holds_data(volumes)
    rows = sample_rows(volumes, known)
    if known.sum() * volumes.shape[3] < _FEWEST_SAMPLES or not np.ptp(rows):
        raise InputError(
            "the noise scan is blank, or too small to measure. Give volumes of pure noise, "
            "or leave out --noise-scan."
        )
    coils = None if (rows < 0).mean() > _SIGNED else _count_coils(volumes, known)
    power = np.einsum("xyzv,xyzv->xyz", volumes, volumes, dtype=float) / volumes.shape[3]
    level = np.sqrt(_smoothed(power, known, volumes.shape[3] * (coils or 0.5)))
    return NoiseScan(level.astype(np.float32), coils)


def _typical_volumes(volumes: np.ndarray) -> np.ndarray:
    """(V,) bool: those that are about as loud as the median one."""
    levels = np.sqrt(np.einsum("xyzv,xyzv->v", volumes, volumes, dtype=float))
    if not levels.any():
        return levels == 0
    middle = np.quantile(levels[levels > 0], 0.5, method="lower")
    return (levels > middle / _ODD_VOLUME) & (levels < middle * _ODD_VOLUME)


def _holds_data(volumes: np.ndarray) -> np.ndarray:
    filled = np.asarray(volumes.any(-1))
    return filled | (blur(filled * 1.0, 1) > _SURROUNDED * blur(np.ones(filled.shape), 1))


def _count_coils(volumes: np.ndarray, known: np.ndarray) -> float:
    samples = known.sum() * volumes.shape[3]
    if volumes.shape[3] < _ENOUGH_FOR_COILS:
        for axis in np.argsort(known.shape, kind="stable")[1:].tolist():
            if known.shape[axis] > _APART:
                near, far = (
                    (slice(None),) * axis + (part,) for part in (np.s_[:-_APART], np.s_[_APART:])
                )
                volumes = np.concatenate([volumes[near], volumes[far]], -1)
                known = known[near] & known[far]
    coils = min(shape_of_noise(sample_rows(volumes, known)), MOST_COILS) if known.any() else 1.0
    error = np.sqrt(2 * coils * (coils + 1) / samples)  # of a gamma law's shape, by its moments
    return round(1 + (coils - 1) * float(belief(coils - 1, 2 * error, 4 * error)), 2)


def _steps(power: np.ndarray, known: np.ndarray, axis: int, samples: float) -> np.ndarray:
    """The factor on the power that its jumps between slices make, as multiband scans have."""
    power, known = np.moveaxis(power, axis, 0), np.moveaxis(known, axis, 0)
    pairs = known[1:] & known[:-1]
    later, earlier = ((part * pairs).sum((1, 2)) + 1e-300 for part in (power[1:], power[:-1]))
    jumps = np.log(later) - np.log(earlier)
    error = np.sqrt(2 / (samples * pairs.sum((1, 2)).clip(1)))
    jumps = 2 * believed_steps(jumps / 2, error / 2)
    jumps[~((later > 1e-300) & (earlier > 1e-300))] = 0
    return np.moveaxis(np.exp(np.r_[0, jumps.cumsum()])[:, None, None], 0, axis)


def _smoothed(power: np.ndarray, known: np.ndarray, samples: float) -> np.ndarray:
    """A smooth map that keeps its steps. ``samples`` counts the complex values in a voxel."""
    steps = np.ones((1, 1, 1))
    for axis in range(3):
        steps = steps * _steps(power, known, axis, samples)
    axes = max(sum(length > 1 for length in power.shape), 1)
    width = (_SAMPLES_PER_VOXEL / samples) ** (1 / axes) / (4 * np.pi) ** 0.5
    return steps * weighted_blur(power / steps, known * 1.0, max(width, _NARROWEST_BLUR))
