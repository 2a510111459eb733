"""The last check before anything is written: is the result still the scan that came in?

It is made for each shell of each group of volumes: on the result in bright tissue, and on the floor
in the faintest voxels. It is there to catch gross faults, whatever their cause; ``evaluate`` judges
the finer points.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.samples import rows_at, sample_voxels, unexplained
from dmrinoise.dmri.bands import Band
from dmrinoise.dmri.scan import Scan
from dmrinoise.noise.chi import Floor
from dmrinoise.noise.model import Noise
from dmrinoise.noise.readings import shape_of_noise

_VOXELS = 4000  # their mean is good to 0.02 of the noise; more only take longer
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
# No signal is below the floor. It is too high if it exceeds the power of the subject's faintest
# voxels by this factor and by half a channel, or has twice the channels that the voxels on it show.
_FAINTEST, _ABOVE_FAINTEST, _ABOVE_SHAPE = 0.05, 1.3, 2.0
_FEWEST_FAINT = 400  # samples; they give their power to 5%
_FITTED_TOGETHER = 32  # volumes; more explain little more of each other, at a square cost
_ROWS_PER_VOLUME = 4  # with fewer, the fit explains the noise too, and the bound is too low


@dataclass(frozen=True)
class Comparison:
    """One shell of one group of volumes, in bright tissue.

    volumes: their numbers in the series.
    level: the result's mean over the input's. It is below 1 where a noise floor was removed.
    residual_mean, residual_size: the mean and the root mean square of the input less the result,
        once the result has its floor back. They are in units of the noise's spread.
    floor_over_faintest: the floor's power over that of the subject's faintest voxels, if known.
    fault: what is grossly wrong, or None.
    """

    volumes: tuple[int, ...]
    level: float
    residual_mean: float
    residual_size: float
    fault: str | None
    floor_over_faintest: float | None = None


def _most_noise(rows: np.ndarray) -> float:
    """A bound on the noise that needs no model: what the volumes cannot explain of each other."""
    rows = rows[:, :_FITTED_TOGETHER]
    if rows.shape[1] < 2 or len(rows) < _ROWS_PER_VOLUME * rows.shape[1]:
        return np.inf
    return float(np.sqrt(np.mean(unexplained(rows) ** 2)))


def _judge_floor(floor: Floor, subject: np.ndarray, every: np.ndarray) -> tuple[float | None, bool]:
    """The floor over the faintest tissue, and whether it is too high, from one band's samples
    (voxels, volumes) in units of σ. Voxels are chosen in some volumes, and read in the others."""
    if not floor.coils or subject.shape[1] < 2:
        return None, False
    on_floor = every[(every**2).mean(1) < 2 * _ABOVE_FAINTEST * floor.height]
    shown = max(shape_of_noise(on_floor), 1) if on_floor.size > 4 * _FEWEST_FAINT else np.inf
    is_too_high = floor.height > _ABOVE_SHAPE * shown
    order = np.argsort((subject[:, ::2] ** 2).mean(1), kind="stable")
    faintest = subject[order[: int(_FAINTEST * len(order))], 1::2]
    if faintest.size < _FEWEST_FAINT or not (power := float(np.mean(faintest**2)) / 2):
        return None, is_too_high
    is_too_high |= floor.height > max(_ABOVE_FAINTEST * power, power + 0.5)
    return round(floor.height / power, 3), is_too_high


class Guard:
    """Remembers a sample of a scan before it is filtered, and compares the result with it."""

    def __init__(self, scan: Scan, *, is_published: bool = False) -> None:
        self._scan = scan
        self._largest = _SIZE_OF_A_PAPERS if is_published else _SIZE_IN_SPREADS
        self._voxels = sample_voxels(scan.bright, len(scan.levels), _VOXELS)
        self._input = rows_at(scan.data, self._voxels)
        regions = scan.subject, scan.usable
        wider = (sample_voxels(region, len(scan.levels), 2 * _VOXELS) for region in regions)
        self._wider = [(voxels, rows_at(scan.data, voxels)) for voxels in wider]

    def compare(self, noise: Noise, *, signed: bool) -> list[Comparison]:
        """Hold the scan's present values, in its own units, against those that it had.

        A ``signed`` result still has its noise, and only its mean over a band has a floor to add.
        """
        result = rows_at(self._scan.data, self._voxels)
        return [
            self._compare(band, noise, result[:, band.volumes], signed=signed)
            for band in self._parts(noise)
        ]

    def compare_without_floor(self, noise: Noise) -> list[Comparison]:
        """The same for the input less its noise floor, which is all that a tensor fit changes."""
        comparisons = []
        for band in self._parts(noise):
            sigma, floor = self._model(band, noise, self._voxels)
            snr = self._input[:, band.volumes] / sigma
            mean = snr.mean(1, keepdims=True)
            result = sigma * (snr - mean + floor.signal(mean))
            comparisons.append(self._compare(band, noise, result, signed=True))
        return comparisons

    def _parts(self, noise: Noise) -> Iterator[Band]:
        """Each band of each group of volumes."""
        scales = noise.volume_scales(self._scan.numbers)
        for band in self._scan.bands:
            for scale in np.unique(scales[band.volumes]):
                yield Band(band.volumes[scales[band.volumes] == scale], band.is_b0)

    def _model(self, band: Band, noise: Noise, voxels: np.ndarray) -> tuple[np.ndarray, Floor]:
        """A part's σ (voxels, 1) and its floor."""
        first = self._scan.numbers[band.volumes[:1]]
        sigma = noise.sigma.take(voxels)[:, None].astype(float) * noise.volume_scales(first)
        return sigma, noise.floors(first)[0]

    def _compare(self, band: Band, noise: Noise, after: np.ndarray, *, signed: bool) -> Comparison:
        volumes = tuple(self._scan.numbers[band.volumes].tolist())
        before = self._input[:, band.volumes]
        if not np.isfinite(after).all():
            return Comparison(volumes, np.nan, np.nan, np.nan, "holds values that are not numbers")
        sigma, floor = self._model(band, noise, self._voxels)
        signal = (after.mean(1, keepdims=True) if signed else after) / sigma
        residual = before - after - sigma * (floor.mean(signal.clip(0)) - signal.clip(0))
        spread = float(np.sqrt(np.mean(floor.variance(signal) * sigma**2)))
        spread = max(min(spread, _most_noise(before)), 1e-300)
        mean, size = float(residual.mean()), float(np.sqrt(np.mean(residual**2)))
        level = float(after.mean() / before.mean()) if before.mean() else 1.0
        wider = (
            rows[:, band.volumes] / self._model(band, noise, at)[0] for at, rows in self._wider
        )
        over_faintest, is_too_high = _judge_floor(floor, *wider)
        noticeable, fault = _SHARE_OF_LEVEL * np.abs(before).mean(), None
        if abs(mean) > max(noticeable, _MEAN_IN_SPREADS * spread):
            fault = f"has {level:.0%} of the input's signal, which the noise floor does not explain"
        elif size > max(noticeable, self._largest * spread):
            fault = f"differs from the input by {size / spread:.2g} times the noise"
        elif band.is_b0 and floor.height > 1 and level < _LEAST_B0_LEVEL:
            fault = f"has {level:.0%} of the input's signal, the rest being taken for noise floor"
        elif is_too_high:
            fault = "has lost a higher noise floor than the faintest voxels show"
        return Comparison(volumes, level, mean / spread, size / spread, fault, over_faintest)


def describe_fault(comparisons: list[Comparison]) -> str | None:
    """The fault of the largest group that has one, as a clause; None if all is well."""
    faulty = [each for each in comparisons if each.fault]
    if not faulty:
        return None
    worst = max(faulty, key=lambda each: len(each.volumes))
    others = f" and {len(worst.volumes) - 1} like it" if len(worst.volumes) > 1 else ""
    return f"the tissue in volume {worst.volumes[0]}{others} {worst.fault}"
