"""What ``--detail`` keeps: each voxel's own shell means, and the thin structure in its tensor.

The filters trade faint detail for a smaller error. But a shell's mean is an average of many
samples and needs no filter, so it is taken from the voxel's own data. The five harmonics of
order 2, which make the tensor's anisotropy, are noisier. They are taken from the data only as far
as neighbouring voxels bear each other out.
"""

from __future__ import annotations

import itertools

import numpy as np

from dmrinoise.core.bands import Band
from dmrinoise.core.components import Estimate, times
from dmrinoise.core.jit import kernel
from dmrinoise.core.job import Job
from dmrinoise.core.samples import sample_voxels
from dmrinoise.core.scan import Scan
from dmrinoise.core.scheme import FEWEST_ON_A_SHELL
from dmrinoise.core.simd import LANES, load, maximum, splat, store
from dmrinoise.core.tiles import Tile, add_tiles, forward_steps, steps_within, tiles_of
from dmrinoise.noise.correlation import LAGS
from dmrinoise.noise.model import Noise

_HARMONICS = 5  # of order 2
_BASIS = 1 + _HARMONICS

# Three ways in which neighbours bear out what the filter took from a voxel's harmonics. Each
# constant trades the gain against a real repeat for thin tracts and FA (benchmarks/harm.py).
_REACH = 2  # Along a line: this many voxels either way, in each of 13 directions,
_LINE_THRESHOLD = 1.6  # if their mean has this many times the power of noise.
_NEIGHBOURS_SHARE = 0.5  # In common: this share of the mean over the 3³ voxels around it.
_CONTRAST = 3.3  # In its contrast c with them, in σ: the share c² / (this + 2c²), so at most half.

_LEAST_SNR_OF_MEAN = 8.0  # below this the mean weighted image looks grainy, and a hint is given


def _kept_bands(scan: Scan) -> list[Band]:
    """The bands whose means are kept. A few b0s gain too much from the filter to be among them."""
    weighted = [band for band in scan.bands if not band.is_b0] or scan.bands
    dense = [band for band in weighted if len(band.volumes) >= FEWEST_ON_A_SHELL]
    return dense or [band for band in weighted if len(band.volumes) > 1]


def _band_basis(scan: Scan, band: Band, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Orthonormal columns (V, _BASIS): the band's mean, then its anisotropy; zeros for the rest.

    ``rows`` is a sample of the estimate. On a grid, or over runs of unequal σ, the volumes of a
    band differ in level, and the mean is weighted to match. Without directions, the anisotropy is
    what varies most from voxel to voxel.
    """
    volumes, scheme = band.volumes, scan.scheme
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
    axes = axes[:, powers > 1e-6 * powers.max() + 1e-12][:, ::-1][:, :_HARMONICS]
    basis = np.zeros((len(scales), _BASIS), np.float32)
    basis[volumes, : 1 + axes.shape[1]] = np.c_[mean, axes]
    return basis


def _line_variances(steps: list[tuple[int, ...]], correlation: np.ndarray) -> np.ndarray:
    """The variance of the sum of unit noise along a line in each of these directions."""
    places = np.arange(2 * _REACH + 1)
    apart = np.abs(places[:, None] - places)
    padded = np.pad(correlation, [(0, 0), (0, max(2 * _REACH + 1 - LAGS, 0))])
    sums = [np.prod([padded[a, apart * abs(s)] for a, s in enumerate(step)], 0) for step in steps]
    return np.array([max(each.sum(), 1) for each in sums], np.float32)


@kernel
def _supported(
    removed: np.ndarray,
    estimate: np.ndarray,
    present: np.ndarray,
    vectors: np.ndarray,
    lines: np.ndarray,
    line_variances: np.ndarray,
    around: np.ndarray,
    around_weights: np.ndarray,
    constants: np.ndarray,
    result: np.ndarray,
) -> None:
    """The part of the ``removed`` harmonics (5, voxels) that the neighbours bear out.

    ``lines`` (directions, voxels on a line) and ``around`` are flat offsets.
    """
    length = removed.shape[1]
    scratch = np.empty((3, _HARMONICS, LANES), np.float32)
    along, chosen, contrast = scratch[0], scratch[1], scratch[2]
    for at in vectors:
        for c in range(0, _HARMONICS * LANES, LANES):
            store(chosen, c, 0)
        all_weights, all_gains = splat(1e-9), splat(0)
        for d in range(len(lines)):
            power = splat(1e-9)
            for c in range(_HARMONICS):
                total = splat(0)
                for k in range(lines.shape[1]):
                    total += load(removed, c * length + at + lines[d, k])
                store(along, c * LANES, total)
                power += total * total
            power /= _HARMONICS * line_variances[d]
            # The strongest direction all but wins, yet the choice changes smoothly with the data.
            squared = 1 / (1 / (power * power) + 1e-9)
            weight = squared * squared
            gain = weight * maximum(1 - constants[0] / power, splat(0))
            all_weights, all_gains = all_weights + weight, all_gains + gain
            for c in range(0, _HARMONICS * LANES, LANES):
                store(chosen, c, load(chosen, c) + gain * load(along, c) / (2 * _REACH + 1))
        count = splat(1e-9)
        for k in range(len(around)):
            count += load(present, at + around[k]) * around_weights[k]
        agreement, size = splat(0), splat(constants[2])
        for c in range(_HARMONICS):
            here, common, smooth = c * length + at, splat(0), splat(0)
            for k in range(len(around)):
                common += load(removed, here + around[k]) * around_weights[k]
                smooth += load(estimate, here + around[k]) * around_weights[k]
            line, apart = (
                load(chosen, c * LANES) / all_weights,
                load(estimate, here) - smooth / count,
            )
            store(contrast, c * LANES, apart)
            store(result, here, line + common * constants[1] * (1 - all_gains / all_weights))
            agreement, size = (
                agreement + apart * (load(removed, here) - line),
                size + 2 * apart * apart,
            )
        for c in range(_HARMONICS):
            here = c * length + at
            store(result, here, load(result, here) + load(contrast, c * LANES) * agreement / size)


class _Neighbours:
    """The lines and the box around a voxel, in an image that may be too thin for some of them."""

    def __init__(self, shape: tuple[int, ...], correlation: np.ndarray) -> None:
        self._directions = forward_steps(1, tuple(n if n > _REACH else 1 for n in shape))
        self._variances = _line_variances(self._directions, correlation)
        self._around = steps_within(1, shape)
        weights = 0.5 ** np.abs(self._around).sum(1)
        self._weights = (weights / weights.sum()).astype(np.float32)

    def supported(
        self, tile: Tile, removed: np.ndarray, estimate: np.ndarray, present: np.ndarray
    ) -> np.ndarray:
        lines = tile.offsets(self._directions)[:, None] * np.arange(-_REACH, _REACH + 1)
        result = np.zeros_like(removed)
        neighbours = lines, self._variances, tile.offsets(self._around), self._weights
        constants = np.array([_LINE_THRESHOLD, _NEIGHBOURS_SHARE, _CONTRAST], np.float32)
        _supported(removed, estimate, present, tile.vectors, *neighbours, constants, result)
        return result


class OwnDetail:
    """The shell means and tensors of a scan's voxels, noted before its estimate replaces it.

    share: how far the result is moved back towards them, from 0 to 1.
    """

    def __init__(self, scan: Scan, estimate: Estimate, noise: Noise, share: float) -> None:
        self._scan, self._noise, self._share = scan, noise, share
        self._bands = _kept_bands(scan) if share else []
        self._rows = estimate.rows(sample_voxels(scan.bright, len(scan.numbers)))
        scales = noise.volume_scales(scan.numbers)
        bases = [_band_basis(scan, band, self._rows, scales) for band in self._bands]
        self._basis = np.hstack([np.empty((len(scales), 0), np.float32), *bases])
        self._own = estimate.scores  # (X, Y, Z, at least the basis' columns), after ``swap_in``

    def swap_in(self, estimate: Estimate, job: Job) -> None:
        """Put the estimate in the scan's place. It is spent: its room now holds the detail."""
        data, columns = self._scan.data, self._basis.shape[1]
        if columns > self._own.shape[-1]:
            self._own = np.zeros((*data.shape[:3], columns), np.float32)

        def swap(x: int) -> None:
            own = times(data[x], self._basis)
            data[x] = estimate.subspace.expand(estimate.scores[x], data[x])
            self._own[x, ..., :columns] = own

        job.map(swap, self._scan.planes)

    def impose(self, job: Job) -> None:
        """Move the scan's present values towards its own shell means and tensors.

        Where a shell is lost in the noise floor, a voxel's own mean says nothing, and is not used.
        """
        if not self._bands:
            return
        scan, basis, shape = self._scan, self._basis, self._scan.valid.shape
        _hint_if_very_noisy(self._rows @ basis[:, ::_BASIS], job)
        neighbours = _Neighbours(shape, self._noise.correlation)
        to_level = 1 / basis[:, ::_BASIS].sum(0)

        def contribution(tile: Tile) -> np.ndarray:
            region, present = tile.region(shape), tile.cut_map(scan.valid)
            both = self._own[region][..., : basis.shape[1]], times(scan.data[region], basis)
            own, filtered = (
                tile.lay_out(scores, shape).reshape(len(self._bands), _BASIS, -1) for scores in both
            )
            change, share = own - filtered, self._share * tile.own_voxels(len(present)) * present
            for b in range(len(self._bands)):
                change[b, 1:] = neighbours.supported(tile, change[b, 1:], filtered[b, 1:], present)
                # Beside the floor of N channels, the data's weight grows as the signal's 4th power.
                power = np.square(np.square(np.minimum(np.abs(filtered[b, 0]) * to_level[b], 100)))
                change[b] *= share * (power + 1e-9) / (power + 1e-9 + self._noise.coils)
            return change.reshape(basis.shape[1], -1)

        def write_plane(x: int, change: np.ndarray) -> None:
            scan.data[x] += times(change, basis.T)

        tiles = tiles_of(scan.valid, 4 * basis.shape[1] + scan.data.shape[-1], _REACH)
        add_tiles(tiles, shape, contribution, write_plane, job, "Keeping the detail")


def _hint_if_very_noisy(mean_images: np.ndarray, job: Job) -> None:
    """``mean_images`` (voxels, bands) are the shell means in tissue, in units of their noise."""
    if (snr := float(np.quantile(mean_images, 0.75, axis=0).max())) < _LEAST_SNR_OF_MEAN:
        job.warn(
            f"This scan is very noisy: even its mean weighted image has an SNR of only {snr:.0f}, "
            "and that noise was kept along with the detail. --detail 0 gives a smaller error."
        )
