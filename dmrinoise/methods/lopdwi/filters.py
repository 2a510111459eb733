"""Low-pass filters along a path, for the samples (voxels, volumes) of one shell."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.simd import LANES, exp_negative, load, minimum, splat, store
from dmrinoise.methods.lopdwi.paths import Path

# In σ². A low one trusts the cut-off that looks best, noise and all; a high one mixes in poor
# ones. This is midway between Akaike's weights (2) and the 4 for which Leung and Barron (2006)
# bound the risk of such a mixture. In benchmarks/sweeps.py, the phantom gains from a lower one and
# the brain from a higher.
TEMPERATURE = 3.0
_COST_PER_TERM = 2  # in σ²: Mallows' Cp is the energy removed plus 2σ² for each term kept
_INDEPENDENT = 1e-3  # singular value below which a term only repeats earlier ones


class FixedCutoff:
    """The paper's filter: take out the straight-line fit, keep up to ``cutoff`` cycles per path,
    and put the line back. A closed path has no ends to level, so it needs no line."""

    def __init__(self, path: Path, cutoff: int) -> None:
        count = len(path.directions)
        line = np.vander(np.linspace(-1, 1, count), 1 if path.closed else 2)
        trend = line @ np.linalg.pinv(line)
        spectrum = np.fft.rfft(np.eye(count) - trend)
        spectrum[:, cutoff + 1 :] = 0
        along_path = trend + np.fft.irfft(spectrum, count)
        repeats = np.bincount(path.stops)[path.stops, None]
        self._matrix = (along_path[np.ix_(path.stops, path.stops)] / repeats).astype(np.float32)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The filtered samples (voxels, volumes)."""
        return samples @ self._matrix


class AdaptiveCutoff:
    """The mean of one filter per path and trend, each of which picks its cut-off voxel by voxel.

    Samples have unit noise. Mallows' Cp estimates each cut-off's squared error, and the cut-offs
    are mixed with weights exp(−Cp / TEMPERATURE), which is steadier than taking the best alone.
    """

    def __init__(self, paths: Sequence[Path], degrees: Sequence[int]) -> None:
        bands = [orthogonal_bands(*pair) for pair in zip(paths, degrees, strict=True)]
        self._basis = np.vstack([band for each in bands for band in each]).astype(np.float32)
        self._edges = np.cumsum([0] + [len(band) for each in bands for band in each])
        self._first_bands = np.cumsum([0] + [len(each) for each in bands])

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The filtered samples (voxels, volumes)."""
        padded = np.pad(samples, ((0, -len(samples) % LANES), (0, 0)))
        coefficients = self._basis @ padded.T
        _taper(coefficients, self._edges, self._first_bands)
        return coefficients.T[: len(samples)] @ self._basis


def _terms(path: Path, degree: int) -> Iterator[np.ndarray]:
    """Functions (terms, stops) along the path: the trend's first, then each frequency's."""
    x, y, z = path.directions.T
    for total in range(0, degree + 1, 2):
        powers = [(i, j) for i in range(total + 1) for j in range(total + 1 - i)]
        yield np.array([x**i * y**j * z ** (total - i - j) for i, j in powers])
    phase = np.linspace(0, 2 * np.pi, len(x), endpoint=False)
    if not path.closed:
        yield phase[None]
    for cycles in range(1, len(x) // 2 + 1):
        yield np.array([np.cos(cycles * phase), np.sin(cycles * phase)])


def orthogonal_bands(path: Path, degree: int) -> list[np.ndarray]:
    """An orthonormal basis over the volumes, as bands (functions, volumes), smoothest first.

    The first bands span a trend, a polynomial of this even degree in the direction. Each later one
    adds a frequency along the path. The last holds the differences between repeats, if any.
    """
    volumes = len(path.stops)
    basis, bands, filled = np.empty((volumes, volumes)), [], 0
    for terms in [*(each[:, path.stops] for each in _terms(path, degree)), np.eye(volumes)]:
        for _ in range(2):  # once leaves rounding errors that the normalisation would magnify
            terms = terms - terms @ basis[:filled].T @ basis[:filled]
        _, sizes, functions = np.linalg.svd(terms, full_matrices=False)
        if new := int(np.sum(sizes > _INDEPENDENT)):
            basis[filled : filled + new] = functions[:new]
            bands.append(basis[filled : filled + new])
            filled += new
    return bands


@kernel
def _taper(coefficients: np.ndarray, edges: np.ndarray, first_bands: np.ndarray) -> None:
    """Scale each band by the weight of the cut-offs that keep it, over the number of filters.

    Band b is rows edges[b] to edges[b + 1] of ``coefficients`` (functions, voxels), and filter f
    has bands first_bands[f] to first_bands[f + 1].
    """
    voxels, filters = coefficients.shape[1], len(first_bands) - 1
    scores = np.empty(len(edges) * LANES, np.float32)
    for f in range(filters):
        first, last = first_bands[f], first_bands[f + 1] - 1
        for voxel in range(0, voxels, LANES):
            removed, best = splat(0), splat(np.inf)
            for band in range(last, first - 1, -1):
                risk = removed + _COST_PER_TERM * (edges[band + 1] - edges[first])
                store(scores, band * LANES, risk)
                best = minimum(best, risk)
                for row in range(edges[band], edges[band + 1]):
                    value = load(coefficients, row * voxels + voxel)
                    removed += value * value
            weight = splat(0)
            for band in range(last, first - 1, -1):
                weight += exp_negative((load(scores, band * LANES) - best) * (1 / TEMPERATURE))
                store(scores, band * LANES, weight)
            share = 1 / (weight * filters)
            for band in range(first, last + 1):
                gain = load(scores, band * LANES) * share
                for row in range(edges[band], edges[band + 1]):
                    place = row * voxels + voxel
                    store(coefficients, place, load(coefficients, place) * gain)
