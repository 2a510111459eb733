"""How far a scan's maps scatter over its replicates, and how far the raw scan's would."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
from scipy import special

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.kurtosis import FASTEST_TISSUE, KurtosisMaps, fits_kurtosis
from dmrinoise.evaluation.models import TensorMaps, fits_tensors
from dmrinoise.evaluation.regions import FEWEST_VOXELS, finite
from dmrinoise.evaluation.sensitivity import LEAST_WHITE_FA, find_brain
from dmrinoise.noise.added import AddedNoise
from dmrinoise.noise.correlation import WHITE
from dmrinoise.noise.model import Noise

_MOST_VOXELS = 6000  # of the brain. The median over the white ones is then good to about 2%


def has_maps(scheme: Scheme | None) -> TypeGuard[Scheme]:
    """Whether the series has one FA: a table that fits a tensor, and one echo time."""
    return scheme is not None and fits_tensors(scheme) and len(scheme.by_contrast) <= 1


def white_matter(
    result: np.ndarray, scheme: Scheme, mask: np.ndarray | None, slice_axis: int, job: Job
) -> np.ndarray:
    """(X, Y, Z) an even sample of a result's white matter, told by rule from its tensors."""
    voxels = np.flatnonzero(find_brain(result, scheme, slice_axis) if mask is None else mask)
    white = np.zeros(result.shape[:3], bool)
    if len(voxels):
        sample = np.unravel_index(voxels[:: math.ceil(len(voxels) / _MOST_VOXELS)], white.shape)
        maps = TensorMaps.fitted(finite(result[sample]), scheme, job)
        white[sample] = (maps.md > 0) & (maps.md < FASTEST_TISSUE) & (maps.fa > LEAST_WHITE_FA)
    return white


class _Scatter:
    """The standard deviation of the maps of some voxels, over series that come one by one."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self.names = ("FA", "MD", "MK") if fits_kurtosis(scheme) else ("FA", "MD")
        self.count = 0
        self._mean: Any = 0.0
        self._squares: Any = 0.0

    def add(self, rows: np.ndarray, job: Job) -> None:
        tensors = TensorMaps.fitted(finite(rows), self._scheme, job)
        maps = [tensors.fa, tensors.md]
        if "MK" in self.names:
            maps.append(KurtosisMaps.fitted(rows, self._scheme, np.ones(len(rows), bool), job).mk)
        values = np.array(maps, float)
        self.count, step = self.count + 1, values - self._mean  # Welford's running variance
        self._mean = self._mean + step / self.count
        self._squares = self._squares + step * (values - self._mean)

    @property
    def deviations(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, np.sqrt(self._squares / (self.count - 1)), strict=True))


class StandardErrors:
    """Of FA and MD, by a weighted tensor fit, and of the mean kurtosis if the table allows it.

    ``add`` two replicates or more. For each, a raw scan is simulated from the result and the
    noise. Only the chosen ``voxels`` (X, Y, Z) are fitted, of which there must be some.
    """

    def __init__(
        self, result: np.ndarray, scheme: Scheme, raw_noise: Noise, voxels: np.ndarray
    ) -> None:
        self._voxels, self._signal = voxels, finite(result[voxels])[None, :, None]
        # A voxel's own scatter does not depend on its neighbours'.
        listed = replace(raw_noise, sigma=raw_noise.sigma[voxels][None, :, None], correlation=WHITE)
        self._added = AddedNoise.of(listed, np.arange(result.shape[-1]))
        self._raw, self._denoised = _Scatter(scheme), _Scatter(scheme)

    def add(self, replicate: np.ndarray, job: Job) -> None:
        self._denoised.add(replicate[self._voxels], job)
        raw = self._added.measured(self._signal, (self._denoised.count,), job)
        self._raw.add(raw[0, :, 0], job)

    def maps(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By name, the raw scan's (X, Y, Z) and the result's. MD is in mm²/s."""
        both = np.zeros((len(self._raw.names), 2, *self._voxels.shape), np.float32)
        for state, scatter in enumerate((self._raw, self._denoised)):
            both[:, state, self._voxels] = list(scatter.deviations.values())
        return {name: (pair[0], pair[1]) for name, pair in zip(self._raw.names, both, strict=True)}

    def typical(self, region: np.ndarray) -> dict[str, Any] | None:
        """The medians over some of the voxels, for a sidecar; None if those are too few."""
        if (inside := region[self._voxels]).sum() < FEWEST_VOXELS:
            return None
        # The median of a standard deviation from few values is too low, by that of their χ.
        half_freedom = (self._raw.count - 1) / 2
        too_low = np.sqrt(special.gammaincinv(half_freedom, 0.5) / half_freedom)
        medians = {
            state: {
                name: float(f"{np.median(values[inside]) / too_low:.3g}")
                for name, values in scatter.deviations.items()
            }
            for state, scatter in (("Denoised", self._denoised), ("Raw", self._raw))
        }
        return {**medians, "Voxels": int(inside.sum())}
