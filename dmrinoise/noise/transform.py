"""From magnitudes to data with Gaussian noise and no floor."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from dmrinoise.core.components import Estimate, Subspace
from dmrinoise.core.job import Job
from dmrinoise.core.scan import Scan
from dmrinoise.noise.chi import (
    LevelCurve,
    log_density,
    magnitude_variance,
    mean_magnitude,
    noise_floor,
    variance_at_mean,
)
from dmrinoise.noise.koay import KoayTransform
from dmrinoise.noise.model import Noise
from dmrinoise.noise.shrinkage import shrink

# What blurs the squared signal near the floor: a squared magnitude has a standard deviation of
# 2√N, of which the first estimate keeps a share, and the floor 2Nσ² is only as good as σ.
_NOISE_KEPT = 0.125
_SIGMA_ERROR = 0.02
# In σ. A voxel whose first estimate is below this in every volume holds nothing to filter.
_PLAIN_AIR = 0.75


class Stabiliser:
    """A pointwise map that evens out the magnitudes' variance, and the way from its mean to η."""

    def __init__(self, coils: float) -> None:
        self._floor = noise_floor(coils)
        self._doubt = float(np.hypot(2 * coils**0.5 * _NOISE_KEPT, 4 * coils * _SIGMA_ERROR))
        self._extra_slope = float(magnitude_variance(0, coils)) ** -0.5 - 1
        levels = self._floor * np.geomspace(1, 100, 2000)
        extra = np.diff(levels) * (
            variance_at_mean((levels[1:] + levels[:-1]) / 2, coils) ** -0.5 - 1
        )
        self._shift = LevelCurve(levels, -np.append(extra[::-1].cumsum()[::-1], 0), 0)

        snr = self._floor * np.sinh(np.linspace(0, 4, 160))
        lowest = (mean_magnitude(snr, coils) - 7).clip(0)
        magnitudes = lowest[:, None] + (np.arange(280) + 0.5) / 20
        density = np.exp(log_density(magnitudes, snr[:, None], coils))
        means = (density * self.forward(magnitudes)).sum(1) / density.sum(1)
        excess = snr**2 - means**2
        self._lowest, self._excess = float(means[0]), LevelCurve(means, excess, excess[-1])

    def forward(self, magnitudes: np.ndarray) -> np.ndarray:
        below = np.minimum(magnitudes - self._floor, 0)
        return magnitudes + self._shift(magnitudes) + self._extra_slope * below

    def signal(self, means: np.ndarray) -> np.ndarray:
        """η for denoised ``forward`` values. At the floor it is the root of a small difference,
        so it goes softly to zero where that difference is within its own uncertainty."""
        power = np.maximum(np.maximum(means, self._lowest) ** 2 + self._excess(means), 1e-6)
        return np.sqrt(power / (1 + (self._doubt / power) ** 2))


_stabiliser = lru_cache(4)(Stabiliser)


def first_estimate(scan: Scan, noise: Noise, job: Job) -> Estimate:
    """A local low-rank estimate of a scan in units of σ, with the floor until ``remove_floor``."""
    evened = _stabiliser(noise.coils).forward if noise.coils else np.asarray
    return shrink(scan, evened, noise.correlation, job)


def remove_floor(scan: Scan, estimate: Estimate, noise: Noise, job: Job) -> None:
    """Turn the first estimate into the true signal η, and give the scan Koay's transform.

    Both change in place. Real-valued data have no floor, and stay as they are.
    """
    if not noise.coils:
        return
    stabiliser, floored = _stabiliser(noise.coils), estimate.subspace
    is_short = floored.basis is None
    _apply_koay(scan, estimate, noise.coils, job, keep_signal=is_short)
    if not is_short:
        # The floor bends the signal, so without it other components matter: 1 dB at high b.
        subspace = Subspace(scan.data.__getitem__, scan.valid, scan.scheme, job)
        estimate.move_to(subspace, stabiliser.signal, scan.valid, job)


def _apply_koay(
    scan: Scan, estimate: Estimate, coils: float, job: Job, *, keep_signal: bool
) -> None:
    """Transform the scan, and find the air. With ``keep_signal``, η replaces the scores."""
    stabiliser, koay, subspace = _stabiliser(coils), KoayTransform(coils), estimate.subspace

    def transform(x: int) -> None:
        inside = scan.valid[x]
        magnitudes = scan.data[x][inside]
        evened = stabiliser.forward(magnitudes) if subspace.has_surplus else None
        signal = stabiliser.signal(subspace.expand(estimate.scores[x][inside], evened))
        koay.apply(magnitudes, signal)
        scan.data[x][inside] = magnitudes
        estimate.has_signal[x][inside] = (signal > _PLAIN_AIR).any(1)
        if keep_signal:
            estimate.scores[x][inside] = signal

    job.map(transform, scan.planes, "Removing the noise floor")


def gaussianise(scan: Scan, noise: Noise, job: Job) -> None:
    """Give a scan in units of σ Gaussian noise and no floor. Real-valued data have them already."""
    if noise.coils:
        _apply_koay(scan, first_estimate(scan, noise, job), noise.coils, job, keep_signal=False)
