"""Warnings for what the noise reveals: earlier processing, or options that the data contradict."""

from __future__ import annotations

from typing import Literal

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import rows_at, sample_voxels
from dmrinoise.dmri.scan import Scan
from dmrinoise.noise.floor import Coils
from dmrinoise.noise.model import Noise, NoiseScan

# Whether a series has many negative values, and if so whether a background about zero bears out
# that it is real-valued. A raised background is higher than any array's floor.
Signs = Literal["magnitudes", "negative", "centred", "raised"]

_ACROSS_SLICES = 0.1  # slices are excited one by one, so raw scans have less than this across them
_OVERSAMPLED = 0.62  # within slices; zero-filling to twice the matrix gives 0.64
_NOTICEABLE = 0.05  # of the faintest shell's signal
_WIDE = 2.0  # a range whose top is so many times the count is worth a word, if it matters
_MARGIN = 1.2  # by which a given coil count may lie outside the range; σ makes up for so much
# The scan's σ over a given one. A σ that is too high costs signal, and one that is too low only
# leaves noise, so that limit is wider.
_FAR_BELOW, _FAR_ABOVE = 0.6, 2.0
_DISAGREES = 1.3  # the series' own σ errs by up to a fifth
_IMPOSSIBLE = 2.0  # times the series' σ, or the power of its faintest tissue
_OTHER_GAIN = 1.25  # halves of one shell differ by up to a tenth, through their directions
_CAUTIOUS = (
    "Anatomy passes for noise in this series, as with few volumes or heavy motion. So σ was set on "
    "the low side, and some noise may be left. If you know σ, give it with --sigma."
)


def gain(scan: Scan, signal: np.ndarray, group: np.ndarray, reference: np.ndarray) -> float | None:
    """The ratio of two groups' signals, in the shell that they have most of in common."""
    if scan.scheme is None:
        return None
    contrasts = (np.isin(np.arange(len(signal)), each) for each in scan.scheme.by_contrast)
    shells = [shell for chosen in contrasts for shell in scan.scheme.group_by_b(chosen)]
    pairs = [(shell[group[shell]], shell[reference[shell]]) for shell in shells]
    own, other = max(pairs, key=lambda pair: min(signal[pair[0]].sum(), signal[pair[1]].sum()))
    if not (signal[own].sum() > 0 and signal[other].sum() > 0):
        return None
    return round(float(signal[own].mean() / signal[other].mean()), 2)


def _processing(correlation: np.ndarray) -> str | None:
    if (across := correlation[:, 1].min()) <= _ACROSS_SLICES:
        return None
    return (
        f"The noise is correlated between slices ({across:.2f}): the scan was probably resampled, "
        "as by eddy, topup or a registration, or denoised before. Less noise can be removed; "
        "denoising belongs first in a pipeline."
    )


def _oversampling(correlation: np.ndarray) -> str | None:
    if (within := correlation[:, 1].max()) <= _OVERSAMPLED:
        return None
    return (
        f"Neighbours within the slices share most of their noise ({within:.2f}), so σ may be too "
        "low, and some noise may be left. If the scan is zero-filled, give --acquired-matrix."
    )


def _odd_values(noise: Noise, signs: Signs) -> str | None:
    if noise.coils_source == "signed" and (signs == "negative" or _processing(noise.correlation)):
        return (
            "The series has negative values, so it was taken for real-valued data, and any noise "
            "floor stays in it. If they are magnitudes that were resampled, give --coils 1."
        )
    if signs == "raised":
        return (
            "The background is too bright for its noise: a constant was probably added to the "
            "scan. That is no noise floor, and stays in the result. Give the series as it was "
            "acquired, if you have it."
        )
    if noise.coils and signs == "centred":
        return "The background lies about zero, as in real-valued data. Try --coils 0."
    return None


def _at_stake(scan: Scan, noise: Noise, coils: float) -> float:
    """By what share the faintest shell's signal would differ with so many coils."""
    voxels = sample_voxels(scan.subject, len(scan.levels), 4000)
    snr = rows_at(scan.data, voxels) / noise.sigma.take(voxels)[:, None]
    snr /= noise.volume_scales(scan.numbers)
    for band in scan.bands:
        snr[:, band.volumes] = snr[:, band.volumes].mean(1, keepdims=True)
    ours, other = (noise.floors(scan.numbers, n).signal(snr).mean(0) for n in (noise.coils, coils))
    return float(np.max(np.abs(other - ours) / np.maximum(ours, other).clip(1e-9)))


def _floor(scan: Scan, noise: Noise) -> str | None:
    """Of a floor that is in doubt, where that matters. None advises against giving a count."""
    if not (noise.coils and noise.coils_range):
        return None
    least, most = noise.coils_range
    allows = f"the scan allows {least:g}" + (f" to {most:g}" if most > least else "")
    if noise.coils_source not in ("given", "noise scan"):
        if most < _WIDE * noise.coils or _at_stake(scan, noise, most) < 2 * _NOTICEABLE:
            return None
        return (
            f"The number of coils is in doubt: {allows}, and {noise.coils:g} was taken. With more, "
            "part of the noise floor stays. If you know the effective number, give it with --coils."
        )
    nearest = float(np.clip(noise.coils, least / _MARGIN, most * _MARGIN))
    if _at_stake(scan, noise, nearest) > _NOTICEABLE:
        effect = "Signal was removed as" if noise.coils > most else "The result keeps part of the"
        finding = f"{allows}. {effect} noise floor"
    elif noise.coils > _WIDE * least and _at_stake(scan, noise, least) > 2 * _NOTICEABLE:
        finding = f"the scan shows no such floor, though {allows}"
    else:
        return None
    if noise.coils_source == "noise scan":
        return f"The noise scan shows {noise.coils:g} coils, but {finding}. Check that it belongs."
    return (
        f"--coils is {noise.coils:g}, but {finding}. Check that it is the effective number, not "
        "that of the coil's elements."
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


def warn_of(scan: Scan, noise: Noise, signs: Signs, job: Job) -> None:
    """Warn of whatever applies to a scan with this noise."""
    for warning in (
        _processing(noise.correlation) or _oversampling(noise.correlation),
        _odd_values(noise, signs) or _floor(scan, noise),
        noise.estimator == "cautious" and _CAUTIOUS,
        _unequal_gains(noise),
    ):
        if warning:
            job.warn(warning)


def warn_of_given_sigma(given: np.ndarray, own: np.ndarray, share: float, scan: Scan) -> None:
    """``share`` is the factor by which the scan's own map was lowered; it may be too low by it."""
    share = min(share, scan.subject.sum() / 50)  # a few voxels cannot show their own σ
    ours, theirs = np.median(own[scan.subject]), np.median(given[scan.subject])
    if not _FAR_BELOW * share < ours / theirs < _FAR_ABOVE / share:
        effect = "Signal was removed as noise" if ours < theirs else "Much of the noise is left"
        scan.job.warn(
            f"--sigma gives about {theirs:.4g}, but the scan's noise is about {ours:.4g}. "
            f"{effect}. Check its units."
        )


def noise_scan_fits(
    found: NoiseScan, given: float | None, own: np.ndarray, coils: Coils, scan: Scan
) -> bool:
    """Warn if a noise scan and the series' own map disagree. False if it cannot be its noise."""
    ratio = float(np.median(found.sigma(given)[scan.bright] / own[scan.bright].clip(1e-30)))
    is_too_bright = coils.count and (found.coils or 0) * ratio**2 > _IMPOSSIBLE**2 * coils.most
    finding = f"its σ is {ratio:.2g} times the series' own. It was"
    if is_too_bright or ratio >= _IMPOSSIBLE:
        finding += " not used, as it holds signal or has another gain"
    elif not 1 / _DISAGREES < ratio < _DISAGREES:
        finding += f" used, so {'some noise is left' if ratio < 1 else 'faint signal may be lost'}"
    else:
        return True
    scan.job.warn(
        f"The noise scan disagrees with the series: {finding}. Check that it was taken with this "
        "series, with the same receiver gain and scaling."
    )
    return ratio < _IMPOSSIBLE and not is_too_bright
