"""Images that go with a series: masks, σ maps, noise scans, and the phase or the imaginary part."""

from __future__ import annotations

import itertools

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.io.header import describe_shape
from dmrinoise.io.nifti import Image
from dmrinoise.io.reading import FileError, errors_about
from dmrinoise.noise.model import NoiseScan
from dmrinoise.noise.noise_scan import MOST_VOLUMES, measure_noise_scan
from dmrinoise.prepare.phase import to_polar
from dmrinoise.prepare.phase_units import WRAP, filled_scale, to_radians

_GRID_TOLERANCE = 0.1  # of a voxel, at the corners; far above what rounding an affine does
IS_PHASE = "Give the magnitude series as the input, and this image with --phase."


def _affines(image: Image) -> list[np.ndarray]:
    """Tools differ in which form they copy, so either may stand for the grid."""
    try:
        qform, code = image.header.get_qform(coded=True)
    except ValueError:
        code = 0
    return [image.affine, qform] if code else [image.affine]


def check_grid(image: Image, reference: Image, kind: str) -> None:
    """Refuse ``image``, a "mask" or the like, unless its voxels lie on those of ``reference``."""
    remedy = f"Give a {kind} on that image's own grid."
    if image.grid != reference.grid:
        raise FileError(
            image.path,
            f"the {kind} has {describe_shape(image.grid)} voxels but {reference.path} has "
            f"{describe_shape(reference.grid)}. {remedy}",
        )
    corners = np.array(list(itertools.product(*[(0, n - 1) for n in image.grid], [1]))).T
    distance = min(
        np.linalg.norm((ours - theirs) @ corners, axis=0).max()
        for ours, theirs in itertools.product(_affines(image), _affines(reference))
    )
    voxel = np.linalg.norm(reference.affine[:3, :3], axis=0).min()
    rounding = 0.0005 * np.sqrt(3) * sum(image.grid)  # of an affine kept to three decimals
    if not distance <= min(_GRID_TOLERANCE * voxel + rounding, 0.4 * voxel):
        raise FileError(
            image.path,
            f"the {kind} is on another grid than {reference.path}: their affines put voxels up "
            f"to {distance:.3g} mm apart. {remedy}",
        )


def _read_volume(image: Image, reference: Image, kind: str) -> np.ndarray:
    check_grid(image, reference, kind)
    if image.volumes != 1:
        raise FileError(image.path, f"the {kind} has {image.volumes} volumes. Give a 3-D {kind}.")
    return image.read()[..., 0]


def read_mask(image: Image, reference: Image) -> np.ndarray:
    """(X, Y, Z) bool: the voxels that are neither zero nor NaN."""
    mask = np.abs(_read_volume(image, reference, "mask")) > 0
    if not mask.any():
        raise FileError(image.path, "the mask is empty. Give a mask with some non-zero voxels.")
    return mask


def read_sigma(image: Image, reference: Image) -> np.ndarray:
    """(X, Y, Z) float32. Zeros and NaN stand for "unknown here"."""
    sigma = _read_volume(image, reference, "sigma map")
    known = sigma[np.isfinite(sigma)]
    # Resampling with splines leaves a few values just below zero at a map's edge.
    if not (known > 0).any() or known.min() < -0.5 * known.max():
        raise FileError(
            image.path,
            "the sigma map is all zero or has negative values. "
            "Give a map of σ, such as estimate-noise writes.",
        )
    return np.maximum(sigma, 0)


def read_noise_scan(image: Image, reference: Image, job: Job) -> NoiseScan:
    """What volumes taken without excitation show. Of complex values, the magnitudes count."""
    check_grid(image, reference, "noise scan")
    if image.path.samefile(reference.path):
        raise FileError(image.path, "is the series itself. Give volumes taken without excitation.")
    volumes = image.read(job, volumes=min(image.volumes, MOST_VOLUMES))
    with errors_about(image.path):
        return measure_noise_scan(volumes)


def looks_like_phase(series: np.ndarray) -> bool:
    """Whether the values have the range of a phase, and a sign or wraps that no magnitude has."""
    step = max(1, series.shape[2] // 4)
    sample = series[:, :, step // 2 :: step, :: max(1, series.shape[3] // 8)]
    sample = np.where(np.abs(sample) < 1e30, sample, 0)
    low, high = float(sample.min()), float(sample.max())
    if -3.15 < low < -1 and 1 < high < 3.15 and low < -0.6 * high:
        return True
    if not (scale := filled_scale(low, high)):
        return False
    inside = (sample[1:] != 0) & (sample[:-1] != 0)
    wraps = inside & (np.abs(np.diff(sample, axis=0)) > WRAP * scale[1])
    return bool(scale[0] < 0 or wraps.sum() > 0.015 * inside.sum())


def read_series(image: Image, job: Job) -> np.ndarray:
    """(X, Y, Z, V) float32, of an image that must not be a phase."""
    series = image.read(job)
    if looks_like_phase(series):
        raise FileError(image.path, f"is a phase image, by its values. {IS_PHASE}")
    return series


def check_same_series(image: Image, reference: Image, kind: str) -> None:
    """Refuse a "phase image" or the like unless it has a value for each of ``reference``."""
    check_grid(image, reference, kind)
    if image.volumes != reference.volumes:
        raise FileError(
            image.path,
            f"the {kind} has {image.volumes} volumes but {reference.path} has "
            f"{reference.volumes}. Give the {kind} of the same series.",
        )


def read_phase(image: Image, reference: Image, job: Job, unit: str | None = None) -> np.ndarray:
    """(X, Y, Z, V) float32 in radians, whatever the scanner's unit; NaN where it is unknown.

    ``unit`` is the one that the image's sidecar names.
    """
    check_same_series(image, reference, "phase image")
    phase = image.read(job, np.angle)
    if not image.is_complex:
        with errors_about(image.path):
            to_radians(phase, unit)
    return phase


def read_parts(real: Image, imaginary: Image, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The magnitude and the phase in radians, of a series that is stored as these two parts."""
    check_same_series(imaginary, real, "imaginary part")
    parts = real.read(job), imaginary.read(job)
    if not parts[1].any():
        raise FileError(imaginary.path, "is all zero. Give the real part alone.")
    for image, part in zip((real, imaginary), parts, strict=True):
        if not np.fmin.reduce(part, None) < 0:
            job.warn(
                f"{image.path} has no negative values, as a real or imaginary part would. If it "
                "is a magnitude, or is stored with an offset, the result is wrong."
            )
    to_polar(*parts)
    return parts
