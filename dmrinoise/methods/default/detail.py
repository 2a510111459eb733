"""What ``--detail`` keeps: whatever stands out locally in the shell means and the anisotropy.

The filters trade faint detail for a smaller error. This step holds their result against the data,
in each band's mean (``means.py``) and its harmonics of order 2 (``anisotropy.py``). The maps that
users fit are made of those.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Block, Patches, average_blocks, box
from dmrinoise.compute.rows import add_mixtures
from dmrinoise.compute.samples import rows_at, sample_voxels
from dmrinoise.compute.tiles import Neighbours, Tile, add_tiles, tiles_of
from dmrinoise.dmri.bands import Band
from dmrinoise.dmri.scan import Scan
from dmrinoise.dmri.scheme import FEWEST_ON_A_SHELL, Scheme
from dmrinoise.methods.default import anisotropy, means
from dmrinoise.methods.default.components import Estimate, times
from dmrinoise.methods.default.regional import Limit
from dmrinoise.noise.model import Noise

_HARMONICS = 5  # of order 2
_COPIES = 8  # of its harmonics, that a tile holds at once
_BLOCK = (4, 16, 16)  # patches to a task
_LEAST_SNR_OF_MEAN = 8.0  # below this the mean weighted image looks grainy, and a hint is given


def _band_basis(
    band: Band, scheme: Scheme | None, rows: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Orthonormal columns (V, 1 to 6): the band's mean, then its anisotropy.

    ``rows`` is a sample of the estimate. On a grid, or over runs of unequal σ, the volumes of a
    band differ in level, and the mean is weighted to match. Without directions, the anisotropy is
    what varies most from voxel to voxel.
    """
    volumes = band.volumes
    bvals = np.zeros(len(scales)) if scheme is None else scheme.shell_bvals
    kinds = np.unique(np.c_[bvals, scales][volumes], axis=0, return_inverse=True)[1].ravel()
    levels = (np.bincount(kinds, rows[:, volumes].mean(0)) / np.bincount(kinds)).clip(0.1)[kinds]
    mean = levels / np.linalg.norm(levels)
    if scheme is not None and scheme.is_weighted[volumes].all():
        pairs = itertools.combinations_with_replacement(scheme.bvecs[volumes].T, 2)
        patterns = np.array([mean * one * other for one, other in pairs])
    else:
        patterns = rows[:, volumes] - rows[:, volumes].mean(0)
    patterns -= np.outer(patterns @ mean, mean)
    powers, axes = np.linalg.eigh(patterns.T @ patterns)
    count = 0 if band.is_b0 or len(volumes) < FEWEST_ON_A_SHELL else _HARMONICS
    axes = axes[:, powers > 1e-6 * powers.max() + 1e-12][:, ::-1][:, :count]
    basis = np.zeros((len(scales), 1 + axes.shape[1]), np.float32)
    basis[volumes] = np.c_[mean, axes]
    return basis


@dataclass(frozen=True)
class Basis:
    """Orthonormal mixtures of the volumes.

    means: (V, bands). harmonics: (V, count).
    heights: (bands,) of their floors, in channels.
    """

    means: np.ndarray
    harmonics: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, scan: Scan, estimate: Estimate, noise: Noise) -> Basis:
        rows = estimate.rows(sample_voxels(scan.bright, len(scan.numbers), 4000))
        scales, heights = noise.volume_scales(scan.numbers), noise.floors(scan.numbers).heights
        bases = [_band_basis(band, scan.scheme, rows, scales) for band in scan.bands]
        return cls(
            np.hstack([basis[:, :1] for basis in bases]),
            np.hstack([basis[:, 1:] for basis in bases]),
            np.array([heights[band.volumes].mean() for band in scan.bands], np.float32),
        )

    def add_in(
        self, plane: np.ndarray, scores: np.ndarray, mixtures: np.ndarray, shares: np.ndarray
    ) -> None:
        """Add to a plane (Y, Z, V) its ``shares`` (Y, Z) of scores on the means or harmonics.

        Beside the floor of N channels, the data's weight grows as the signal's fourth power. So a
        band that is lost in the floor stays as it is.
        """
        rows, scores = plane.reshape(-1, plane.shape[-1]), scores.reshape(shares.size, -1)
        bands = np.argmax(np.abs(mixtures.T) @ self.means, axis=1)
        levels = (self.means / self.means.sum(0)).T @ rows.T
        power = np.square(np.square(np.minimum(np.abs(levels), 100))) + np.float32(1e-9)
        scores = np.multiply(scores, (power / (power + self.heights[:, None]))[bands].T, order="C")
        add_mixtures(rows, scores, mixtures.T.copy(), shares.ravel())

    def tiles(self, wanted: np.ndarray, margin: int) -> list[Tile]:
        """Tiles in which to work on the wanted voxels' harmonics, if there are any."""
        volumes, count = self.harmonics.shape
        return tiles_of(wanted, _COPIES * count + volumes, margin) if count else []


def limit_on_groups(scan: Scan, estimate: Estimate, basis: Basis, share: float, job: Job) -> Limit:
    """Groups blur what has no match nearby. So, by ``share``, they leave the band means to the
    local filter, and also the voxels whose anisotropy differs from their neighbours'."""
    shape, project = scan.valid.shape, estimate.subspace.project
    levels, harmonics = np.ascontiguousarray(project(basis.means.T)), project(basis.harmonics.T)
    unmatched = np.zeros(shape, np.float16)

    def measure(tile: Tile) -> None:
        filtered = tile.lay_out(times(estimate.scores[tile.region(shape)], harmonics.T), shape)
        tile.paste(anisotropy.unmatched(filtered, Neighbours(tile, scan.valid)), unmatched)

    job.map(measure, basis.tiles(estimate.has_signal, margin=1))

    def limit(x: int, change: np.ndarray) -> np.ndarray:
        rows, held = change.reshape(-1, change.shape[-1]), unmatched[x].ravel().astype(np.float32)
        of_means, held = rows @ levels.T, np.float32(share) * held
        rows *= 1 - held[:, None]
        add_mixtures(rows, of_means, levels, held - np.float32(share))
        return change

    return limit


def swap_in(series: np.ndarray, estimate: Estimate, mixtures: np.ndarray, job: Job) -> np.ndarray:
    """Put the estimate in the series' place. Returns the series' own scores on the ``mixtures``
    (V, count), for which the estimate's memory is used."""
    size = series[0, ..., 0].size * mixtures.shape[1]
    fits = size <= estimate.planes.shape[1]
    room = estimate.planes[:, :size] if fits else np.empty((len(series), size), np.float32)
    own = room.reshape(*series.shape[:3], mixtures.shape[1])

    def swap(x: int) -> None:
        scores = times(series[x], mixtures)
        series[x] = estimate.subspace.expand(estimate.scores[x], series[x])
        own[x] = scores

    job.map(swap, range(len(series)))
    return own


def keep_means(
    scan: Scan, own: np.ndarray, basis: Basis, wanted: np.ndarray, share: float, job: Job
) -> None:
    """Move the scan's band means towards their ``own`` (X, Y, Z, bands), in the wanted voxels."""
    _hint_if_very_noisy(scan, basis, job)

    def sums_of(block: Block) -> np.ndarray:
        before = np.ascontiguousarray(own[block.region])
        lost = before - times(scan.data[block.region], basis.means)
        return block.add_up(partial(means.standing_out, before, lost), scan.valid, own.shape[-1])

    def write_plane(x: int, change: np.ndarray) -> None:
        basis.add_in(scan.data[x], change, basis.means, np.float32(share) * wanted[x])

    blocks = Patches(wanted, box(wanted.shape, means.SIDE), means.STRIDE).blocks(_BLOCK)
    average_blocks(blocks, sums_of, wanted.shape, write_plane, job, "Keeping the shell means")


def keep_anisotropy(
    scan: Scan, own: np.ndarray, basis: Basis, wanted: np.ndarray, share: float, job: Job
) -> None:
    """The same for their ``own`` harmonics (X, Y, Z, count)."""
    shape = wanted.shape

    def contribution(tile: Tile) -> np.ndarray:
        filtered = tile.lay_out(times(scan.data[tile.region(shape)], basis.harmonics), shape)
        kept = anisotropy.restored(tile.cut(own), filtered, Neighbours(tile, scan.valid))
        return (kept - filtered) * tile.own_voxels(kept.shape[1])

    def write_plane(x: int, change: np.ndarray) -> None:
        basis.add_in(scan.data[x], change, basis.harmonics, np.float32(share) * wanted[x])

    tiles = basis.tiles(wanted, margin=2)
    add_tiles(tiles, shape, contribution, write_plane, job, "Keeping the anisotropy")


def _hint_if_very_noisy(scan: Scan, basis: Basis, job: Job) -> None:
    weighted = [n for n, band in enumerate(scan.bands) if not band.is_b0] or slice(None)
    rows = rows_at(scan.data, sample_voxels(scan.bright, len(scan.numbers), 4000))
    mean_images = rows @ basis.means[:, weighted]  # in units of their own noise
    if (snr := float(np.quantile(mean_images, 0.75, axis=0).max())) < _LEAST_SNR_OF_MEAN:
        job.warn(
            f"This scan is very noisy: even its mean weighted image has an SNR of only {snr:.0f}, "
            "and that noise was kept along with the detail. --detail 0 gives a smaller error."
        )
