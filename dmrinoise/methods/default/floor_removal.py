"""From magnitudes to data with Gaussian noise and no floor."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.rows import put_rows
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.default.components import Estimate, Subspace
from dmrinoise.methods.default.koay import KoayTransform
from dmrinoise.methods.default.local_pca import shrink
from dmrinoise.noise.chi import (
    Floor,
    Floors,
    LevelCurve,
    curve_at,
    log_density,
    magnitude_variance,
    mean_magnitude,
    noise_floor,
    signal_from_mean,
    variance_at_mean,
)
from dmrinoise.noise.model import Noise

# What blurs the squared signal near the floor: a squared magnitude has a standard deviation of
# 2√N, of which the first estimate keeps a share, and the floor 2Nσ² is only as good as σ.
_NOISE_KEPT = 0.2
_SIGMA_ERROR = 0.04
# In σ. A voxel holds nothing to filter if its first estimate is below the one in every volume, and
# its root mean square below the other. Ghosts and leftover noise put most real air above half that.
_PEAK_OF_AIR, _LEVEL_OF_AIR = 2.0, 0.5
# The stabiliser is tabulated over levels up to a hundred times the floor, where it has settled.
_LEVELS = np.geomspace(1, 100, 2000)
# Its mean is found for these signals, in units of the floor, by a sum over magnitudes: the centres
# of steps of σ/20, from 7σ below their mean.
_SIGNALS = np.sinh(np.linspace(0, 4, 160))
_REACH, _STEP = 7, 0.05


@kernel
def _forward(
    magnitudes: np.ndarray, floor: float, shift: np.ndarray, slope: float, result: np.ndarray
) -> None:
    for i in range(len(magnitudes)):
        value = magnitudes[i]
        result[i] = (
            value + curve_at(value, floor, shift) + slope * min(value - floor, np.float32(0))
        )


@kernel
def _signal(
    means: np.ndarray, lowest: float, excess: np.ndarray, doubt: float, result: np.ndarray
) -> None:
    for i in range(len(means)):
        result[i] = curve_at(means[i], lowest, excess)
    for i in range(len(means)):  # without the look-ups, this loop is vectorised
        mean = max(means[i], lowest)
        power = max(mean * mean + result[i], np.float32(1e-6))
        unsure = (doubt / power) * (doubt / power)
        result[i] = np.sqrt(power / (np.float32(1) + unsure * unsure))


@kernel
def _has_signal(signal: np.ndarray) -> np.ndarray:
    result = np.empty(len(signal), np.bool_)
    for i in range(len(signal)):
        row, power, peaks = signal[i], np.float32(0), 0
        for v in range(len(row)):
            power, peaks = power + row[v] * row[v], peaks + (row[v] > np.float32(_PEAK_OF_AIR))
        result[i] = peaks > 0 or power > _LEVEL_OF_AIR**2 * len(row)
    return result


class Stabiliser:
    """A pointwise map that evens out the magnitudes' variance, and the way from its mean to η.

    The map's slope is one over the magnitudes' standard deviation at that level.
    """

    def __init__(self, of_group: Floor) -> None:
        # A mean of magnitudes is distributed much as the magnitude of so many channels.
        self._floor, coils = of_group, of_group.height
        floor = noise_floor(coils)
        self._doubt = np.float32(np.hypot(2 * coils**0.5 * _NOISE_KEPT, 4 * coils * _SIGMA_ERROR))
        self._extra_slope = np.float32(magnitude_variance(0, coils) ** -0.5 - 1)
        levels = floor * _LEVELS
        extra_slopes = variance_at_mean((levels[1:] + levels[:-1]) / 2, coils) ** -0.5 - 1
        extra = np.diff(levels) * extra_slopes
        self._shift = LevelCurve(levels, -np.append(extra[::-1].cumsum()[::-1], 0), 0)

        snr = floor * _SIGNALS
        lowest = (mean_magnitude(snr, coils) - _REACH).clip(0)
        magnitudes = lowest[:, None] + np.arange(_STEP / 2, 2 * _REACH, _STEP)
        density = np.exp(log_density(magnitudes, snr[:, None], coils))
        means = (density * self.forward(magnitudes)).sum(1) / density.sum(1)
        if of_group.averages > 1:
            snr = of_group.signal(mean_magnitude(snr, coils))
        excess = snr**2 - means**2
        self._excess = LevelCurve(means, excess, excess[-1])

    def forward(self, magnitudes: np.ndarray) -> np.ndarray:
        """The stabilised magnitudes, as a new float32 array."""
        result, shift = np.array(magnitudes, np.float32, order="C"), self._shift
        flat = result.reshape(-1)
        _forward(flat, shift.floor, shift.table, self._extra_slope, flat)
        return result

    def signal(self, means: np.ndarray) -> np.ndarray:
        """η for denoised ``forward`` values. At the floor it is the root of a small difference,
        so it goes softly to zero where that difference is within its own uncertainty."""
        means, excess = np.require(means, np.float32, ["C", "W"]), self._excess
        result = np.empty_like(means)
        _signal(means.reshape(-1), excess.floor, excess.table, self._doubt, result.reshape(-1))
        return result

    def gaussian(self, magnitudes: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Koay's transform of C-ordered float32 magnitudes, in place, given their signal η."""
        koay = KoayTransform(self._floor.height)
        if self._floor.averages == 1:
            koay.apply(magnitudes, signal)
        else:
            apparent = signal_from_mean(self._floor.mean(signal), self._floor.height)
            koay.apply(magnitudes, apparent)
            magnitudes += signal - apparent
        return magnitudes


_stabiliser = lru_cache(16)(Stabiliser)


def _by_group(floors: Floors, step: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """A method of ``Stabiliser``, for arrays (..., V) whose volumes have these floors."""
    return partial(floors.apply, lambda floor, *arrays: step(_stabiliser(floor), *arrays))


def first_estimate(scan: Scan, noise: Noise, job: Job) -> Estimate:
    """A local low-rank estimate of a scan in units of σ, with the floor until ``remove_floor``."""
    floors = noise.floors(scan.numbers)
    evened = _by_group(floors, Stabiliser.forward) if noise.coils else np.asarray
    return shrink(scan, evened, noise.correlation, job)


def remove_floor(scan: Scan, estimate: Estimate, noise: Noise, job: Job) -> None:
    """Turn the first estimate into the true signal η, and give the scan Koay's transform.

    Both change in place. Real-valued data have no floor, and stay as they are.
    """
    if not noise.coils:
        return
    floors, floored = noise.floors(scan.numbers), estimate.subspace
    is_short = floored.basis is None
    _apply_koay(scan, estimate, floors, job, keep_signal=is_short)
    if not is_short:
        # The floor bends the signal, so without it other components matter: 1 dB at high b.
        subspace = Subspace(scan.data.__getitem__, scan.valid, scan.scheme, job)
        estimate.move_to(subspace, _by_group(floors, Stabiliser.signal), scan.valid, job)


def _apply_koay(
    scan: Scan, estimate: Estimate, floors: Floors, job: Job, *, keep_signal: bool
) -> None:
    """Transform the scan, and find the air. With ``keep_signal``, η replaces the scores."""
    steps = Stabiliser.forward, Stabiliser.signal, Stabiliser.gaussian
    forward, signal_of, gaussian = (_by_group(floors, step) for step in steps)
    subspace = estimate.subspace

    def transform(x: int) -> None:
        inside = np.flatnonzero(scan.valid[x])
        rows, scores = (
            each[x].reshape(scan.valid[x].size, -1) for each in (scan.data, estimate.scores)
        )
        magnitudes = rows.take(inside, 0)
        evened = forward(magnitudes) if subspace.has_surplus else None
        signal = signal_of(subspace.expand(scores.take(inside, 0), evened))
        put_rows(rows, inside, gaussian(magnitudes, signal))
        estimate.has_signal[x].flat[inside] = _has_signal(signal)
        if keep_signal:
            put_rows(scores, inside, signal)

    job.map(transform, scan.planes, "Removing the noise floor")


def gaussianise(scan: Scan, noise: Noise, job: Job) -> None:
    """Give a scan in units of σ Gaussian noise and no floor. Real-valued data have them already."""
    if noise.coils:
        estimate, floors = first_estimate(scan, noise, job), noise.floors(scan.numbers)
        _apply_koay(scan, estimate, floors, job, keep_signal=False)
