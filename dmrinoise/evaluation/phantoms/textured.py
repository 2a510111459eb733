"""A phantom with what a brain has and flat phantoms lack: texture, thin tracts and faint lesions.

In a flat region, averaging neighbours costs nothing, so every smoother looks good. Here no two
voxels are alike.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import ndimage

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.phantoms.flat import OUTLINE, rim_and_pools, thick_bundles
from dmrinoise.evaluation.phantoms.grid import Bundle, Grid
from dmrinoise.evaluation.phantoms.tissue import Phantom, render

# More of any of these four makes smoothing cost more. Together they were set so that the best
# Gaussian blur gains about as much as on two real brains (docs/measurements/phantoms.md).
_DENSITY_SPREAD = 0.08  # the relative standard deviation of the b0 signal
_MOBILITY_SPREAD = 0.10  # and of the tissues' diffusivities
_WANDER = 0.15  # radians by which a voxel's fibres stray from their bundle, along each axis
_STRAY_FIBRES = 0.14  # of grey matter: an FA near 0.1, as in cortex, and too few to be a peak

# The rest only draw the shapes, and were not tuned.
_GRAINS = (0.4, 1.0, 2.0)  # voxels; a texture has equal parts of each size
_FOLD_GRAIN = 2.5  # voxels; leaves gyri about 15 mm across
_FOLD_WIDTH = 0.4  # of the folds' field, in standard deviations: sulci of about one voxel
_CORTEX = 0.5  # the radius beyond which there are sulci
_LESION_MOBILITY = 0.8  # under 2σ brighter at b = 1000, with the default noise
_LESION_SPACING = 7  # voxels; wider than a denoiser's usual patch, so that none helps another
_MOST_WATER_IN_A_LESION = 0.05  # free water is not slowed, so more would dilute the lesion


class _Fields:
    """Random fields on a grid. They belong to the phantom, so ``--seed`` does not change them."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._random = np.random.RandomState(0)  # NumPy keeps this stream the same for good

    def smooth(self, grain: float) -> np.ndarray:
        """(X, Y, Z), of unit variance, with features about ``grain`` voxels in radius."""
        field = ndimage.gaussian_filter(self._random.randn(*self._shape), grain, mode="wrap")
        return field / np.sqrt(np.mean(field**2))

    def texture(self) -> np.ndarray:
        """(X, Y, Z), of unit variance, with features of every size from one voxel up."""
        return np.sum([self.smooth(grain) for grain in _GRAINS], 0) / np.sqrt(len(_GRAINS))

    def vectors(self) -> np.ndarray:
        """(X, Y, Z, 3): a texture for each axis."""
        return np.stack([self.texture() for _ in range(3)], axis=-1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _thin_tracts(grid: Grid) -> list[Bundle]:
    """Six tracts one voxel thick, on any grid. The first four lie in the middle slice."""
    t = np.linspace(-1, 1, 801)
    zero = np.zeros_like(t)
    middle = zero + grid.points[0, 0, grid.points.shape[2] // 2, 2]
    lines = [
        (t, 0.3 + 0.04 * np.sin(4 * t), middle),
        (t, -0.2 - 0.1 * t, middle),
        (0.22 + 0.08 * np.sin(3 * t), t, middle),
        (-0.6 + 0.4 * t**2, t, middle),
        (zero + 0.62, 0.25 + 0.1 * t, t),
        (0.7 * t, zero - 0.3, 0.7 * t),
    ]
    return [grid.tube(line, grid.step / 2) for line in lines]


def _sulci(grid: Grid, fields: _Fields) -> np.ndarray:
    """Thin sheets of free water in the outer part, where a smooth field crosses zero."""
    sheets = (1 - np.abs(fields.smooth(_FOLD_GRAIN)) / _FOLD_WIDTH).clip(0)
    return sheets * (1 - grid.ball((0, 0, 0), _CORTEX))


def _lesions(tissue: np.ndarray) -> np.ndarray:
    """Cubes of one voxel and of two by turns, on a lattice through the middle slice."""
    lesions = np.zeros_like(tissue)
    offsets = np.indices(tissue.shape).T - np.array(tissue.shape) // 2
    corners = np.argwhere((offsets % _LESION_SPACING == 0).all(-1).T)
    for corner in corners:
        side = 1 + corner.sum() % 2
        cube = tuple(slice(start, start + side) for start in corner)
        lesions[cube] = tissue[cube].all()
    return lesions


def textured(grid: Grid, scheme: Scheme) -> Phantom:
    """The phantom "bundles", with sulci, thin tracts, faint lesions and texture throughout."""
    fields = _Fields(grid.points.shape[:3])
    outline = grid.ball((0, 0, 0), OUTLINE)
    bundles = [
        (share, _unit(directions + _WANDER * fields.vectors()))
        for share, directions in thick_bundles(grid) + _thin_tracts(grid)
    ]
    not_white = 1 - np.minimum(sum(share for share, _ in bundles), 1)
    bundles.append((_STRAY_FIBRES * not_white, _unit(fields.vectors())))
    water = np.minimum(rim_and_pools(grid) + not_white * _sulci(grid, fields), 1)
    lesions = _lesions((outline == 1) & (water <= _MOST_WATER_IN_A_LESION))
    mobility = np.exp(_MOBILITY_SPREAD * fields.texture()) * np.where(lesions, _LESION_MOBILITY, 1)
    phantom = render(scheme, outline, water, bundles, mobility)
    # Free water has no texture, and stays the brightest thing, by which --noise is measured.
    density = np.exp(_DENSITY_SPREAD * fields.texture() * (1 - water))
    signal = phantom.signal * density[..., None].astype(np.float32)
    return dataclasses.replace(phantom, signal=signal, lesions=lesions)
