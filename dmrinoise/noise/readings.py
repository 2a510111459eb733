"""What a series shows of its noise. Each reading is a plain function of arrays.

The patches' spectra are read in ``local.py``, and the background is found in ``background.py``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from dmrinoise.compute.dct import cosines
from dmrinoise.compute.patches import Patches, Size, gather
from dmrinoise.dmri.subject import local_mean
from dmrinoise.noise.correlation import axis_covariances

_FINEST = 0.55  # of the highest frequency, summed over the axes: a third of the coefficients
_MOST_COEFFICIENTS = 1_500_000  # over all patches and volumes; more only take longer
_LEAST_VARIANCE = 0.05  # zero-filling leaves some frequencies no noise at all
_NEARBY = 0.6  # voxels. Neighbours steady the choice of a voxel; far ones are other tissue
_MOST_VOLUMES = 64  # of one kind that are read; more only take longer
_ENOUGH_VOXELS = 40_000  # of a larger subject, only some slabs of three planes are read
_FEWEST_VOXELS = 150  # or a fifth of the subject: with six volumes they give a variance to 6%


def shape_of_noise(rows: np.ndarray) -> float:
    """N from voxels (rows) of pure noise of independent channels, whatever the σ of each.

    A voxel's squared magnitudes are gamma with shape N, so their shares of the voxel's sum are
    Dirichlet, and mean(m⁴) / mean(m²)² has the expectation V(N + 1) / (NV + 1). Correlated
    channels, resampling and steady signal all read too high.
    """
    squares = rows[rows.any(1)] ** 2
    if not len(squares):
        return 0.0
    volumes, ratio = rows.shape[1], ((squares / squares.mean(1, keepdims=True)) ** 2).mean()
    return float((volumes - ratio) / (volumes * max(ratio - 1, 1e-9)))


def lopsidedness(rows: np.ndarray, coils: float) -> tuple[float, float]:
    """The third central moment of the squared magnitudes of pure noise, over that of so many
    independent channels; and its standard error. Correlated channels give more than 1."""
    squares = rows[rows.any(1)] ** 2
    total, volumes = coils * rows.shape[1], rows.shape[1]
    apart = squares / squares.mean(1, keepdims=True) - 1
    cubes = (apart * apart * apart).mean(1)
    expected = 2 * (volumes - 1) * max(volumes - 2, 1e-9) / ((total + 1) * (total + 2))
    return float(cubes.mean() / expected), float(cubes.std() / expected / len(cubes) ** 0.5)


@dataclass(frozen=True)
class Detail:
    """The highest spatial frequencies of some patches, which hold mostly noise.

    voxels: (patches, n) flat indices.
    fine: (patches, frequencies, V) the coefficients of those cosines.
    coarse: (patches, V) the mean square of the others, which says how flat a patch is.
    basis: (frequencies, n) the cosines.
    """

    size: Size
    voxels: np.ndarray
    fine: np.ndarray
    coarse: np.ndarray
    basis: np.ndarray

    def noise_variances(self, correlation: np.ndarray) -> np.ndarray:
        """(frequencies,) what unit noise with this correlation puts into each cosine."""
        covariance = reduce(np.kron, axis_covariances(correlation, self.size))
        return ((self.basis @ covariance) * self.basis).sum(1).clip(_LEAST_VARIANCE)


def finest_detail(series: np.ndarray, region: np.ndarray, size: Size) -> Detail:
    """Of an even sample of the patches that lie wholly in the region."""
    patches = Patches(region, size, stride=max(max(size) // 2, 1))
    frequency = reduce(np.add.outer, [np.linspace(0, 1, side) for side in size]).ravel()
    basis, is_fine = reduce(np.kron, map(cosines, size)), frequency >= _FINEST * frequency.max()
    corners = patches.corners[patches.count(region) == len(frequency)]
    every = len(corners) * len(frequency) * max(series.shape[-1], 20) // _MOST_COEFFICIENTS + 1
    voxels = patches.voxels(corners[::every])
    spectra = basis @ gather(series, voxels)[0]
    coarse = (spectra[:, ~is_fine] ** 2).sum(1) / len(frequency)
    return Detail(size, voxels, spectra[:, is_fine], coarse, basis[is_fine])


class Repeats:
    """Volumes of like contrast, in which to seek the subject's faintest or quietest voxels.

    Voxels are chosen in one half of the volumes and read in the other, and then the other way
    round. Choosing and reading in the same ones would find noise that is low by chance.
    """

    def __init__(self, series: np.ndarray, subject: np.ndarray, volumes: np.ndarray) -> None:
        halves = np.sort(volumes)[: min(len(volumes) // 2 * 2, _MOST_VOLUMES)].reshape(-1, 2).T
        axis = int(np.argmax(subject.shape))
        planes = np.flatnonzero(np.moveaxis(subject, axis, 0).any((1, 2)))
        planes = planes[np.arange(len(planes)) // 3 % (subject.sum() // _ENOUGH_VOXELS + 1) == 0]
        self._inside = subject.take(planes, axis)
        places = list(np.nonzero(self._inside))
        places[axis] = planes[places[axis]]
        self._voxels = np.ravel_multi_index(tuple(places), subject.shape)
        self._rows = series.reshape(subject.size, -1)[
            self._voxels[:, None], halves[:, None]
        ] * np.ones(1)
        self.own_levels = self._rows.mean(2)

    @cached_property
    def nearby_spreads(self) -> np.ndarray:
        return self.nearby(self._rows.std(2))

    def nearby(self, figures: np.ndarray) -> np.ndarray:
        """(2, voxels) a figure of each half's volumes, as a mean over a voxel's neighbourhood."""
        images = np.zeros((2, *self._inside.shape), np.float32)
        images[:, self._inside] = figures
        return np.array([local_mean(i, self._inside, _NEARBY)[self._inside] for i in images])

    def lowest(self, figures: np.ndarray, sigma: np.ndarray, share: float) -> np.ndarray:
        """(voxels, half of the volumes) in units of σ, from the lowest ``figures`` over σ up."""
        there = sigma.take(self._voxels)
        count = max(int(share * len(there)), min(_FEWEST_VOXELS, len(there) // 5 + 1))
        ratios = figures / there
        some = (np.flatnonzero(r <= np.partition(r, count - 1)[count - 1]) for r in ratios)
        first, second = (k[r[k].argsort()[:count]] for k, r in zip(some, ratios, strict=True))
        rows = (
            self._rows[1, first] / there[first, None],
            self._rows[0, second] / there[second, None],
        )
        return np.stack(rows, 1).reshape(2 * count, -1)
