"""From magnitude and phase to real values, whose noise is Gaussian (Eichner et al. 2015).

The rotation assumes that the phase is smooth within a slice. Where it is not, signal turns into
the imaginary part and is thrown away, so every rotation is held against the magnitudes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.smoothing import blur, gaussian_weights

_WIDE, _NARROW = 4.0, 1.0  # in voxels
_TRUSTED_SNR = 3.0  # from here the narrow blur's phase takes over
_MEDIAN_OF_NOISE = 0.6745  # of the absolute values of a unit Gaussian
_USUAL_SLICE_AXIS = 2  # as dcm2niix writes a scan

# The trial that chooses the axis and judges the phase. A larger one is surer, and slower.
_TRIAL_SIDE, _TRIAL_VOLUMES = 40, 8
_PLAINLY_BETTER = 0.01  # share of the signal; with less, chance would overrule a named axis
_PLAINLY_BETTER_IF_FAINT = 0.25  # share of what is kept, where nothing is bright and chance is more
_FITTED_VOXELS = 4  # whose noise a slice's ramp turns into signal, which flatters small slices
_MOST_LOSS = 0.07  # of bright voxels; a sound phase loses 1 to 3%, mostly the floor
# Spread of the imaginary part over that of the magnitudes, in the darkest voxels. Noise alone gives
# 1 or more; the limit is far lower because anatomy adds to the magnitudes' spread.
_LEAST_PHASE_NOISE, _DARKEST = 0.05, 0.1
_FEWEST_BRIGHT = 100  # in a volume; fewer are mostly those that noise has raised
_LEAST_SIGNAL = 0.1  # share kept, where nothing is bright; an SNR of 0.5 gives this, and noise 0

_BRIGHT = 5.0  # local mean over the magnitudes' spread; air has 2, and here the floor adds under 5%
_LEAST_KEPT = 0.7  # by a bright neighbourhood; noise alone does not take this much
# Voxels that keep their magnitudes are worth a warning from this share, and this number, on.
_SHARE_TO_WARN, _COUNT_TO_WARN = 0.01, 20
_ORDINALS = ("first", "second", "third")


def _neighbours(image: np.ndarray, width: float) -> np.ndarray:
    """A blur without the voxel itself, whose own noise would otherwise come back as a floor."""
    rows, columns = (float(gaussian_weights(length, width)[0]) for length in image.shape)
    return blur(image.real, width) + 1j * blur(image.imag, width) - rows * columns * image


def _without_ramp(image: np.ndarray) -> np.ndarray:
    """Motion shifts k-space, and the steep phase ramp that results would cancel in a blur."""
    steps = np.vdot(image[:-1], image[1:]), np.vdot(image[:, :-1], image[:, 1:])
    x, y = (
        np.exp(-1j * np.angle(s) * np.arange(n)) for s, n in zip(steps, image.shape, strict=True)
    )
    return image * np.outer(x, y).astype(np.complex64)


def _turned(image: np.ndarray, towards: np.ndarray) -> np.ndarray:
    size = np.abs(towards)
    return np.where(size > 1e-20, image * towards.conj() / np.maximum(size, 1e-20), np.abs(image))


def _spread(values: np.ndarray) -> float:
    """The standard deviation of values around zero, whatever a few outliers do."""
    return max(float(np.median(np.abs(values))) / _MEDIAN_OF_NOISE, 1e-6)


class _Rotation:
    """One slice of one volume, turned by its background phase. Its images are in ``unit``."""

    def __init__(self, magnitude: np.ndarray, phase: np.ndarray) -> None:
        self.known = known = _is_known(magnitude, phase)
        self.unit = float(np.abs(magnitude[known]).max())
        signed = np.where(known, magnitude / self.unit, 0).astype(np.float32)
        self.magnitude = np.abs(signed)
        image = signed * np.exp(1j * np.where(known, phase, 0))
        image = _without_ramp(image.astype(np.complex64))
        # A blur flattens the bends of the phase. So it is used twice, the second time on the rest.
        image = _turned(image, _neighbours(image, _WIDE))
        narrow = _neighbours(image, _NARROW)
        sigma = _spread(_turned(image, narrow).imag[known])
        trust = (np.abs(narrow) / (_TRUSTED_SNR * sigma)) ** 2
        turned = _turned(image, _neighbours(image, _WIDE) + trust * narrow)
        self.real, self.imaginary = turned.real, turned.imag
        self._negative = signed < 0

        # What is bright is told from the magnitudes alone, since the phase is in doubt.
        coverage = blur(known.astype(np.float32), _NARROW)
        self.level = blur(self.magnitude, _NARROW) / np.maximum(coverage, 1e-6)
        self.bright = known & (self.level > _BRIGHT * _spread((self.magnitude - self.level)[known]))

    def remainder(self) -> np.ndarray:
        """The part of each voxel's phase that the rotation has not removed."""
        return np.arctan2(self.imaginary, self.real) - np.float32(np.pi) * self._negative

    def lost(self) -> np.ndarray:
        """The voxels whose signal the rotation would destroy."""
        kept, power = (blur(part * self.magnitude, _NARROW) for part in (self.real, self.magnitude))
        lost = self.bright & (kept < _LEAST_KEPT * power)
        # If most of the bright ones fail, so do the faint ones, where it cannot be seen.
        return self.known if 2 * lost.sum() > self.bright.sum() else lost


def _is_known(magnitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    return np.isfinite(magnitude) & np.isfinite(phase) & (magnitude != 0)


def _slice_of(series: np.ndarray, axis: int, index: int) -> np.ndarray:
    """A view of one slice, as (volumes, rows, columns)."""
    return np.moveaxis(series, (axis, 3), (0, 1))[index]


@dataclass(frozen=True)
class _Trial:
    """How a sample of the series fares with its slices taken to lie across one axis."""

    kept: float  # share of all signal; the same voxels count for every axis
    bright_loss: float | None  # share of the bright voxels' signal, if there are any
    phase_noise: float  # as for _LEAST_PHASE_NOISE


def _try_axis(series: np.ndarray, phase: np.ndarray, axis: int) -> _Trial:
    kept, power, bright, bright_real, bright_magnitude = np.zeros((5, series.shape[3]))
    voxels = []
    for index in range(series.shape[axis]):
        pairs = zip(_slice_of(series, axis, index), _slice_of(phase, axis, index), strict=True)
        for volume, pair in enumerate(pairs):
            if not _is_known(*pair).any():
                continue
            turn = _Rotation(*pair)
            images = np.stack([turn.real, turn.imaginary, turn.magnitude, turn.level])
            real, _, magnitude, _ = images = images.astype(float) * turn.unit
            kept[volume] += np.vdot(real, magnitude)
            power[volume] += np.vdot(magnitude, magnitude)
            bright[volume] += turn.bright.sum()
            bright_real[volume] += real[turn.bright].sum()
            bright_magnitude[volume] += magnitude[turn.bright].sum()
            voxels.append(images[:, turn.known])
    if not voxels:
        return _Trial(0, None, np.inf)
    _, imaginary, magnitude, level = np.concatenate(voxels, axis=1)
    dark = level <= np.quantile(level, _DARKEST)
    across, along = (np.median(np.abs(part[dark])) for part in (imaginary, magnitude - level))
    # Each volume counts alike, as the b0s are the brightest and have the calmest phase.
    share = np.mean(kept[power > 0] / power[power > 0])
    judged = bright >= _FEWEST_BRIGHT
    losses = 1 - bright_real[judged] / bright_magnitude[judged]
    return _Trial(
        kept=share - (1 - share) * _FITTED_VOXELS / series[..., 0].take(0, axis).size,
        bright_loss=losses.mean() if judged.any() else None,
        phase_noise=across / along if along else np.inf,
    )


def _sample(series: np.ndarray, phase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few volumes of both, in a block around the centre of the signal."""
    count = series.shape[3]
    volumes = np.linspace(0, count - 1, min(count, _TRIAL_VOLUMES)).round().astype(int)
    signal = np.zeros(series.shape[:3])
    for volume in volumes:
        magnitude = series[..., volume]
        signal += np.where(_is_known(magnitude, phase[..., volume]), np.abs(magnitude), 0)
    block = []
    for axis, length in enumerate(series.shape[:3]):
        profile = np.moveaxis(signal, axis, 0).sum((1, 2))
        in_window = np.convolve(profile, np.ones(min(_TRIAL_SIDE, length)), "valid")
        block.append(slice(start := int(in_window.argmax()), start + _TRIAL_SIDE))
    return series[tuple(block)][..., volumes], phase[tuple(block)][..., volumes]


def _possible_axes(grid: tuple[int, ...], named: int | None) -> list[int]:
    """The axes that the slices may lie across, the likeliest first."""
    if flat := [axis for axis, length in enumerate(grid) if length == 1]:
        return flat[-1:]
    expected = _USUAL_SLICE_AXIS if named is None else named
    return sorted(range(3), key=lambda axis: axis != expected)


def _choose_axis(trials: dict[int, _Trial], named: int | None, job: Job) -> int:
    expected, best = next(iter(trials)), max(trials, key=lambda axis: trials[axis].kept)
    margin = _PLAINLY_BETTER
    if trials[best].bright_loss is None:
        margin = max(margin, _PLAINLY_BETTER_IF_FAINT * trials[best].kept)
    if trials[best].kept - trials[expected].kept < margin or _fault(trials[best]):
        return expected
    if named is not None:
        job.warn(
            f"The slices are said to lie across the {_ORDINALS[named]} axis, but the phase shows "
            f"them across the {_ORDINALS[best]}, which was used. If the image was reoriented, "
            "correct SliceEncodingDirection and the header's dim_info."
        )
    return best


def _fault(trial: _Trial) -> str | None:
    """Why the phase cannot be used, if it cannot."""
    if trial.bright_loss is None and trial.kept < _LEAST_SIGNAL:
        return "it is not smooth within the slices, and almost no signal would be left"
    if trial.bright_loss is not None and trial.bright_loss > _MOST_LOSS:
        return (
            "it is not smooth within the slices, and bright voxels would lose "
            f"{trial.bright_loss:.0%} of their signal"
        )
    if trial.phase_noise < _LEAST_PHASE_NOISE:
        return "it lacks the noise that the magnitudes have, so the noise floor would stay"
    return None


def _rotate_slices(
    series: np.ndarray, phase: np.ndarray, axis: int, job: Job, keep_removed: bool
) -> None:
    def rotate(index: int) -> np.ndarray:
        """For each volume, how many voxels are bright, spared, and without a phase."""
        stored = _slice_of(series, axis, index)
        images, counts = stored.copy(), np.zeros((3, len(stored)), int)
        phases = _slice_of(phase, axis, index).copy()
        for volume, angles in enumerate(phases):
            image = images[volume]
            counts[2, volume] = (np.isfinite(image) & (image != 0) & ~np.isfinite(angles)).sum()
            if _is_known(image, angles).any():
                turn = _Rotation(image, angles)
                lost = turn.lost()
                np.copyto(image, turn.real * turn.unit, where=turn.known & ~lost)
                np.subtract(angles, turn.remainder(), out=angles, where=turn.known & ~lost)
                counts[:2, volume] = turn.bright.sum(), (lost & turn.bright).sum()
        stored[:] = images
        if keep_removed:
            _slice_of(phase, axis, index)[:] = phases
        return counts

    counts = job.map(rotate, range(series.shape[axis]), "Removing the phase")
    bright, spared, unknown = np.sum(counts, axis=0)
    if len(rough := np.flatnonzero(spared > np.maximum(_SHARE_TO_WARN * bright, _COUNT_TO_WARN))):
        job.warn(
            "In places the phase is too rough to remove, and the magnitudes were kept there, with "
            f"their noise floor: volume {', '.join(map(str, rough))} (counting from 0)."
        )
    if unknown.sum() > _SHARE_TO_WARN * series.size:
        job.warn(
            "The phase is masked or missing where the magnitudes are not, so the noise floor stays "
            "there. If those voxels matter, give the unmasked phase."
        )


def rotate_to_real(
    series: np.ndarray,
    phase: np.ndarray,
    job: Job,
    slice_axis: int | None = None,
    *,
    keep_removed: bool = False,
) -> bool:
    """Take the smooth background phase out of each slice and keep the real part, in place.

    ``phase`` is in radians, and NaN where it is unknown. ``slice_axis`` is the axis that the
    metadata name; the phase may overrule it. If the phase does not fit the magnitudes, they stay
    as they are, with a warning, and False is returned: the series still has its noise floor.

    With ``keep_removed``, ``phase`` becomes the phase that was removed, for ``to_complex``.
    """
    sample, axes = _sample(series, phase), _possible_axes(series.shape[:3], slice_axis)
    trials = dict(zip(axes, job.map(lambda axis: _try_axis(*sample, axis), axes), strict=True))
    axis = _choose_axis(trials, slice_axis, job)
    if fault := _fault(trials[axis]):
        job.warn(
            f"The phase was not used, and the magnitudes were denoised alone: {fault}. "
            "Check that it is this series' own phase, unfiltered and in a usual unit."
        )
        return False
    job.resolved["slice_axis"] = axis
    _rotate_slices(series, phase, axis, job, keep_removed)
    return True


def to_complex(series: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The series turned by a phase, as complex64. Where that is unknown, the values stay real."""
    result = np.empty(series.shape, np.complex64)
    for plane, values, angles in zip(result, series, phase, strict=True):
        known = np.isfinite(angles) & np.isfinite(values)
        plane[:] = values
        plane[known] *= np.exp(1j * angles[known])
    return result


def to_polar(real: np.ndarray, imaginary: np.ndarray) -> None:
    """Turn two float32 series into the magnitude and the phase in radians, in place."""
    for first, second in zip(real, imaginary, strict=True):
        values = first.astype(np.complex64)
        values.imag = second
        first[:], second[:] = np.abs(values), np.angle(values)
