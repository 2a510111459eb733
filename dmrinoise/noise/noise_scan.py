"""σ and the coil count from volumes taken without excitation, and whether they fit the series.

Such volumes hold noise alone, so the mean of their squared magnitudes is 2Nσ².
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.samples import sample_rows
from dmrinoise.core.screening import LARGEST
from dmrinoise.core.smoothing import blur, weighted_blur
from dmrinoise.errors import InputError
from dmrinoise.noise.coils import coils_of_noise, rounded
from dmrinoise.noise.survey import Survey

MOST_VOLUMES = 32  # more add nothing but memory
_FEWEST_SAMPLES = 200
_SIGNED = 0.1  # a share of negative samples above which the volumes are no magnitudes
_SURROUNDED = 0.75  # a zero with this share of data around it is a small value that was rounded
# Scanners append a trace image to a noise scan too, which is 16% quieter; and the first volume may
# hold signal left from the scan before.
_ODD_VOLUME = 1.1
_ENOUGH_FOR_COILS = 4  # volumes; with fewer, nearby voxels are pooled
_CHANCE = 3.0  # standard errors, within which a coil count is taken for a whole number
_APART = 2  # voxels between those, so that their noise is nearly independent
_SAMPLES_PER_VOXEL = 400  # in the reach of the map's blur, which give σ to 2.5%
_NARROWEST_BLUR = 1.0
_LEAST_STEP, _LEAST_SCORE = 1.15, 5.0  # of σ between slices: as a ratio, and in standard errors

# How far the noise scan may lie from the series' own reading, which errs by up to a fifth.
_DISAGREES, _FAR_COUNT = 1.3, 1.8
_IMPOSSIBLE = 2.0  # times the series' σ: so much would be taken out of the signal
_BRIGHTER = 1.6  # than the faintest volume; √2 is right where real-valued data hold only noise
_REMEDY = "Check that it was taken with this series, with the same receiver gain and scaling."


@dataclass(frozen=True, eq=False)
class NoiseScan:
    """What a noise scan shows.

    level: (X, Y, Z) the root mean square of its values, smoothed, and carried into its gaps.
    coils: the effective number of channels; None if its values are signed.
    """

    level: np.ndarray
    coils: float | None

    @classmethod
    def measure(cls, volumes: np.ndarray) -> NoiseScan:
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
        return cls(level.astype(np.float32), coils)

    def sigma(self, given_coils: float | None) -> np.ndarray:
        """The map of σ. A coil count of 0 describes the series, and so does not apply here."""
        channels = 2 * (given_coils or self.coils) if self.coils else 1
        return self.level / np.float32(channels**0.5)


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
    coils = rounded(coils_of_noise(sample_rows(volumes, known))) if known.any() else 1.0
    error = np.sqrt(2 * coils * (coils + 1) / samples)  # of a gamma law's shape, by its moments
    return float(round(coils)) if abs(coils - round(coils)) < _CHANCE * error else coils


def _steps(power: np.ndarray, known: np.ndarray, axis: int, samples: float) -> np.ndarray:
    """The factor on the power that its jumps between slices make, as multiband scans have."""
    power, known = np.moveaxis(power, axis, 0), np.moveaxis(known, axis, 0)
    pairs = known[1:] & known[:-1]
    later, earlier = ((part * pairs).sum((1, 2)) + 1e-300 for part in (power[1:], power[:-1]))
    jumps = np.log(later) - np.log(earlier)
    error = np.sqrt(2 / (samples * pairs.sum((1, 2)).clip(1)))
    jumps[np.abs(jumps) < np.maximum(2 * np.log(_LEAST_STEP), _LEAST_SCORE * error)] = 0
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


def _ratio_to_series(survey: Survey, sigma: np.ndarray, coils: float) -> float | None:
    """The median in tissue of this σ over the series' own; None if the series cannot tell."""
    if survey.too_few_volumes:
        return None
    own, tissue = survey.map_sigma(coils, "auto")[0], survey.scan.bright
    return float(np.median(sigma[tissue] / own[tissue].clip(1e-30)))


def fits_series(
    found: NoiseScan, given_coils: float | None, survey: Survey, by_slice: np.ndarray, job: Job
) -> bool:
    """Warn if the two disagree. Returns False if the noise scan cannot be this series' noise.

    ``by_slice`` is the factor that the survey's scan has been divided by.
    """
    scan = survey.scan
    faintest = np.sqrt((sample_rows(scan.data, scan.bright) ** 2).mean(0).min())
    level = np.median((found.level / by_slice)[scan.bright])
    if level > _BRIGHTER * faintest or survey.tissue_lies_below_floor(found.coils or 0):
        job.warn(
            "The noise scan disagrees with the series, and was not used: it is brighter than the "
            f"series' tissue, so it holds signal or has another gain. {_REMEDY}"
        )
        return False
    in_air = survey.coils_in_air()
    counts = given_coils, in_air, 0 if survey.has_negatives else found.coils, 1
    coils = next(count for count in counts if count is not None)
    ratio = _ratio_to_series(survey, found.sigma(given_coils) / by_slice, coils) or 1
    if not 1 / _DISAGREES < ratio < _DISAGREES:
        effect = "some noise is left" if ratio < 1 else "faint signal may be lost"
        outcome = "It was not used" if ratio > _IMPOSSIBLE else f"It was used, so {effect}"
        job.warn(
            f"The noise scan disagrees with the series: its σ is {ratio:.2g} times the series' "
            f"own. {outcome}. {_REMEDY}"
        )
    elif in_air and found.coils and not 1 / _FAR_COUNT < found.coils / in_air < _FAR_COUNT:
        job.warn(
            f"The noise scan disagrees with the series: it shows {found.coils:g} coils, and the "
            f"series' background {in_air:g}. Check that both were reconstructed alike."
        )
    return ratio <= _IMPOSSIBLE
