"""Warnings for what the noise reveals: earlier processing, or options that the data contradict."""

from __future__ import annotations

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.noise.chi import signal_from_mean, variance_at_mean
from dmrinoise.noise.correlation import ACROSS_SLICES
from dmrinoise.noise.model import Noise
from dmrinoise.noise.survey import Survey

_RESAMPLED = 0.55  # correlation within slices; zero-filling to twice the matrix gives 0.64
_FAR_COUNT = 1.8  # times the scan's own number of coils, or its inverse: 2 for 1 is far
_NOTICEABLE_LOSS = 0.05  # of the signal, as in the guard
# The tissue's σ over a given one. With their own maps real scans have about 0.85 to 1.15. A σ
# that is too high costs signal, and one that is too low only leaves noise, so that limit is wider.
_FAR_BELOW, _FAR_ABOVE = 0.6, 2.0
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


def _floor_share(survey: Survey, even_sigma: np.ndarray, coils: float) -> float:
    """How much of the signal goes as the floor of so many coils, in a scan without air."""
    voxels = survey.scan.usable
    snr = survey.scan.brightness[voxels] / even_sigma[voxels]
    return float(1 - signal_from_mean(snr, coils).sum() / snr.sum())


def _given_coils(survey: Survey, noise: Noise, even_sigma: np.ndarray) -> str | None:
    if noise.coils_source != "given" or not noise.coils:
        return None
    remedy = "--coils is the effective number, not that of the coil's elements; try without it."
    found, place = survey.coils_in_air(), "background"
    # The tissue takes a map of σ to read, which is not worth making to confirm a single coil.
    if found is None and (noise.coils > 1 or noise.estimator != "given"):
        found, place = survey.coils_shown("auto") or (None, place)
    if found and not 1 / _FAR_COUNT < noise.coils / found < _FAR_COUNT:
        effect = "Signal was removed as" if noise.coils > found else "The result keeps part of the"
        return (
            f"--coils is {noise.coils:g}, but the {place} shows {found:g}. "
            f"{effect} noise floor. {remedy}"
        )
    if survey.tissue_lies_below_floor(noise.coils):
        return (
            f"--coils is {noise.coils:g}, but the tissue is darker than the floor of so many. "
            f"Signal was removed as noise floor. {remedy}"
        )
    is_unconfirmed = found is None and noise.coils > 1
    if (
        is_unconfirmed
        and (share := _floor_share(survey, even_sigma, noise.coils)) > _NOTICEABLE_LOSS
    ):
        return (
            f"--coils is {noise.coils:g}, so {share:.0%} of the signal counts as noise "
            f"floor, but the scan shows no such floor. {remedy}"
        )
    return None


def _given_sigma(survey: Survey, noise: Noise, even_sigma: np.ndarray) -> str | None:
    if noise.estimator != "given":
        return None
    tissue = survey.tissue
    ratio = float(np.median(tissue.spreads / even_sigma.reshape(-1)[tissue.voxels]))
    snr = survey.scan.levels / np.median(tissue.spreads)
    ratio /= float(variance_at_mean(snr, noise.coils).mean()) ** 0.5  # less spread near the floor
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
        _given_coils(survey, noise, even_sigma),
        _given_sigma(survey, noise, even_sigma),
        _unequal_gains(noise),
    ):
        if warning:
            job.warn(warning)
