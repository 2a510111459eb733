"""Finding the slices that lost signal because the head moved during the diffusion encoding."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import MAD_TO_SD
from dmrinoise.dmri.scan import Dropout, Scan

# A drop-out is at least this deep, and this many standard deviations of its slice's usual scatter.
# With less, the real test scans list slices at the edge of a moving head.
_LEAST_LOSS = 0.1
_LEAST_SCORE = 6.0
_FEWEST_VOLUMES = 3  # in a band, for its median to be a volume that has not dropped out
_FEWEST_VOXELS = 50  # of tissue in a slice; the mean of fewer follows the noise
_LEAST_AREA = 0.2  # of the largest slice; the tip of the head moves in and out of smaller ones
# Plain motion darkens the slices at the edge of the head. A drop-out is deeper than a move of so
# many voxels would make it, with a margin since the mean image is blurred by the motion.
_FARTHEST_MOVE, _BEYOND_MOTION = 3, 2.0
_NEIGHBOURS = 2  # slices on each side, so that two in a row may drop out


def _slice_means(series: np.ndarray, tissue: np.ndarray, job: Job) -> list[np.ndarray]:
    """For each axis, the means in the tissue (slices, V) of the slices that hold enough of it."""

    def sums(x: int) -> tuple[np.ndarray, np.ndarray]:
        weights = tissue[x].astype(np.float32)
        by_y = (weights[:, None] @ series[x])[:, 0]
        return by_y, (weights.T[:, None] @ series[x].transpose(1, 0, 2))[:, 0]

    by_y, by_z = map(np.array, zip(*job.map(sums, range(len(tissue))), strict=True))
    totals = by_y.sum(1, float), by_y.sum(0, float), by_z.sum(0, float)
    areas = (_areas(tissue, axis) for axis in range(3))
    return [t[a > 0] / a[a > 0, None] for t, a in zip(totals, areas, strict=True)]


def _areas(tissue: np.ndarray, axis: int) -> np.ndarray:
    """The voxels of tissue in each slice; zero where they are too few to judge."""
    area = np.moveaxis(tissue, axis, 0).sum((1, 2))
    return area * (area >= max(_FEWEST_VOXELS, _LEAST_AREA * area.max()))


def _dips_of_motion(image: np.ndarray, tissue: np.ndarray, axis: int) -> np.ndarray:
    """(slices, 1) the deepest dip that moving the whole image across the slices makes in each."""
    image, tissue = np.moveaxis(image, axis, 0), np.moveaxis(tissue, axis, 0)
    slices = np.flatnonzero(_areas(tissue, 0))
    moved = (slices[:, None] + np.arange(-_FARTHEST_MOVE, _FARTHEST_MOVE + 1)).clip(
        0, len(image) - 1
    )
    means = np.array(
        [image[near][:, tissue[z]].mean(1) for z, near in zip(slices, moved, strict=True)]
    )
    # The unmoved image is repeated, so that it is the median.
    means = np.c_[means, np.repeat(means[:, _FARTHEST_MOVE, None], 2 * _FARTHEST_MOVE, 1)]
    return _dips(means)[0].max(1, keepdims=True)


def _dips(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each slice of a band's volumes lies below both its sides, and the usual scatter.

    Both are logarithms. Anatomy is the same in all volumes, and anisotropy, motion and eddy
    currents change the level smoothly from slice to slice.
    """
    logs = np.log(means.clip(1e-3 * np.abs(means).max() + 1e-300))
    logs -= np.median(logs, axis=0)
    logs -= np.median(logs, axis=1, keepdims=True)
    padded = np.pad(logs, [(_NEIGHBOURS, _NEIGHBOURS), (0, 0)], constant_values=np.nan)
    shifted = [padded[k : k + len(logs)] for k in range(2 * _NEIGHBOURS + 1)]
    sides = np.fmin(np.fmax.reduce(shifted[:_NEIGHBOURS]), np.fmax.reduce(shifted[-_NEIGHBOURS:]))
    dips = sides - logs
    steps = np.abs(np.diff(logs, axis=0))
    scatter = MAD_TO_SD * np.median(steps, axis=1)
    scatter = np.maximum(np.r_[scatter[0], scatter], np.r_[scatter, scatter[-1]])
    return np.minimum(dips, -logs), np.maximum(scatter, MAD_TO_SD * np.median(steps))[:, None]


def find_dropouts(scan: Scan, job: Job) -> tuple[Dropout, ...]:
    """The drop-outs of a scan of magnitudes or real values, along the axis that shows them most."""
    by_axis: list[list[Dropout]] = []
    for axis, means in enumerate(_slice_means(scan.data, scan.tissue, job)):
        by_axis.append([])
        if len(slices := np.flatnonzero(_areas(scan.tissue, axis))) < 2:
            continue
        of_motion = cache(partial(_dips_of_motion, scan.brightness, scan.tissue, axis))
        for band in (band for band in scan.bands if len(band.volumes) >= _FEWEST_VOLUMES):
            dips, scatter = _dips(means[:, band.volumes])
            # As a share: in a faint slice of real values, noise alone makes the logarithm plunge.
            dropped = -np.expm1(-dips) > np.maximum(_LEAST_LOSS, _LEAST_SCORE * scatter)
            if dropped.any():
                dropped &= dips > _BEYOND_MOTION * of_motion()
            for row, column in np.argwhere(dropped):
                volume = int(scan.numbers[band.volumes[column]])
                left = round(float(np.exp(-dips[row, column])), 2)
                by_axis[-1].append(Dropout(axis, int(slices[row]), volume, left))
    found = max(by_axis[::-1], key=lambda each: sum(1 - one.signal_left for one in each))
    return tuple(sorted(found, key=lambda one: (one.volume, one.slice)))
