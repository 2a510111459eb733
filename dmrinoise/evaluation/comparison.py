"""A result beside its original, on equal terms whether or not it still has the noise floor."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmrinoise.evaluation.regions import Piece, finite
from dmrinoise.noise.chi import Floors
from dmrinoise.noise.model import Noise

_SAMPLED_PIECES = 16  # about a million samples, which is ample for a mean


def _some_of(pieces: list[Piece]) -> list[Piece]:
    return pieces[:: math.ceil(len(pieces) / _SAMPLED_PIECES)]


class Samples(NamedTuple):
    """Arrays (..., V) for some voxels. All but ``sigma`` are in units of it."""

    measured: np.ndarray  # the original
    expected: np.ndarray  # the mean of the original if the result were right: floor included
    spread: np.ndarray  # the standard deviation of the original: 1, or less near the floor
    sigma: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        """What was removed, over the noise's spread."""
        return (self.measured - self.expected) / self.spread


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two series (X, Y, Z, V), and the noise of the original."""

    original: np.ndarray
    result: np.ndarray
    noise: Noise
    floor_removed: bool

    @classmethod
    def of(
        cls, original: np.ndarray, result: np.ndarray, noise: Noise, pieces: list[Piece]
    ) -> Comparison:
        """The floor counts as removed if the residual of ``pieces`` holds more than half of it.

        Only the total counts. Any filter brightens the darkest samples, so in those alone a
        removed floor can look kept.
        """
        kept = cls(original, result, noise, False)
        if not noise.coils:
            return kept
        excess = 0.0
        for piece in _some_of(pieces):
            measured, signal, *_ = kept.at(piece)
            floor = kept.floors.mean(signal.clip(0)) - signal.clip(0)
            excess += float((measured - signal - floor / 2)[measured != 0].sum())
        return cls(original, result, noise, excess > 0)

    @property
    def floors(self) -> Floors:
        return self.noise.floors(np.arange(self.original.shape[-1]))

    def at(self, voxels: Any) -> Samples:
        """The samples of ``voxels``, which is any index into an (X, Y, Z) array."""
        scales = self.noise.volume_scales(np.arange(self.original.shape[-1]))
        sigma, floors = self.noise.sigma[voxels][..., None] * scales, self.floors
        measured = finite(self.original[voxels]) / sigma
        result = finite(self.result[voxels]) / sigma
        signal = result if self.floor_removed else floors.signal(result)
        expected = floors.mean(signal) if self.floor_removed else result
        return Samples(measured, expected, np.sqrt(floors.variance(signal)), sigma)

    def levels(self, pieces: list[Piece]) -> np.ndarray:
        """(V,): each volume's mean in the original, in σ, from a sample of the pieces."""
        return np.concatenate([self.at(piece).measured for piece in _some_of(pieces)]).mean(0)

    def residual(self, voxels: Any) -> np.ndarray:
        """What was removed, over the noise's spread. Samples that hold no data give zero."""
        samples = self.at(voxels)
        return np.where(samples.measured != 0, samples.residual, 0)
