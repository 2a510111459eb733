"""The estimators of σ, by name, and the bounds that keep anatomy from passing for noise.

An estimator takes the evidence and a coil count, and gives the map of σ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.samples import sample_rows
from dmrinoise.errors import InputError
from dmrinoise.noise.background import has_contrast, piesno
from dmrinoise.noise.belief import belief
from dmrinoise.noise.chi import variance_at_mean
from dmrinoise.noise.local import LocalNoise, Spreads
from dmrinoise.noise.readings import Detail, Repeats, typical_variance, weakest_power

_QUIETEST = 0.03  # of the patches or voxels; more would take in anatomy, fewer would scatter
_MOST_VOLUMES = 16  # of the finest detail; more would leave no frequencies to spare
_FEWEST_PATCHES = 30
# A bound on log σ is doubted up to the first, plus the second for each volume beyond seven:
# the more components a patch has, the surer it is that some hold only noise.
_BOUND_SCATTER, _PER_VOLUME, _TENSOR = 0.14, 0.008, 7
_CAUTION = 1.25  # where the map holds anatomy, the bounds hold some too
# Real scans fall short by up to 0.08. At twice that, simulated motion puts log σ up by 0.4.
_SHORTFALL, _CROWDED, _MOST_SPILLED = (0.08, 0.16), (0.25, 0.4), 0.3
_ABOVE_BACKGROUND = 1.3  # real tissue has up to twice its σ, but at 1.7 times σ nothing is gained
_MOSTLY_ANATOMY = 0.5  # of the map. Below this the finest detail is no safe bound by itself


@dataclass
class Evidence:
    """A series whose σ is the same in all volumes and smooth in space, and what was read of it.

    order: the volumes, from the brightest. levels, averages: (V,).
    anatomy: its part of the correlation between neighbours.
    detail: the subject's finest detail. shell: the largest set of volumes of like contrast.
    """

    series: np.ndarray
    usable: np.ndarray
    subject: np.ndarray
    background: np.ndarray
    levels: np.ndarray
    averages: np.ndarray
    correlation: np.ndarray
    anatomy: float
    detail: Detail
    shell: Repeats | None
    rule: str
    job: Job

    @cached_property
    def order(self) -> np.ndarray:
        return np.argsort(-self.levels, kind="stable")

    @cached_property
    def patches(self) -> tuple[LocalNoise, Spreads]:
        known = self.correlation, self.rule, self.averages, self.job
        local = LocalNoise(self.series, self.usable, self.order, *known)
        return local, local.measure()

    @cached_property
    def weakest_detail(self) -> np.ndarray:
        """Each patch's reading of σ, scaled so that its quietest are right for pure noise."""
        fine = self.detail.fine[..., self.order[:_MOST_VOLUMES]]
        fine = fine / np.sqrt(self.detail.noise_variances(self.correlation))[:, None]
        pure = np.random.default_rng(0).normal(size=(1000, *fine.shape[1:]))
        return np.sqrt(weakest_power(fine) / np.quantile(weakest_power(pure), _QUIETEST))


def from_background(evidence: Evidence, coils: float, refined: bool = True) -> np.ndarray:
    """PIESNO: one σ for the whole image."""
    if not evidence.background.any():
        raise InputError(
            "PIESNO needs background noise, and here the background is zeroed, cropped or "
            "too small. Use the method auto or mppca."
        )
    rows = sample_rows(evidence.series, evidence.background)
    rows = rows[:, evidence.averages == evidence.averages.min()]
    return np.full(evidence.usable.shape, piesno(rows, coils), np.float32)


def from_patches(evidence: Evidence, coils: float, refined: bool = True) -> np.ndarray:
    """The map that the patches' spectra give. ``refined`` costs a second pass near the floor."""
    local, spreads = evidence.patches
    background = local.share_of(evidence.background) > 0.5
    sigma = local.fit(spreads, coils, background)
    if coils and refined:
        sigma = local.refine(spreads, sigma, coils, background)
    return local.to_map(sigma)


@dataclass(frozen=True)
class Estimator:
    """name: as the sidecar gives it. rule: how a patch's eigenvalues give its noise."""

    name: str
    measure: Callable[[Evidence, float, bool], np.ndarray]
    rule: str = "mean"


ESTIMATORS = {
    "auto": Estimator("mppca", from_patches),
    "piesno": Estimator("piesno", from_background),
    "mppca": Estimator("mppca", from_patches),
    "median": Estimator("median", from_patches, rule="median"),
}


def detail_bound(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """Over the map: the weakest components of the finest detail, in the quietest patches."""
    voxels = evidence.detail.voxels
    if len(voxels) < _FEWEST_PATCHES or not evidence.detail.fine.size:
        return np.inf
    there, volumes = sigma.take(voxels[:, 0]), evidence.order[:_MOST_VOLUMES]
    samples = evidence.series.reshape(-1, len(evidence.levels))[voxels[:, ::8, None], volumes]
    levels = samples.mean(1) / np.sqrt(evidence.averages[volumes]) / there[:, None]
    expected = there * np.sqrt(variance_at_mean(levels, coils).mean(1))
    return float(np.quantile(evidence.weakest_detail / expected, _QUIETEST))


def scatter_bound(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """Over the map: in isotropic voxels the directions of a shell are repeats."""
    if evidence.shell is None:
        return np.inf
    rows = evidence.shell.quietest(sigma, _QUIETEST)
    return float(typical_variance(rows) / variance_at_mean(rows.mean(1), coils).mean()) ** 0.5


def correlation_bound(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """Over the map: what is correlated across slices is anatomy, whose own correlation is ½."""
    return max(1 - 2 * evidence.anatomy, _MOSTLY_ANATOMY) ** 0.5


def background_bound(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """Over the map: where there are too few volumes for repeats, the background stands in."""
    if evidence.shell is not None or not evidence.background.any():
        return np.inf
    most = _ABOVE_BACKGROUND * from_background(evidence, coils).flat[0]
    return float(most / np.median(sigma.take(evidence.detail.voxels)))


def spilled_anatomy(evidence: Evidence) -> float:
    """In log σ. Where heavy motion fills many of the components, it spills into all the others."""
    local, spreads = evidence.patches
    if not (inside := local.share_of(evidence.subject) > 0.9).any():
        return 0.0
    filled, shortfall = np.median(spreads.crowding[inside], 0)
    return float(_MOST_SPILLED * belief(shortfall, *_SHORTFALL) * belief(filled, *_CROWDED))


def share_that_is_noise(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """The factor, at most 1, that takes the anatomy out of a map from patches.

    Anatomy only adds to every reading of σ, so the lowest is the nearest to the truth.
    """
    bounds = detail_bound, scatter_bound, correlation_bound, background_bound
    excess = -np.log(np.clip(min(bound(evidence, sigma, coils) for bound in bounds), 1e-6, 1))
    scatter = _BOUND_SCATTER + _PER_VOLUME * max(len(evidence.levels) - _TENSOR, 0)
    believed = _CAUTION * excess * belief(excess, scatter, 2 * scatter)
    return float(np.exp(-max(believed, spilled_anatomy(evidence))))


def is_untellable(evidence: Evidence, share: float) -> bool:
    """Whether a series has neither repeats nor a background, and mostly anatomy in its map."""
    unsupported = evidence.shell is None and not evidence.background.any()
    return unsupported and has_contrast(evidence.levels) and share < _MOSTLY_ANATOMY
