"""The published passes of XQ-NLM over a scan in units of σ, tile by tile."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.tiles import Tile, add_tiles, forward_steps, steps_within, tiles_of
from dmrinoise.dmri.scan import Scan
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.methods.repeats import with_unlike_repeats_apart
from dmrinoise.methods.xqnlm.matching import weighted_sums
from dmrinoise.methods.xqnlm.moments import PatchMoments

_STAGE = "Matching in x-q space"
# Shells whose weight on each other is below this are not searched. Searching them took a third more
# time, and moved the PSNR on three shells by 0.02 dB.
_LEAST_PRIOR = 0.05
_B0_BETA = 1.0  # β of Coupé et al. 2008, for spatial patches
_SPARE_FLOATS = 8  # that a tile needs for each sample beside its features: values, sums and copies
_LEAST_WEIGHT = np.float32(1e-30)  # a voxel without data has none, and must not divide by zero


@dataclass(frozen=True)
class Settings:
    """The parameters of ``XqNlm``, all resolved."""

    search_radius: int
    beta: float
    sigma_b: float
    patch_angle: float
    search_angle: float
    order: int
    h_projection: float

    @property
    def h(self) -> float:
        """The bandwidth √(2β|M|), in σ. There are |M| = (2m + 1)² moments up to order m."""
        return float(np.sqrt(2 * self.beta) * (2 * self.order + 1))

    def moments(self, scheme: Scheme, *, centred: bool) -> PatchMoments:
        return PatchMoments.of(
            scheme,
            angle=np.radians(self.patch_angle),
            order=self.order,
            h_projection=self.h_projection,
            centred=centred,
        )

    def prior(self, scheme: Scheme) -> np.ndarray:
        """(V, V) weights across b-values (Eq. 8), for the volumes within the search angle."""
        root_b = np.sqrt(scheme.shell_bvals)
        prior = np.exp(-((root_b[:, None] - root_b) ** 2) / (2 * self.sigma_b**2))
        return prior * ((scheme.angles <= np.radians(self.search_angle)) & (prior > _LEAST_PRIOR))


def _average(sums: np.ndarray, level: np.ndarray | float, coils: np.ndarray) -> np.ndarray:
    """The weighted mean of level + value; for magnitudes, the unbiased estimate (2016, Eq. 8)."""
    weights, values, squares = np.split(sums, [len(coils), 2 * len(coils)], axis=-1)
    weights = np.maximum(weights, _LEAST_WEIGHT)
    if not coils.any():
        return level + values / weights
    mean_square = level**2 + (2 * level * values + squares) / weights
    return np.sqrt(np.maximum(mean_square - 2 * coils, 0))


def filter_weighted(
    scan: Scan, settings: Settings, job: Job, *, compensated: bool, coils: np.ndarray
) -> None:
    """The papers' filter. ``compensated`` centres the patches and adds back the difference of
    their means (2016); ``coils`` (V,) is zero unless the data are magnitudes."""
    volumes, radius = np.flatnonzero(scan.table.is_weighted), settings.search_radius
    scheme = with_unlike_repeats_apart(scan, job).subset(volumes)
    steps = forward_steps(radius, scan.valid.shape)
    moments, prior = settings.moments(scheme, centred=compensated), settings.prior(scheme)

    def contribution(tile: Tile) -> np.ndarray:
        block = tile.cut(scan.data, volumes)
        features = moments.features(block)
        if compensated:
            block -= moments.means @ block
        inverse_h2 = tile.cut_map(scan.valid) / np.float32(settings.h**2)
        return weighted_sums(tile, steps, block, features, inverse_h2, prior, squares=any(coils))

    def write_plane(x: int, sums: np.ndarray) -> None:
        level = scan.data[x][..., volumes] @ moments.means.T if compensated else 0.0
        scan.data[x][..., volumes] = _average(sums, level, coils[volumes])

    tiles = tiles_of(scan.valid, len(volumes) * (moments.count + _SPARE_FLOATS), radius)
    add_tiles(tiles, scan.valid.shape, contribution, write_plane, job, _STAGE)


def filter_b0(scan: Scan, settings: Settings, job: Job, *, coils: np.ndarray) -> None:
    """Classic non-local means on 3³ patches, for the volumes that have no place in q-space."""
    volumes, radius = np.flatnonzero(~scan.table.is_weighted), settings.search_radius
    if not len(volumes):
        return
    steps, patch = forward_steps(radius, scan.valid.shape), steps_within(1, scan.valid.shape)

    def contribution(tile: Tile) -> np.ndarray:
        block, present = tile.cut(scan.data, volumes), tile.cut_map(scan.valid)
        features = np.empty((len(volumes), len(patch), len(present)), np.float32)
        for f, step in enumerate(tile.offsets(patch)):
            features[:, f] = np.where(np.roll(present, -step), np.roll(block, -step, axis=1), block)
        inverse_h2 = present / np.float32(2 * _B0_BETA * len(patch))
        prior = np.eye(len(volumes))  # each volume is matched with itself only
        return weighted_sums(tile, steps, block, features, inverse_h2, prior, squares=any(coils))

    def write_plane(x: int, sums: np.ndarray) -> None:
        scan.data[x][..., volumes] = _average(sums, 0.0, coils[volumes])

    tiles = tiles_of(scan.valid, len(volumes) * (len(patch) + _SPARE_FLOATS), radius + 1)
    add_tiles(tiles, scan.valid.shape, contribution, write_plane, job, "Matching the b0 volumes")
