"""The one definition of the SNR, for sidecars, a study's table, reports and ``evaluate``.

A voxel's SNR is the root mean square of its signal over σ, with the floor's power taken out. A
scan's is the median of that over the subject, which fluid does not raise as it would a mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.subject import find_subject
from dmrinoise.noise.model import Noise
from dmrinoise.noise_grids import on_working_grid
from dmrinoise.prepare.screening import LARGEST

_MOST_B0S = 3  # that the SNR is read in; more only take memory
_BRIGHT_B0 = 0.6  # of the brightest; a darker one is blank or holds only noise


def _sound(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < LARGEST, values, 0)


def _as_acquired(image: np.ndarray, noise: Noise) -> np.ndarray:
    return noise.acquired_grid.take(image) if noise.acquired_grid else image


def median_snr(series: np.ndarray, volumes: np.ndarray, noise: Noise, region: np.ndarray) -> float:
    """Of some volumes of a series (X, Y, Z, V), in a region that is not empty."""
    scales = noise.volume_scales(volumes)
    powers = [
        np.mean((_sound(plane[inside][:, volumes]) / scales) ** 2, 1, np.float64)
        / sigma[inside] ** 2
        for plane, sigma, inside in zip(series, noise.sigma, region, strict=True)
    ]
    floor = max(2 * noise.coils, 1)  # σ² from each channel
    return float(np.sqrt(max(np.median(np.concatenate(powers)) - floor, 0)))


class B0s:
    """A copy of a series' first few b0s, which show where the subject is. It must have one."""

    def __init__(self, series: np.ndarray, scheme: Scheme) -> None:
        self._numbers = scheme.low_b_groups[0][:_MOST_B0S]
        self._values = _sound(series[..., self._numbers])

    def _bright(self, noise: Noise) -> np.ndarray:
        """(X, Y, Z, n) with their σ made equal, on the acquired grid."""
        b0s = _as_acquired(self._values, noise) / noise.volume_scales(self._numbers)
        levels = b0s.mean((0, 1, 2), np.float64)
        return b0s[..., levels >= min(_BRIGHT_B0 * levels.max(), levels.max())]

    def subject(self, noise: Noise, mask: np.ndarray | None) -> np.ndarray:
        """(X, Y, Z) on the acquired grid: the mask, if there is one."""
        if mask is not None:
            return _as_acquired(mask, noise)
        b0 = self._bright(noise).mean(-1, np.float64)
        return find_subject(b0.astype(np.float32), b0 != 0)

    def snr(self, noise: Noise, mask: np.ndarray | None) -> float | None:
        """None if there is no subject."""
        b0s, subject = self._bright(noise), self.subject(noise, mask)
        even = replace(on_working_grid(noise), volume_groups=())
        found = median_snr(b0s, np.arange(b0s.shape[-1]), even, subject) if subject.any() else None
        return found and round(found, 2)
