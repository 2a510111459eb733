"""Warnings for what the noise reveals: earlier processing, or options that the data contradict."""

from __future__ import annotations

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.noise.correlation import ACROSS_SLICES
from dmrinoise.noise.model import Noise
from dmrinoise.noise.survey import Survey

_RESAMPLED = 0.55  # correlation within slices; zero-filling to twice the matrix gives 0.64
_FAR_COUNT = 1.8  # times the air's number of coils, or its inverse
# The tissue's spread over a given σ. At the noise floor it is rightly 0.66; and with few volumes,
# anatomy can raise it without limit.
_FAR_BELOW, _FAR_ABOVE = 0.45, 2.0
_OTHER_GAIN = 1.25  # halves of one shell differ by up to a tenth, through their directions


def _processing(survey: Survey) -> str | None:
    in_plane, across = survey.correlation[:, 1].max(), survey.correlation[:, 1].min()
    if across > ACROSS_SLICES:
        cause = (
            f"between slices ({across:.2f}): the scan was probably resampled, as by eddy, topup "
            "or a registration, or denoised before"
        )
    elif in_plane > _RESAMPLED:
        cause = (
            f"within slices ({in_plane:.2f}): the scan was probably interpolated or filtered, "
            "perhaps by the scanner"
        )
    else:
        return None
    return (
        f"The noise is correlated {cause}. Less noise can be removed; denoising belongs "
        "first in a pipeline."
    )


def _negative_values(survey: Survey, noise: Noise) -> str | None:
    if not survey.has_negatives:
        return None
    if noise.coils_source == "signed" and (not survey.air_is_centred or _processing(survey)):
        return (
            "The series has negative values, so it was taken for real-valued data, and any noise "
            "floor stays in it. If they are magnitudes that were resampled, give --coils 1."
        )
    if noise.coils_source == "given" and noise.coils and survey.coils_in_air() in (0, None):
        return "The series has negative values, which raw magnitudes cannot. Try --coils 0."
    return None


def _given_coils(survey: Survey, noise: Noise) -> str | None:
    if noise.coils_source != "given" or not noise.coils:
        return None
    remedy = "--coils is the effective number, not that of the coil's elements; try without it."
    if (found := survey.coils_in_air()) and not 1 / _FAR_COUNT < noise.coils / found < _FAR_COUNT:
        effect = "Signal was removed as" if noise.coils > found else "The result keeps part of the"
        return (
            f"--coils is {noise.coils:g}, but the background shows {found:g}. "
            f"{effect} noise floor. {remedy}"
        )
    if survey.tissue_lies_below_floor(noise.coils):
        return (
            f"--coils is {noise.coils:g}, but the tissue is darker than the floor of so many. "
            f"Signal was removed as noise floor. {remedy}"
        )
    return None


def _given_sigma(survey: Survey, noise: Noise, even_sigma: np.ndarray) -> str | None:
    if noise.estimator != "given":
        return None
    tissue = survey.tissue
    ratio = float(np.median(tissue.spreads / even_sigma.reshape(-1)[tissue.voxels]))
    if ratio > _FAR_BELOW and (ratio < _FAR_ABOVE or survey.too_few_volumes):
        return None
    effect = "Signal was removed as noise" if ratio < 1 else "Much of the noise is left"
    return (
        f"--sigma gives about {noise.median_sigma:.4g}, but the scan's noise is about "
        f"{ratio * noise.median_sigma:.4g}. {effect}. Check its units, or leave out --sigma."
    )


def _unequal_gains(noise: Noise) -> str | None:
    for group in noise.volume_groups:
        if group.gain and not 1 / _OTHER_GAIN < group.gain < _OTHER_GAIN:
            return (
                f"The gain differs between volumes: {len(group.volumes)} of them, starting at "
                f"volume {group.volumes[0]} (counting from 0), are {group.gain:g} times as bright "
                "as the rest. They stay so; scale the runs alike before you fit a model."
            )
    return None


def voice_doubts(survey: Survey, noise: Noise, even_sigma: np.ndarray, job: Job) -> None:
    """Warn of whatever applies. ``even_sigma`` is σ in the units of the survey's scan."""
    for warning in (
        _processing(survey),
        _negative_values(survey, noise),
        _given_coils(survey, noise),
        _given_sigma(survey, noise, even_sigma),
        _unequal_gains(noise),
    ):
        if warning:
            job.warn(warning)
