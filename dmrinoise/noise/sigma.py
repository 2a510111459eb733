"""The estimators of σ, by name, and the bounds that keep anatomy from passing for noise.

An estimator takes the evidence and a coil count, and gives the map of σ and the factor by which
it was lowered.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from dmrinoise.compute.samples import sample_rows
from dmrinoise.dmri.scan import Scan
from dmrinoise.errors import InputError
from dmrinoise.noise.background import has_contrast, piesno
from dmrinoise.noise.belief import belief
from dmrinoise.noise.chi import variance_at_mean
from dmrinoise.noise.local import LocalNoise, Spreads
from dmrinoise.noise.readings import Detail, Repeats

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
    def weakest_detail(self) -> np.ndarray:
        """Each patch's reading of σ, scaled so that the quietest are right for pure noise."""
        fine = self.detail.fine[..., self.order[:_MOST_VOLUMES]]
        fine = fine / np.sqrt(self.detail.noise_variances(self.correlation))[:, None]
        both, kept = (
            np.r_[np.random.default_rng(0).normal(size=(500, *fine.shape[1:])), fine],
            min(fine.shape[1:]),
        )
        powers = np.linalg.eigvalsh(both.transpose(0, 2, 1) @ both)[:, -kept:].clip(0)
        weaker = powers[:, : max(kept // 2, 1)].mean(1)
        return np.sqrt(weaker[500:] / np.quantile(weaker[:500], _QUIETEST))

    @cached_property
    def spreads_in_shell(self) -> np.ndarray:
        return self.shell.nearby(np.std) if self.shell else np.empty(0)


def detail_bound(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """Over the map: the weaker components of the finest detail, in the quietest patches."""
    voxels, volumes = evidence.detail.voxels, evidence.order[:_MOST_VOLUMES]
    if len(voxels) < _FEWEST_PATCHES or not evidence.detail.fine.size:
        return np.inf
    there, rows = sigma.take(voxels[:, 0]), evidence.scan.data.reshape(sigma.size, -1)
    levels = rows[voxels[:, ::3, None], volumes].mean(1) / np.sqrt(evidence.averages[volumes])
    expected = there * np.sqrt(variance_at_mean(levels / there[:, None], coils).mean(1))
    return float(np.quantile(evidence.weakest_detail / expected, _QUIETEST))


def scatter_bound(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """Over the map: in isotropic voxels the directions of a shell are repeats."""
    if evidence.shell is None:
        return np.inf
    rows = evidence.shell.lowest(evidence.spreads_in_shell, sigma, _QUIETEST)
    # The median ignores the voxels that hold some anatomy after all.
    variance = np.median(rows.var(1)) * rows.shape[1] / special.chdtri(rows.shape[1] - 1, 0.5)
    return float(variance / np.median(variance_at_mean(rows.mean(1), coils))) ** 0.5


def correlation_bound(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """Over the map: what is correlated across slices is anatomy, whose own correlation is ½."""
    return max(1 - 2 * evidence.anatomy, 0.5) ** 0.5


def background_bound(evidence: Evidence, sigma: np.ndarray, coils: float) -> float:
    """Over the map: where there are too few volumes for repeats, the background stands in."""
    if evidence.shell or not evidence.background.any():
        return np.inf
    most = _ABOVE_BACKGROUND * from_background(evidence, coils)[0].flat[0]
    return float(most / np.median(sigma[evidence.scan.subject]))


def spilled_anatomy(evidence: Evidence) -> float:
    """In log σ. Where heavy motion fills many of the components, it spills into all the others."""
    local, spreads = evidence.patches
    inside = local.share_of(evidence.scan.subject) > 0.9
    filled, shortfall = np.median(spreads.crowding[inside], 0) if inside.any() else (0, 0)
    return float(_MOST_SPILLED * belief(shortfall, *_SHORTFALL) * belief(filled, *_CROWDED))


def from_patches(
    evidence: Evidence, coils: float, refined: bool = True
) -> tuple[np.ndarray, float]:
    """The map that the patches' spectra give. ``refined`` costs a second pass near the floor.

    Anatomy only adds to every reading of σ, so the map is lowered to the least of the bounds.
    """
    local, spreads = evidence.patches
    background = local.share_of(evidence.background) > 0.5
    values = local.fit(spreads, coils, background)
    if coils and refined:
        values = local.refine(spreads, values, coils, background)
    sigma = local.to_map(values)
    bounds = detail_bound, scatter_bound, correlation_bound, background_bound
    excess = -np.log(np.clip(min(bound(evidence, sigma, coils) for bound in bounds), 1e-6, 1))
    scatter = _BOUND_SCATTER + _PER_VOLUME * max(len(evidence.order) - _TENSOR, 0)
    believed = _CAUTION * excess * belief(excess, scatter, 2 * scatter)
    if not has_contrast(evidence.scan.levels):  # plain repeats leave no anatomy in the residual
        believed *= belief(evidence.anatomy, 0.03, 0.1)
    if (share := float(np.exp(-max(believed, spilled_anatomy(evidence))))) < 1:
        # The more anatomy the map holds, the less its shape is the noise's.
        typical = np.median(sigma[evidence.scan.subject])
        if evidence.background.any():  # scanners dim the background, and never the tissue
            share = float(np.clip(from_background(evidence, coils)[0].flat[0] / typical, share, 1))
        sigma = np.float32(share) * typical * (sigma / typical) ** np.float32(share**0.5)
    return sigma, share


def from_background(evidence: Evidence, coils: float) -> tuple[np.ndarray, float]:
    """PIESNO: one σ for the whole image."""
    if not evidence.background.any():
        raise InputError(
            "PIESNO needs background noise, and here the background is zeroed, cropped or "
            "too small. Use the method auto or mppca."
        )
    rows = sample_rows(evidence.scan.data, evidence.background)
    single = rows[:, evidence.averages == evidence.averages.min()]
    return np.full(evidence.background.shape, piesno(single, coils), np.float32), 1.0


# Each with the rule by which a patch's eigenvalues give its noise; N is always read with patches.
ESTIMATORS = {
    "mppca": (from_patches, "mean"),
    "median": (from_patches, "median"),
    "piesno": (from_background, "mean"),
}
