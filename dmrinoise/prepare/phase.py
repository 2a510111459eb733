"""From magnitude and phase to real values, whose noise is Gaussian (Eichner et al. 2015).

The rotation assumes that the phase is smooth within a slice. Where it is not, signal turns into
the imaginary part and is thrown away, so every rotation is held against the magnitudes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.prepare.phase_pairing import faint_noise, is_untied
from dmrinoise.prepare.phase_rotation import Rotation, is_known, noise_level, real_values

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

# The check that the phase is the scan's own takes whole slices, until it has about so many samples.
_PAIRING_SAMPLES = 1_000_000
_TOGETHER = 64  # volumes at a time; more tell little more, and take more memory

# Voxels that keep their magnitudes are worth a warning from this share, and this number, on.
_SHARE_TO_WARN, _COUNT_TO_WARN = 0.01, 20
_ORDINALS = ("first", "second", "third")


def _spread_out(count: int, most: int) -> np.ndarray:
    """Indices of at most so many out of ``count``, from the middles of equal parts."""
    most = min(count, most)
    return (2 * np.arange(most) + 1) * count // (2 * most)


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
            if not is_known(*pair).any():
                continue
            turn = Rotation(*pair)
            images = np.stack([turn.turned.real, turn.turned.imag, turn.magnitude, turn.level])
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
        signal += np.where(is_known(magnitude, phase[..., volume]), np.abs(magnitude), 0)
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


def _is_of_another_scan(series: np.ndarray, phase: np.ndarray, axis: int, job: Job) -> bool:
    volumes = _spread_out(series.shape[3], _TOGETHER)
    samples_of_slice = series[..., 0].take(0, axis).size * len(volumes)
    slices = _spread_out(series.shape[axis], -(-_PAIRING_SAMPLES // samples_of_slice))

    def noise_of(index: int) -> np.ndarray:
        return faint_noise(*(_slice_of(each, axis, index)[volumes] for each in (series, phase)))

    return is_untied(np.hstack(job.map(noise_of, slices.tolist())))


def _rotate_volumes(images: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Turn one slice's images (volumes, rows, columns) into real values, and its phases into those
    that were removed. Counts each volume's bright voxels, and those of them that were spared."""
    known = is_known(images, phases)
    unit = float(np.abs(images[known]).max(initial=1e-30))
    turned, sigma = np.zeros(images.shape, np.complex64), np.zeros(images.shape, np.float32)
    counts = np.zeros((2, len(images)), int)
    for volume in np.flatnonzero(known.any((1, 2))):
        turn = Rotation(images[volume], phases[volume])
        lost, scale = turn.lost(), turn.unit / unit
        known[volume] &= ~lost
        turned[volume] = turn.turned * known[volume] * scale
        sigma[volume] = noise_level(turned[volume], known[volume])
        counts[:, volume] = turn.bright.sum(), (lost & turn.bright).sum()
    np.subtract(phases, np.angle(turned) - np.float32(np.pi) * (images < 0), phases, where=known)
    np.copyto(images, real_values(turned, sigma) * unit, where=known)
    return counts


def _rotate_slices(
    series: np.ndarray, phase: np.ndarray, axis: int, job: Job, keep_removed: bool
) -> None:
    parts = -(-series.shape[3] // _TOGETHER)

    def rotate(index: int) -> np.ndarray:
        """For each volume, how many voxels are bright, spared, and without a phase."""
        stored, stored_phases = _slice_of(series, axis, index), _slice_of(phase, axis, index)
        counts = np.zeros((3, len(stored)), int)
        for part in np.array_split(np.arange(len(stored)), parts):
            images, phases = (np.ascontiguousarray(each[part]) for each in (stored, stored_phases))
            counts[2, part] = (is_known(images, images) & ~np.isfinite(phases)).sum((1, 2))
            counts[:2, part] = _rotate_volumes(images, phases)
            stored[part] = images
            if keep_removed:
                stored_phases[part] = phases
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
    fault = _fault(trials[axis])
    if not fault and _is_of_another_scan(series, phase, axis, job):
        fault = "its noise is not that of the magnitudes, so faint signal would be lost"
    if fault:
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
