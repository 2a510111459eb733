"""The peaks of orientation distributions, and how well they match the true ones.

Peaks are arrays (..., 3, 3): up to three vectors, largest first, as long as their amplitude, and
zero where there is none.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from dmrinoise.evaluation.acquisition import hemisphere_lattice
from dmrinoise.evaluation.odf import harmonics

MOST_PEAKS = 3  # as in MRtrix3's sh2peaks
# Of a voxel's largest, as in DIPY. A lower one finds weaker fibres, but also counts the ringing
# that deconvolution has even without noise.
SMALLEST_PEAK = 0.5
_SEPARATION = np.cos(np.radians(25))  # closer maxima are one peak, as in DIPY
_TOLERANCE_DEGREES = 20  # Daducci et al. 2014
_VERTICES, _NEIGHBOURS = 800, 8  # 5° apart: no peak of order 8 fits between them
_LONGEST_STEP = 0.1  # radians; a paraboloid says nothing of what lies beyond the neighbours


@dataclass(frozen=True, eq=False)
class _Mesh:
    vertices: np.ndarray  # (P, 3), about 5° apart
    basis: np.ndarray  # (P, coefficients)
    neighbours: np.ndarray  # (P, 8)
    tangents: np.ndarray  # (P, 2, 3)
    fits: np.ndarray  # (P, 5, 8): from the neighbours' rise to slopes and curvatures


@cache
def _mesh(order: int) -> _Mesh:
    vertices = hemisphere_lattice(_VERTICES)
    cosines = vertices @ vertices.T
    neighbours = np.argsort(-np.abs(cosines), axis=1)[:, 1 : _NEIGHBOURS + 1]
    east = np.cross([0, 0, 1], vertices)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    tangents = np.stack([east, np.cross(vertices, east)], axis=1)
    on_plane = vertices[neighbours] / np.take_along_axis(cosines, neighbours, 1)[..., None]
    u, v = np.einsum("ptc,pnc->tpn", tangents, on_plane)
    fits = np.linalg.pinv(np.stack([u, v, u * u / 2, u * v, v * v / 2], axis=-1))
    basis = harmonics(vertices, order).astype(np.float32)
    return _Mesh(vertices, basis, neighbours, tangents, fits)


def _refine(mesh: _Mesh, amplitudes: np.ndarray, vertex: np.ndarray) -> np.ndarray:
    """For each voxel, the top of the paraboloid through a vertex and its neighbours."""
    voxel = np.arange(len(vertex))
    rise = amplitudes[mesh.neighbours[vertex].T, voxel] - amplitudes[vertex, voxel]
    u, v, uu, uv, vv = np.einsum("nkj,jn->kn", mesh.fits[vertex], rise)
    determinant = uu * vv - uv**2
    step = np.stack([uv * v - vv * u, uv * u - uu * v]) / np.where(
        determinant > 0, determinant, np.inf
    )
    axes = mesh.vertices[vertex] + np.einsum(
        "tn,ntc->nc", step.clip(-_LONGEST_STEP, _LONGEST_STEP), mesh.tangents[vertex]
    )
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def find_peaks(odfs: np.ndarray, order: int, threshold: float = SMALLEST_PEAK) -> np.ndarray:
    """Maxima of (N, coefficients) ODFs that lie 25° apart and reach ``threshold`` of the largest.

    Heights are taken above the ODF's minimum, where that is positive.
    """
    mesh = _mesh(order)
    amplitudes = mesh.basis @ odfs.T.astype(np.float32)
    amplitudes -= amplitudes.min(0).clip(0)
    standing = amplitudes >= threshold * amplitudes.max(0)
    for neighbour in mesh.neighbours.T:
        standing &= amplitudes > amplitudes[neighbour]
    heights = np.ascontiguousarray((amplitudes * standing).T)
    peaks = np.zeros((len(odfs), MOST_PEAKS, 3), np.float32)
    apart = np.abs(mesh.vertices @ mesh.vertices.T) < _SEPARATION
    for rank in range(MOST_PEAKS):
        vertex = heights.argmax(1)
        height = np.take_along_axis(heights, vertex[:, None], 1).clip(0)
        peaks[:, rank] = height * _refine(mesh, amplitudes, vertex)
        heights *= apart[vertex]
    return peaks


def to_mrtrix(peaks: np.ndarray, to_scanner: np.ndarray) -> np.ndarray:
    """(X, Y, Z, 3 × peaks) in scanner axes, with NaN for no peak, as sh2peaks writes them."""
    turned = np.where(peaks.any(-1, keepdims=True), peaks @ to_scanner.T, np.nan)
    return turned.reshape(*peaks.shape[:3], -1).astype(np.float32)


def from_mrtrix(image: np.ndarray, to_scanner: np.ndarray) -> np.ndarray:
    """The inverse of ``to_mrtrix``."""
    vectors = image.reshape(*image.shape[:3], -1, 3)
    return np.where(np.isfinite(vectors).all(-1, keepdims=True), vectors, 0) @ to_scanner


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Degrees between axes (..., 3) of any length; 90 where either is zero."""
    along = np.abs((first * second).sum(-1))
    across = np.linalg.norm(np.cross(first, second), axis=-1)
    return np.where(along > 0, np.degrees(np.arctan2(across, along)), 90.0)


def peak_errors(found: np.ndarray, true: np.ndarray) -> dict[str, float]:
    """The measures of Daducci et al. 2014 over (N, peaks, 3) voxels that each hold a true fibre.

    The angular error, in degrees, runs from each true fibre to the nearest peak. A success has
    the right count and every fibre within 20°. Rates are percentages of the voxels.
    """
    present = true.any(-1)
    expected, counted = present.sum(1), found.any(-1).sum(1)
    nearest = angle_between(true[:, :, None], found[:, None]).min(-1) * present
    success = (counted == expected) & (nearest.max(1) <= _TOLERANCE_DEGREES)
    return {
        "AngularError": float((nearest.sum(1) / expected).mean()),
        "SuccessRate": float(100 * success.mean()),
        "OverCountRate": float(100 * (counted > expected).mean()),
        "UnderCountRate": float(100 * (counted < expected).mean()),
        "PFFD": float(100 * (np.abs(counted - expected) / expected).mean()),
    }
