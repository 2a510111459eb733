"""What a series shows of its noise. Each reading is a plain function of arrays.

The patches' spectra are read in ``local.py``, and the background is found in ``background.py``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import special

from dmrinoise.core.dct import cosines
from dmrinoise.core.patches import Patches, Size, gather
from dmrinoise.core.samples import rows_at, sample_voxels
from dmrinoise.core.subject import local_mean
from dmrinoise.noise.correlation import axis_covariances

_FINEST = 0.55  # of the highest frequency, summed over the axes: a third of the coefficients
_MOST_COEFFICIENTS = 1_000_000  # over all patches and volumes; more only take longer
_LEAST_VARIANCE = 0.05  # zero-filling leaves some frequencies no noise at all
_NEIGHBOURHOOD = 0.6  # voxels. Neighbours steady the choice of a voxel; far ones are other tissue
_MOST_VOLUMES = 64  # of one kind that are read; more only take longer
_FEWEST_VOXELS = 100  # or a fifth of the subject: with six volumes they give a variance to 7%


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
    cubes = ((squares / squares.mean(1, keepdims=True) - 1) ** 3).mean(1)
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
    every = len(corners) * int(is_fine.sum()) * series.shape[-1] // _MOST_COEFFICIENTS + 1
    voxels = patches.voxels(corners[::every])
    spectra = basis @ gather(series, voxels)[0]
    coarse = (spectra[:, ~is_fine] ** 2).sum(1) / len(frequency)
    return Detail(size, voxels, spectra[:, is_fine], coarse, basis[is_fine])


def weakest_power(rows: np.ndarray) -> np.ndarray:
    """(patches,) the mean square of the weaker half of the components of (patches, n, V)."""
    values = np.linalg.eigvalsh(rows.transpose(0, 2, 1) @ rows)
    kept = min(rows.shape[1:])
    return values[:, -kept:][:, : max(kept // 2, 1)].mean(1).clip(0)


class Repeats:
    """Volumes of like contrast, in which to seek the subject's faintest or quietest voxels.

    Voxels are chosen in one half of the volumes and read in the other, and then the other way
    round. Choosing and reading in the same ones would find noise that is low by chance.
    """

    def __init__(self, series: np.ndarray, subject: np.ndarray, volumes: np.ndarray) -> None:
        pairs = np.sort(volumes)[: min(len(volumes) // 2 * 2, _MOST_VOLUMES)]
        self._series, self._subject, self._halves = series, subject, pairs.reshape(-1, 2).T
        self._voxels = sample_voxels(subject, len(pairs))
        self._rows = rows_at(series, self._voxels)[:, self._halves].transpose(1, 0, 2)

    def _nearby(self, figure: Callable[..., np.ndarray]) -> list[np.ndarray]:
        """For each half, a figure of its volumes, as a mean over each voxel's neighbourhood."""
        image, nearby = np.zeros(self._subject.shape, np.float32), []
        rows = self._series.reshape(-1, self._series.shape[-1])
        for half in self._halves:
            image[self._subject] = figure(
                rows[np.flatnonzero(self._subject)[:, None], half], 1, float
            )
            nearby.append(local_mean(image, self._subject, _NEIGHBOURHOOD).take(self._voxels))
        return nearby

    @cached_property
    def _levels(self) -> list[np.ndarray]:
        return self._nearby(np.mean)

    @cached_property
    def _spreads(self) -> list[np.ndarray]:
        return self._nearby(np.std)

    def _lowest(self, figures: Iterable[np.ndarray], sigma: np.ndarray, share: float) -> np.ndarray:
        there, rows = sigma.take(self._voxels), []
        count = max(int(share * len(there)), min(_FEWEST_VOXELS, len(there) // 5 + 1))
        for figure, other_half in zip(figures, self._rows[::-1], strict=True):
            chosen = np.argpartition(figure / there, count - 1)[:count]
            rows.append(other_half[chosen] / there[chosen, None])
        return np.vstack(rows)

    def faintest(self, sigma: np.ndarray, share: float) -> np.ndarray:
        """(voxels, half of the volumes) in units of σ: the faintest neighbourhoods."""
        return self._lowest(self._levels, sigma, share)

    def darkest(self, sigma: np.ndarray, share: float) -> np.ndarray:
        """The same for the faintest single voxels."""
        return self._lowest(self._rows.mean(2), sigma, share)

    def quietest(self, sigma: np.ndarray, share: float) -> np.ndarray:
        """The same for the neighbourhoods that vary least, as isotropic ones do."""
        return self._lowest(self._spreads, sigma, share)


def typical_variance(rows: np.ndarray) -> float:
    """The variance within rows of Gaussian values, in a way that a few rough rows do not move."""
    count = rows.shape[1]
    return float(np.median(rows.var(1)) * count / special.chdtri(count - 1, 0.5))
