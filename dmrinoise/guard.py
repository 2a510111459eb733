"""The last check before anything is written: is the result still the scan that came in?

It is made on a sample of bright tissue, for each shell of each group of volumes. It is there to
catch gross faults, whatever their cause; ``evaluate`` judges the finer points.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dmrinoise.core.bands import Band
from dmrinoise.core.samples import rows_at, sample_voxels, unexplained
from dmrinoise.core.scan import Scan
from dmrinoise.noise.chi import magnitude_variance, mean_magnitude, signal_from_mean
from dmrinoise.noise.model import Noise

_VOXELS = 4000  # their mean is good to 0.02 of the noise; more only take longer
_BRIGHTEST = 0.15  # of the voxels with data; tissue, even where air fills most of the image
# A departure is gross if it is this share of the tissue's level, and also stands out of the noise.
# Tighter limits catch more, and reject sound results: on the real test scans, lowrank and lopdwi
# reach about half of the limits in spreads.
_SHARE_OF_LEVEL = 0.05
_MEAN_IN_SPREADS = 0.5
_SIZE_IN_SPREADS = 2.5
_SIZE_OF_A_PAPERS = 4.0  # the published variants take anatomy too: up to 2.5 on those scans
# Of the b0s' level. A floor that takes more is as high as the brightest tissue's signal, which
# no usable scan has; Rician noise would need an SNR below 1.2.
_LEAST_B0_LEVEL = 0.7
_FITTED_TOGETHER = 32  # volumes; more explain little more of each other, at a square cost
_ROWS_PER_VOLUME = 4  # with fewer, the fit explains the noise too, and the bound is too low


@dataclass(frozen=True)
class Comparison:
    """One shell of one group of volumes, in bright tissue.

    volumes: their numbers in the series.
    level: the result's mean over the input's. It is below 1 where a noise floor was removed.
    residual_mean, residual_size: the mean and the root mean square of the input less the result,
        once the result has its floor back. They are in units of the noise's spread.
    fault: what is grossly wrong, or None.
    """

    volumes: tuple[int, ...]
    level: float
    residual_mean: float
    residual_size: float
    fault: str | None


def _most_noise(rows: np.ndarray) -> float:
    """A bound on the noise that needs no model: what the volumes cannot explain of each other."""
    rows = rows[:, :_FITTED_TOGETHER]
    if rows.shape[1] < 2 or len(rows) < _ROWS_PER_VOLUME * rows.shape[1]:
        return np.inf
    return float(np.sqrt(np.mean(unexplained(rows) ** 2)))


class Guard:
    """Remembers a sample of a scan before it is filtered, and compares the result with it."""

    def __init__(self, scan: Scan, *, is_published: bool = False) -> None:
        self._scan = scan
        self._largest = _SIZE_OF_A_PAPERS if is_published else _SIZE_IN_SPREADS
        self._voxels = sample_voxels(scan.brightest(_BRIGHTEST), len(scan.levels), _VOXELS)
        self._input = rows_at(scan.data, self._voxels)

    def compare(self, noise: Noise, *, signed: bool) -> list[Comparison]:
        """Hold the scan's present values, in its own units, against those that it had.

        A ``signed`` result still has its noise, and only its mean over a band has a floor to add.
        """
        result = rows_at(self._scan.data, self._voxels)
        return [
            self._compare(band, sigma, result[:, band.volumes], noise.coils, signed=signed)
            for band, sigma in self._parts(noise)
        ]

    def compare_without_floor(self, noise: Noise) -> list[Comparison]:
        """The same for the input less its noise floor, which is all that a tensor fit changes."""
        comparisons = []
        for band, sigma in self._parts(noise):
            snr = self._input[:, band.volumes] / sigma
            mean = snr.mean(1, keepdims=True)
            result = sigma * (snr - mean + signal_from_mean(mean, noise.coils))
            comparisons.append(self._compare(band, sigma, result, noise.coils, signed=True))
        return comparisons

    def _parts(self, noise: Noise) -> Iterator[tuple[Band, np.ndarray]]:
        """Each band of each group of volumes, and its σ (voxels, 1)."""
        scales = noise.volume_scales(self._scan.numbers)
        sigma = noise.sigma.reshape(-1)[self._voxels, None].astype(float)
        for band in self._scan.bands:
            for scale in np.unique(scales[band.volumes]):
                yield Band(band.volumes[scales[band.volumes] == scale], band.is_b0), sigma * scale

    def _compare(
        self, band: Band, sigma: np.ndarray, after: np.ndarray, coils: float, *, signed: bool
    ) -> Comparison:
        volumes = tuple(self._scan.numbers[band.volumes].tolist())
        before = self._input[:, band.volumes]
        if not np.isfinite(after).all():
            return Comparison(volumes, np.nan, np.nan, np.nan, "holds values that are not numbers")
        signal = (after.mean(1, keepdims=True) if signed else after) / sigma
        floor = sigma * (mean_magnitude(signal.clip(0), coils) - signal.clip(0))
        residual = before - after - floor
        spread = float(np.sqrt(np.mean(magnitude_variance(signal, coils) * sigma**2)))
        spread = max(min(spread, _most_noise(before)), 1e-300)
        mean, size = float(residual.mean()), float(np.sqrt(np.mean(residual**2)))
        level = float(after.mean() / before.mean()) if before.mean() else 1.0
        noticeable, fault = _SHARE_OF_LEVEL * np.abs(before).mean(), None
        if abs(mean) > max(noticeable, _MEAN_IN_SPREADS * spread):
            fault = f"has {level:.0%} of the input's signal, which the noise floor does not explain"
        elif size > max(noticeable, self._largest * spread):
            fault = f"differs from the input by {size / spread:.2g} times the noise"
        elif band.is_b0 and coils > 1 and level < _LEAST_B0_LEVEL:
            fault = f"has {level:.0%} of the input's signal, the rest being taken for noise floor"
        return Comparison(volumes, level, mean / spread, size / spread, fault)


def describe_fault(comparisons: list[Comparison]) -> str | None:
    """The fault of the largest group that has one, as a clause; None if all is well."""
    faulty = [each for each in comparisons if each.fault]
    if not faulty:
        return None
    worst = max(faulty, key=lambda each: len(each.volumes))
    others = f" and {len(worst.volumes) - 1} like it" if len(worst.volumes) > 1 else ""
    return f"bright tissue in volume {worst.volumes[0]}{others} {worst.fault}"
