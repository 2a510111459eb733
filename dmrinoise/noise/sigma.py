"""The estimators of σ, by name. The default weighs what four readings say of it.

An estimator takes the evidence and a coil count, and gives the map of σ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from dmrinoise.compute.samples import sample_rows
from dmrinoise.dmri.scan import Scan
from dmrinoise.errors import InputError
from dmrinoise.noise.background import EVEN, piesno, unevenness
from dmrinoise.noise.belief import belief
from dmrinoise.noise.chi import magnitude_variance, noise_floor, variance_at_mean
from dmrinoise.noise.local import LocalNoise, Spreads
from dmrinoise.noise.readings import Detail, Repeats

_QUIETEST = 0.03  # of the patches; more would take in anatomy, fewer would scatter
_MOST_VOLUMES = 16  # of the finest detail; more would leave no frequencies to spare
_FEWEST_PATCHES = 30
_AMPLE = 0.05, 0.25  # of the subject's size: a background that begins to count, and counts in full
_LOUDEST = 0.9  # the quantile of the map up to which the background may raise it
_CANDIDATES = np.linspace(-5, 0, 2501)  # log σ over the patches' map; they never read too low
_TENSOR = 7  # the volumes that a tensor fills
# The other constants in this file are errors of log σ. They were set on real scans, and on seeds 0
# to 239 of benchmarks/situations.py.
_SHARED = 0.35  # of the patches' doubt: the anatomy that other readings in tissue hold too
_CAUTION = 0.4  # standard deviations. Too high a σ costs signal, and too low a one only noise


class Reading(NamedTuple):
    """Log σ over the patches' map, and by how much that may be too high and too low.

    tails: on those two sides, the degrees of freedom of its error, which follows Student's t.
        Anatomy can raise a reading by any amount, and a scanner can dim the air by much.
    """

    value: float
    too_high: float
    too_low: float
    tails: tuple[float, float] = 1, 6


class Estimate(NamedTuple):
    """A map of σ, the factor by which the patches' map was lowered, and the share by which
    its square may still be too high."""

    sigma: np.ndarray
    share: float = 1.0
    excess: float = 0.0


@dataclass
class Evidence:
    """A scan whose factors on σ have been divided out, and what was read of it.

    order: the volumes, from the brightest. averages: (V,).
    anatomy: its part of the correlation between neighbours.
    shell: the largest set of volumes of like contrast. rule: as ``split_spectrum`` takes it.
    """

    scan: Scan
    order: np.ndarray
    averages: np.ndarray
    background: np.ndarray
    correlation: np.ndarray
    anatomy: float
    detail: Detail
    shell: Repeats | None
    rule: str

    @cached_property
    def patches(self) -> tuple[LocalNoise, Spreads]:
        scan, known = self.scan, (self.order, self.correlation, self.rule, self.averages)
        local = LocalNoise(scan.data, scan.usable, *known, scan.job)
        return local, local.measure()

    @cached_property
    def crowding(self) -> np.ndarray:
        """In the subject: the share of a patch's components that hold signal, and by how much its
        weakest falls short of noise."""
        local, spreads = self.patches
        inside = local.share_of(self.scan.subject)
        filled, shortfall = spreads.crowding[inside >= 0.9 * inside.max()].T
        return np.array([filled.mean(), np.median(shortfall)])

    @cached_property
    def weakest_detail(self) -> np.ndarray:
        """Each patch's reading of σ, scaled so that the quietest are right for pure noise."""
        fine = self.detail.fine[..., self.order[:_MOST_VOLUMES]]
        fine = fine / np.sqrt(self.detail.noise_variances(self.correlation))[:, None]
        both = np.r_[np.random.default_rng(0).normal(size=(500, *fine.shape[1:])), fine]
        kept = min(fine.shape[1:])
        powers = np.linalg.eigvalsh(both.transpose(0, 2, 1) @ both)[:, -kept:].clip(0)
        weaker = powers[:, : max(kept // 2, 1)].mean(1)
        return np.sqrt(weaker[500:] / np.quantile(weaker[:500], _QUIETEST))

    @cached_property
    def air(self) -> np.ndarray:
        """(voxels, volumes) a sample of the background, in the volumes with fewest averages."""
        return sample_rows(self.scan.data, self.background)[:, self.averages == self.averages.min()]

    @property
    def has_air(self) -> bool:
        return min(self.air.shape) > 1

    @cached_property
    def air_trust(self) -> float:
        """From 0 to 1. A background fades in with its size, so that a crop makes no jump."""
        return float(belief(self.background.sum() / self.scan.subject.sum(), *_AMPLE))

    @cached_property
    def air_level(self) -> tuple[float, float]:
        """Their mean in the typical place, and how uneven it is, from 0 to 1."""
        uneven, typical = unevenness(self.scan.brightness, self.background)
        return typical * float(self.air.mean()), uneven


def _median_variance(rows: np.ndarray) -> float:
    """Of repeats (voxels, volumes). The median ignores the voxels that hold some anatomy."""
    return float(np.median(rows.var(1)) * rows.shape[1] / special.chdtri(rows.shape[1] - 1, 0.5))


def read_patches(evidence: Evidence) -> Reading:
    """Anatomy raises this where it leaves few components free, where motion spills it into all of
    them so that the spectrum keeps falling, and where it shows across the slices."""
    filled, shortfall = evidence.crowding
    crowded = 0.7 * filled**5 * (_TENSOR / len(evidence.order)) ** 0.4
    spilled = 0.6 * belief(shortfall, 0.08, 0.24) * belief(filled, 0.25, 0.4)
    across = min(evidence.anatomy, 0.45)  # anatomy alone has a correlation of about a half
    return Reading(0, 0.001 + crowded + spilled + 0.3 * across / (1 - 2 * across), 1, (2, 6))


def _less_anatomy(value: float, anatomy: float) -> float:
    """A reading that shows anatomy in the patches holds some too. One that agrees shows none."""
    return value - np.clip(-value, 0, _SHARED * anatomy)


def read_detail(evidence: Evidence, sigma: np.ndarray, coils: float, anatomy: float) -> Reading:
    """The weaker components of the finest detail, in the quietest patches. It has less anatomy."""
    voxels, volumes = evidence.detail.voxels, evidence.order[:_MOST_VOLUMES]
    there, rows = sigma.take(voxels[:, 0]), evidence.scan.data.reshape(sigma.size, -1)
    levels = rows[voxels[:, ::3, None], volumes].mean(1) / np.sqrt(evidence.averages[volumes])
    expected = there * np.sqrt(variance_at_mean(levels / there[:, None], coils).mean(1))
    ratio = np.quantile(evidence.weakest_detail / expected, _QUIETEST)
    return Reading(_less_anatomy(np.log(ratio + 1e-9), anatomy), 0.18 + 0.4 * anatomy, 0.14)


def read_shell(evidence: Evidence, sigma: np.ndarray, coils: float, anatomy: float) -> Reading:
    """In isotropic voxels the directions of a shell are repeats, unless the head has moved.

    Fluid on a floor that was not found reads too low, and a long series can afford to doubt it.
    """
    shell = evidence.shell
    assert shell
    rows = shell.lowest(shell.nearby_spreads, sigma, _QUIETEST)
    ratio = _median_variance(rows) / np.median(variance_at_mean(rows.mean(1), coils))
    too_low = 0.006 * max(len(evidence.order), 17)
    value = _less_anatomy(np.log(ratio + 1e-18) / 2, anatomy)
    return Reading(value, 0.4 + 0.4 * anatomy, too_low, tails=(1, 30))


def read_air(evidence: Evidence, typical: float, coils: float) -> Reading:
    """The background's spread has no anatomy. But a scanner that leaves it uneven has dimmed it,
    and several channels may be correlated, which makes signal noisier than air."""
    ratio = np.sqrt(_median_variance(evidence.air) / magnitude_variance(0, coils)) / typical
    uneven = evidence.air_level[1]
    too_low = 0.025 + 0.45 * uneven + 2.5 * uneven**2 + 0.1 * (1 - 1 / max(coils, 1))
    too_low += 0.3 * (1 - evidence.air_trust)  # a small one cannot show that it is even
    return Reading(np.log(ratio + 1e-9), 0.08, too_low, tails=(6, 3))


def weigh(readings: list[Reading]) -> tuple[float, float]:
    """The mean and the standard deviation of log σ, given all the readings."""
    logs = np.zeros(len(_CANDIDATES))
    for value, too_high, too_low, tails in readings:
        errors = value - _CANDIDATES
        scale, freedom = np.where(errors > 0, too_high, too_low), np.where(errors > 0, *tails)
        logs -= (freedom + 1) / 2 * np.log1p((errors / scale) ** 2 / freedom)
    likelihood = np.exp(logs - logs.max())
    mean = np.average(_CANDIDATES, weights=likelihood)
    return float(mean), float(np.average((_CANDIDATES - mean) ** 2, weights=likelihood) ** 0.5)


def _readings(evidence: Evidence, sigma: np.ndarray, typical: float, coils: float) -> list[Reading]:
    readings = [patches := read_patches(evidence)]
    if len(evidence.detail.voxels) >= _FEWEST_PATCHES and evidence.detail.fine.size:
        readings.append(read_detail(evidence, sigma, coils, patches.too_high))
    if evidence.shell:
        readings.append(read_shell(evidence, sigma, coils, patches.too_high))
    if evidence.has_air:
        readings.append(read_air(evidence, typical, coils))
    return readings


def _up_to_the_air(evidence: Evidence, sigma: np.ndarray, coils: float) -> np.ndarray:
    """Resampling and correlated channels lower the spread in places, but not the floor. If the
    background is even and ample, the floor is nowhere below its level."""
    level, uneven = evidence.air_level
    least = level / noise_floor(coils) / evidence.averages.min() ** 0.5
    least = min(least, np.quantile(sigma[evidence.scan.subject], _LOUDEST))
    trust = evidence.air_trust * (1 - belief(uneven, *EVEN))
    lacking = np.float32(least) - sigma
    beyond_scatter = belief(lacking, 0.03 * least, 0.08 * least + 1e-30).astype(np.float32)
    return sigma + np.float32(trust) * beyond_scatter * lacking


def from_patches(evidence: Evidence, coils: float, final: bool = True) -> Estimate:
    """The patches' map, at the level that all readings give. The ``final`` one takes longer."""
    local, spreads = evidence.patches
    background = local.share_of(evidence.background) > 0.5
    values = local.fit(spreads, coils, background)
    if coils and final:
        values = local.refine(spreads, values, coils, background)
    sigma = local.to_map(values)
    typical = np.median(sigma[evidence.scan.subject])
    lowered, doubt = weigh(_readings(evidence, sigma, typical, coils))
    share = np.float32(np.exp(lowered - _CAUTION * doubt**2 / (doubt + 0.1)))
    sigma = share * typical * (sigma / typical) ** share  # the shape holds anatomy too
    if coils and final and evidence.has_air:
        sigma = _up_to_the_air(evidence, sigma, coils)
    unseen = 0.25 * evidence.crowding[0] * (1 + 5 * (_TENSOR / len(evidence.order)) ** 2)
    return Estimate(sigma, float(share), float(2 * doubt + unseen))


def from_background(evidence: Evidence, coils: float) -> Estimate:
    """PIESNO: one σ for the whole image."""
    if not evidence.background.any():
        raise InputError(
            "PIESNO needs background noise, and here the background is zeroed, cropped or "
            "too small. Use the method auto or mppca."
        )
    return Estimate(np.full(evidence.background.shape, piesno(evidence.air, coils), np.float32))


# Each with the rule by which a patch's eigenvalues give its noise; N is always read with patches.
ESTIMATORS = {
    "mppca": (from_patches, "mean"),
    "median": (from_patches, "median"),
    "piesno": (from_background, "mean"),
}
