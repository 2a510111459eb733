"""The signal of white matter, grey matter and free water, mixed by partial volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.peaks import MOST_PEAKS
from dmrinoise.evaluation.phantoms.grid import Bundle

# Round values of the usual size in an adult brain. Released phantoms depend on every one of them.
BRIGHTEST = 1000.0  # the b0 signal of free water, and of everything in the sinusoid
_WHITE_B0, _GREY_B0 = 500.0, 650.0
_WATER_DIFFUSIVITY, _GREY_DIFFUSIVITY, _AXIAL_DIFFUSIVITY = 3.0e-3, 0.8e-3, 1.7e-3  # mm²/s
_INTRA_AXONAL = 0.6  # the share of white matter's signal that comes from within the axons
_SMALLEST_FIBRE = 0.15  # a bundle that fills less of a voxel is not counted as a fibre there
_SAME_PEAK = np.cos(np.radians(20))  # no model of order 8 can tell closer bundles apart


@dataclass(frozen=True, eq=False)
class Phantom:
    """A clean series and what it is made of.

    signal: (X, Y, Z, V) float32.
    white, grey, water: (X, Y, Z) volume fractions; the rest is air.
    peaks: (X, Y, Z, 3, 3), one vector per fibre, largest first, as long as its volume fraction.
    lesions: (X, Y, Z) bool, or None if the phantom has none.
    """

    signal: np.ndarray
    white: np.ndarray
    grey: np.ndarray
    water: np.ndarray
    peaks: np.ndarray
    lesions: np.ndarray | None = None

    @property
    def mask(self) -> np.ndarray:
        """The voxels that hold signal."""
        return np.asarray(self.signal.any(-1))


def axial_signal(directions: np.ndarray, scheme: Scheme, axial: float, radial: float) -> np.ndarray:
    """(N, V) attenuation of cylindrical tensors along (N, 3) directions."""
    squared = (directions @ scheme.bvecs.T) ** 2
    squared[:, ~scheme.is_weighted] = 1 / 3  # the mean over all directions
    return np.exp(-scheme.bvals * (radial + (axial - radial) * squared))


def _white_matter(directions: np.ndarray, scheme: Scheme, mobility: np.ndarray) -> np.ndarray:
    """Sticks for the axons, and a zeppelin round them whose tortuosity follows their share."""
    hindered = _AXIAL_DIFFUSIVITY * (1 - _INTRA_AXONAL)
    inside = axial_signal(directions, scheme, _AXIAL_DIFFUSIVITY, 0) ** mobility
    outside = axial_signal(directions, scheme, _AXIAL_DIFFUSIVITY, hindered) ** mobility
    return _WHITE_B0 * (_INTRA_AXONAL * inside + (1 - _INTRA_AXONAL) * outside)


def _true_peaks(fractions: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Bundles that run together in a voxel make one peak there."""
    vectors = fractions[..., None] * directions
    for first in range(len(vectors)):
        for second in range(first + 1, len(vectors)):
            cosine = (directions[first] * directions[second]).sum(-1)
            same = (np.abs(cosine) > _SAME_PEAK) & vectors[first].any(-1)
            vectors[first][same] += np.sign(cosine[same])[:, None] * vectors[second][same]
            vectors[second][same] = 0
    vectors = np.concatenate([vectors, np.zeros((MOST_PEAKS, *vectors.shape[1:]))])
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    largest = np.argsort(-lengths, axis=0, kind="stable")[:MOST_PEAKS]
    peaks = np.take_along_axis(vectors * (lengths >= _SMALLEST_FIBRE), largest, axis=0)
    return np.moveaxis(peaks, 0, -2).astype(np.float32)


def render(
    scheme: Scheme,
    outline: np.ndarray,
    water: np.ndarray,
    bundles: Sequence[Bundle],
    mobility: np.ndarray | float = 1.0,
) -> Phantom:
    """The phantom that fills ``outline``, from (X, Y, Z) volume fractions.

    Bundles share the voxels where they meet, and grey matter fills what is left. ``mobility``, a
    number or a map, is a factor on the diffusivities of both tissues.
    """
    factor = np.broadcast_to(mobility, outline.shape)[..., None]
    fractions, directions = (np.stack(part) for part in zip(*bundles, strict=True))
    water = water * outline
    fractions *= (outline - water) / np.maximum(fractions.sum(0), 1)
    white = fractions.sum(0)
    grey = np.maximum(outline - water - white, 0)
    signal = np.empty((*outline.shape, len(scheme)), np.float32)
    grey_decay = np.exp(-scheme.bvals * _GREY_DIFFUSIVITY)
    for x, plane in enumerate(signal):
        plane[:] = water[x, ..., None] * BRIGHTEST * np.exp(-scheme.bvals * _WATER_DIFFUSIVITY)
        plane += grey[x, ..., None] * _GREY_B0 * grey_decay ** factor[x]
        for share, axis in zip(fractions[:, x], directions[:, x], strict=True):
            held = share > 0
            plane[held] += share[held, None] * _white_matter(axis[held], scheme, factor[x][held])
    return Phantom(signal, white, grey, water, _true_peaks(fractions, directions))
