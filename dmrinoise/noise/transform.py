"""From magnitudes to data with Gaussian noise and no floor."""

from __future__ import annotations

import numpy as np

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


def first_estimate(scan: Scan, noise: Noise, job: Job) -> np.ndarray:
    """A local low-rank estimate of the true signal η of a scan in units of σ, in a new array."""
    if not noise.coils:
        estimate = scan.data.copy()
        shrink(estimate, scan, noise.correlation, job)
        return estimate
    stabiliser, estimate = Stabiliser(noise.coils), np.empty_like(scan.data)

    def stabilise(x: int) -> None:
        estimate[x] = stabiliser.forward(scan.data[x])

    def to_signal(x: int) -> None:
        estimate[x] = stabiliser.signal(estimate[x]) * scan.valid[x, ..., None]

    job.map(stabilise, range(len(estimate)))
    shrink(estimate, scan, noise.correlation, job)
    job.map(to_signal, range(len(estimate)))
    return estimate


def remove_floor(scan: Scan, signal: np.ndarray, noise: Noise, job: Job) -> None:
    """Koay's transform of a scan in units of σ, in place, given an estimate of its signal η."""
    if not noise.coils:
        return
    koay = KoayTransform(noise.coils)

    def transform(x: int) -> None:
        koay.apply(scan.data[x], signal[x])
        scan.data[x][~scan.valid[x]] = 0

    job.map(transform, range(len(signal)), "Removing the noise floor")


def gaussianise(scan: Scan, noise: Noise, job: Job) -> None:
    """Give a scan in units of σ Gaussian noise and no floor. Real-valued data have them already."""
    if noise.coils:
        remove_floor(scan, first_estimate(scan, noise, job), noise, job)
