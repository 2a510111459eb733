"""Rotation-invariant features of patches in q-space (Chen et al. 2019, sections 2.2.1 to 2.2.3)."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.simd import LANES, load, splat, sqrt, store
from dmrinoise.dmri.scheme import SAME_DIRECTION, Scheme

_NEGLIGIBLE = 0.01  # a sample with less weight (Eq. 2) is left out of a patch, to save its time
_ROUNDING = 1e-6  # a smaller component of a direction has no sign to speak of


def project(centre: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Azimuthal equidistant projection (Eq. 3): each direction's arc ρ and azimuth θ about the
    centre, after folding it into the centre's hemisphere."""
    folded = directions * np.where(directions @ centre < 0, -1, 1)[:, None]
    x, y, z = centre
    latitude, longitude = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    north = np.append(-np.sin(latitude) * np.array([east[1], -east[0]]), np.cos(latitude))
    return np.arccos((folded @ centre).clip(0, 1)), np.arctan2(folded @ east, folded @ north)


def pcet_basis(rho: np.ndarray, theta: np.ndarray, central: np.ndarray, order: int) -> np.ndarray:
    """Conjugate basis functions (Eq. 5) of the polar complex exponential transform (PCET), at
    points of the unit disc, one moment a row.

    M(−n, −l) is the conjugate of M(n, l), so one of each pair stands for both, scaled by √2. The
    last row is M(0, 0). A ``central`` point has no azimuth, and enters only l = 0.
    """
    pairs = list(itertools.product(range(-order, order + 1), repeat=2))
    n, repetition = np.array(pairs[: len(pairs) // 2 + 1]).T[..., None]
    basis = np.exp(-1j * (2 * np.pi * n * rho**2 + repetition * theta))
    basis[:-1] *= np.sqrt(2)
    return basis * ((repetition == 0) | ~central)


@kernel
def _features(
    block: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    factors: np.ndarray,
    mixing: np.ndarray,
    features: np.ndarray,
) -> None:
    """features[k] = |moments of patch k|, times ``mixing`` unless that is empty."""
    moments, length = factors.shape[1], block.shape[1]
    magnitudes = np.empty((moments, LANES), np.float32)
    for k in range(len(features)):
        for at in range(0, length, LANES):
            for m in range(moments):
                real, imaginary = splat(0), splat(0)
                for j in range(bounds[k], bounds[k + 1]):
                    sample = load(block, members[j] * length + at)
                    real += sample * factors[j, m, 0]
                    imaginary += sample * factors[j, m, 1]
                store(magnitudes, m * LANES, sqrt(real * real + imaginary * imaginary))
            for f in range(len(mixing) or moments):
                total = splat(0) if len(mixing) else load(magnitudes, f * LANES)
                for m in range(mixing.shape[1]):
                    total += load(magnitudes, m * LANES) * mixing[f, m]
                store(features, (k * features.shape[1] + f) * length + at, total)


@dataclass(frozen=True)
class PatchMoments:
    """For each weighted volume, the samples of its patch and their part in each moment."""

    bounds: np.ndarray  # (V + 1,) where each patch's entries start
    members: np.ndarray  # (entries,) volumes
    factors: np.ndarray  # (entries, moments, 2) real and imaginary
    means: np.ndarray  # (V, V), which takes a voxel's samples to its patch means

    @classmethod
    def of(
        cls, scheme: Scheme, *, angle: float, order: int, h_projection: float, centred: bool
    ) -> PatchMoments:
        """Moments are means over a patch, weighted by Eq. 2 where it draws on other b-values."""
        root_b, means = np.sqrt(scheme.shell_bvals), np.zeros((len(scheme),) * 2, np.float32)
        members, factors = [], []
        for k, centre in enumerate(scheme.bvecs):
            weights = np.exp(-(((root_b - root_b[k]) / h_projection) ** 2))
            inside = np.flatnonzero((scheme.angles[k] <= angle) & (weights > _NEGLIGIBLE))
            share = means[k, inside] = weights[inside] / weights[inside].sum()
            # Seen from the opposite pole a patch is its mirror image; the table's signs get no say.
            upper = centre * np.sign(centre[np.abs(centre) > _ROUNDING][-1])
            arc, azimuth = project(upper, scheme.bvecs[inside])
            rows = pcet_basis(arc / angle, azimuth, arc < SAME_DIRECTION, order) * share
            if centred:
                rows -= rows.sum(1, keepdims=True) * share
            members.append(inside)
            factors.append(np.stack([rows.real.T, rows.imag.T], axis=-1))
        bounds = np.cumsum([0, *map(len, members)], dtype=np.int64)
        joined = np.ascontiguousarray(np.concatenate(factors), np.float32)
        return cls(bounds, np.concatenate(members), joined, means)

    @property
    def count(self) -> int:
        return self.factors.shape[1]

    def only(self, moments: np.ndarray) -> PatchMoments:
        """The same patches, with only the moments that have these numbers."""
        return replace(self, factors=np.ascontiguousarray(self.factors[:, moments]))

    def features(self, block: np.ndarray, mixing: np.ndarray | None = None) -> np.ndarray:
        """(V, F, voxels): the moments' magnitudes, or ``mixing`` (F, moments) of them.

        ``block`` is (V, voxels) in whole SIMD vectors.
        """
        mixing = np.ascontiguousarray(np.empty((0, 0)) if mixing is None else mixing, np.float32)
        shape = len(block), len(mixing) or self.count, block.shape[1]
        features = np.empty(shape, np.float32)
        _features(block, self.bounds, self.members, self.factors, mixing, features)
        return features
