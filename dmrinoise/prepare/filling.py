"""Finding the acquired matrix of a zero-filled scan, from the spectrum of its noise.

Noise fills the acquired k-space, and ends where that ends. Partial Fourier only halves its power,
and a scanner's filter lowers it gently. So the edge is a fall that is both deep and steep.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import rows_at, sample_voxels
from dmrinoise.dmri.grid import LEAST_FILLING, AcquiredGrid
from dmrinoise.errors import InputError
from dmrinoise.prepare.screening import LARGEST

_MOST_VOLUMES, _COMPONENTS = 16, 5  # more only take longer
_LINES = 300  # with five components, they give the power at one frequency to a few percent
_SHORTEST = 24  # voxels in a line; a shorter one has too few frequencies to show an edge
_TAPER = 1 / 24  # of a line: the blur that softens the ends of its stretches of tissue
_TISSUE = 0.3  # of the brightest tissue's level
# Falls in power. A filtered and unwarped edge has ten, and partial Fourier two. Less will do where
# the sidecar says that an edge is there.
_FALL, _FALL_IF_NAMED = 8.0, 3.0
# Of the voxels, and their neighbours' correlation. The least filling gives pure noise twice that.
_DARKEST, _LEAST_SHARED = 0.1, 0.07
_FAINTEST_WHITE = 0.02  # of the mean power. With less at the top, the dark holds ringing, not noise
_MOST_FILLING = 6  # no scanner stores more; an image that is smoother still has no noise
_PASSBAND = 0.25, 0.75  # of an edge's frequency. Below lies anatomy, and above the filter


@dataclass(frozen=True)
class MatrixHints:
    """What is said of the acquired matrix.

    given: the user's, along the two axes within the slices.
    lines: the sidecar's acquired and stored lines along the phase encoding.
    """

    given: tuple[int, ...] | None = None
    lines: tuple[float, float] | None = None


def _clean(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < LARGEST, values, 0)


def _brightest_volumes(series: np.ndarray) -> np.ndarray:
    """A magnitude follows the acquired spectrum only where it is well above the noise."""
    voxels = sample_voxels(np.ones(series.shape[:3], bool), series.shape[3], 2003)
    levels = np.abs(_clean(rows_at(series, voxels))).mean(0)
    return np.argsort(-levels, kind="stable")[: min(_MOST_VOLUMES, np.count_nonzero(levels))]


def _lines(series: np.ndarray, volumes: np.ndarray, axis: int) -> np.ndarray:
    """(lines, voxels, volumes) along an axis: the brighter ones of an even sample."""
    lines = np.moveaxis(series, axis, 2)
    count = lines.shape[0] * lines.shape[1]
    chosen = np.linspace(0, count - 1, min(count, 3 * _LINES + 7)).astype(int)
    i, j = np.unravel_index(chosen, lines.shape[:2])
    level = np.abs(_clean(lines[i, j, :, volumes[len(volumes) // 2]])).sum(1)
    best = np.argsort(-level, kind="stable")[:_LINES]
    along = np.arange(lines.shape[2])[:, None]
    return _clean(lines[i[best, None, None], j[best, None, None], along, volumes]).astype(float)


def _shared_in_the_dark(lines: np.ndarray) -> float:
    """The correlation of neighbours' changes between volumes, where there is least anatomy.

    At a very high SNR, smooth anatomy above white noise looks like an edge. Here it does not.
    """
    sizes = np.abs(lines).mean(-1)
    levels = np.maximum(sizes[:, 1:], sizes[:, :-1])
    known = np.minimum(sizes[:, 1:], sizes[:, :-1]) > 0
    if not known.any():
        return 0.0
    dark = known & (levels <= np.quantile(levels[known], _DARKEST))
    one, other = (np.diff(each[dark]) for each in (lines[:, 1:], lines[:, :-1]))
    return float(2 * np.sum(one * other) / (np.sum(one**2 + other**2) + 1e-300))


def _windows(lines: np.ndarray) -> np.ndarray:
    """(lines, voxels) weights that rise smoothly from zero at gaps, at the air and at the ends."""
    level = np.abs(lines[..., lines.shape[2] // 2 :]).mean(-1)
    is_tissue = level > _TISSUE * np.quantile(level, 0.98)
    length = level.shape[1]
    gaussian = np.exp(-2 * (np.pi * _TAPER * length * np.fft.rfftfreq(2 * length)) ** 2)
    smooth = np.fft.irfft(np.fft.rfft(is_tissue, 2 * length) * gaussian)[:, :length]
    return (2 * smooth - 1).clip(0) ** 2 * (level > 0)


def noise_spectrum(series: np.ndarray, volumes: np.ndarray, axis: int) -> np.ndarray:
    """The noise's power in tissue, by cycles along an axis. Empty if it can show no filling."""
    if series.shape[axis] < _SHORTEST or len(volumes) < 2:
        return np.empty(0)
    lines = _lines(series, volumes, axis)
    is_white = _shared_in_the_dark(lines) < _LEAST_SHARED
    lines *= _windows(lines)[..., None]
    rows = lines.reshape(-1, len(volumes))
    powers, axes = np.linalg.eigh(rows.T @ rows)
    # The strong components are anatomy, and one or two of the weakest may be of computed volumes.
    live = np.flatnonzero(powers > 1e-12 * powers.max())[::-1]
    if len(live) < 2:
        return np.empty(0)
    scores = np.c_[rows @ axes[:, live[len(live) // 2 :][-_COMPONENTS:]], rows[:, 0]]
    spectra = (np.abs(np.fft.rfft(scores.reshape(*lines.shape[:2], -1), axis=1)) ** 2).sum(0)
    # No volume has less power than its noise, and the brightest has least beyond the edge.
    power = np.minimum(np.median(spectra[:, :-1], 1), spectra[:, -1])
    return power[:0] if is_white and power[-3:].mean() > _FAINTEST_WHITE * power.mean() else power


def _mean_between(power: np.ndarray, low: float, high: float) -> float:
    return float(power[math.ceil(low) : math.floor(high) + 1].mean())


def edge_of(power: np.ndarray) -> float:
    """In cycles: the foot of the steepest deep fall, plus the width of that fall.

    So the softer an edge is, the more room it gets, and a gentle filter has none.
    """
    at_most = np.maximum.accumulate(power[::-1])[::-1]  # from each frequency on
    feet = np.arange(max(len(power) // _MOST_FILLING, 3), len(power))
    passbands = [_mean_between(power, *np.multiply(_PASSBAND, foot)) for foot in feet]
    feet = feet[_FALL * at_most[feet] < passbands]
    logs = -np.log(at_most.clip(1e-300))
    tops = np.interp(logs[feet] - np.log(_FALL), logs, np.arange(len(power)))
    return float(np.min(2 * feet - tops, initial=np.inf))


def _falls_at(power: np.ndarray, cycles: float) -> bool:
    if not 4 <= cycles <= (len(power) - 1) / LEAST_FILLING:
        return False
    inside = _mean_between(power, *np.multiply(_PASSBAND, cycles))
    return inside > _FALL_IF_NAMED * _mean_between(power, 1.1 * cycles, 1.4 * cycles)


def _read_axis(power: np.ndarray, stored: int, hints: MatrixHints) -> tuple[int, str]:
    """The acquired lines along one axis, and what shows them."""
    lines = 2 * edge_of(power) if len(power) else np.inf
    if hints.lines:
        # Voxels are mostly square, so the sidecar's filling is tried on either axis. If the image
        # has more lines than it says, that was filled again, or is the longer side.
        acquired, written = hints.lines
        for named in sorted({acquired, acquired * stored / written}, reverse=True):
            if _falls_at(power, named / 2) and lines > _PASSBAND[1] * named:
                return math.ceil(named), "sidecar"
    is_filled = LEAST_FILLING * (lines + 1) <= stored
    return (math.ceil(lines), "spectrum") if is_filled else (stored, "stored")


def _axes_in_plane(stored: tuple[int, ...], found: list[int], named: int | None) -> tuple[int, ...]:
    """Slices are excited one by one, so they lie along the axis that is least filled."""
    across = max((2, 1, 0), key=lambda a: (found[a] / stored[a], a == named, -stored[a]))
    return tuple(axis for axis in range(3) if axis != across)


def _given_grid(usual: AcquiredGrid, matrix: tuple[int, ...]) -> AcquiredGrid:
    stored = AcquiredGrid.as_stored(usual.stored, usual.axes).matrix
    if any(given > most for given, most in zip(matrix, stored, strict=True)):
        raise InputError(
            f"the acquired matrix is given as {matrix[0]},{matrix[1]}, but the slices are stored "
            f"as {stored[0]},{stored[1]}. Give at most that, in the order of the voxel axes."
        )
    return AcquiredGrid(usual.stored, usual.axes, matrix, "given")


def find_acquired_grid(
    series: np.ndarray, hints: MatrixHints, slice_axis: int | None, job: Job
) -> AcquiredGrid:
    """Of a raw series (X, Y, Z, V). Where the evidence is weak, it is the stored grid."""
    stored, volumes = series.shape[:3], _brightest_volumes(series)
    spectra = job.map(lambda axis: noise_spectrum(series, volumes, axis), range(3))
    found = [_read_axis(*each, hints) for each in zip(spectra, stored, strict=True)]
    axes = _axes_in_plane(stored, [lines for lines, _ in found], slice_axis)
    matrix, sources = zip(*(found[axis] for axis in axes), strict=True)
    source = next(name for name in ("sidecar", "spectrum", "stored") if name in sources)
    grid = AcquiredGrid(stored, axes, matrix, source)
    return _given_grid(grid, hints.given) if hints.given else grid
