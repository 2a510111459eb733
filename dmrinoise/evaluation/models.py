"""What diffusion models make of a series: tensor maps, GFA and fibre peaks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.tensor import check_fittable, eigensystem, fit_tensors, fractional_anisotropy
from dmrinoise.errors import InputError
from dmrinoise.evaluation import odf
from dmrinoise.evaluation.peaks import SMALLEST_PEAK, angle_between, find_peaks
from dmrinoise.evaluation.regions import finite, per_voxel

FIBRE_FA = 0.2  # voxels above this are taken to hold fibres, as is usual in tractography
_FREE_WATER_MD, _FREE_WATER_FA = 2e-3, 0.1  # no tissue is that fast (mm²/s) and that isotropic
# By order: the number of coefficients of the next lower one. Regularisation makes up for the rest.
_FEWEST_DIRECTIONS = {8: 28, 6: 15}
_SAME_DIRECTION = 0.02  # radians; closer directions are repeats, apart from the table's rounding
# The response comes from the most anisotropic tenth of the fibres, and at most as many voxels as
# Tournier et al. 2013 take. More would average the noise better, but let crossings in.
_RESPONSE_SHARE, _RESPONSE_VOXELS = 0.1, 300
_FAILED_FA = 0.95  # no tissue reaches this
_LEAST_B0 = 1e-30  # keeps the attenuation finite in an empty voxel


@dataclass(frozen=True, eq=False)
class TensorMaps:
    """FA (...), MD (...) in mm²/s and the principal direction (..., 3)."""

    fa: np.ndarray
    md: np.ndarray
    axis: np.ndarray

    @classmethod
    def of(cls, tensors: np.ndarray) -> TensorMaps:
        """The maps of tensors (..., 6)."""
        values, vectors = eigensystem(finite(tensors))
        return cls(fractional_anisotropy(values), values.mean(-1), vectors[..., :, 0])

    @classmethod
    def fitted(cls, series: np.ndarray, scheme: Scheme, job: Job) -> TensorMaps:
        """The maps of a weighted least-squares fit to a series (..., V)."""
        return cls.of(fit_tensors(series, scheme, job)[0])


def fits_tensors(scheme: Scheme | None) -> bool:
    """Whether there is a table, with enough b-values and directions for a tensor."""
    if scheme is None:
        return False
    try:
        check_fittable(scheme)
    except InputError:
        return False
    return True


def tensor_errors(found: TensorMaps, true: TensorMaps, mask: np.ndarray) -> dict[str, float]:
    """Mean absolute errors in the mask, and in the truth's fibres and free water if it has any."""
    fa_error = np.abs(found.fa - true.fa)
    fibres = mask & (true.fa > FIBRE_FA)
    water = mask & (true.md > _FREE_WATER_MD) & (true.fa < _FREE_WATER_FA)
    errors = {
        "FAError": fa_error[mask],
        "MDError": np.abs(found.md - true.md)[mask],
        "FibreFAError": fa_error[fibres],
        "DirectionError": angle_between(found.axis[fibres], true.axis[fibres]),
        "FreeWaterFA": found.fa[water],
    }
    return {name: float(values.mean(dtype=float)) for name, values in errors.items() if values.size}


@dataclass(frozen=True, eq=False)
class FibreShell:
    """The one shell on which orientation distributions are fitted.

    A peak counts if it reaches ``peak_threshold`` of its voxel's largest.
    """

    scheme: Scheme
    volumes: np.ndarray
    order: int
    peak_threshold: float = SMALLEST_PEAK

    @classmethod
    def choose(
        cls, scheme: Scheme | None, peak_threshold: float = SMALLEST_PEAK
    ) -> FibreShell | None:
        """The highest shell of those that bear the highest order; None if none will do."""
        if scheme is None or not (scheme.is_b0.any() and fits_tensors(scheme)):
            return None
        for order, fewest in _FEWEST_DIRECTIONS.items():
            for volumes in reversed(scheme.shells):
                distinct = ~np.tril(
                    scheme.angles[np.ix_(volumes, volumes)] < _SAME_DIRECTION, -1
                ).any(1)
                if distinct.sum() >= fewest:
                    return cls(scheme, volumes, order, peak_threshold)
        return None

    @property
    def directions(self) -> np.ndarray:
        """(volumes, 3) unit vectors."""
        return self.scheme.bvecs[self.volumes]

    def gfa(self, series: np.ndarray, mask: np.ndarray, job: Job) -> np.ndarray:
        """The generalised FA (N,) of the voxels of the mask."""

        def fit(rows: np.ndarray) -> np.ndarray:
            b0 = rows[:, self.scheme.is_b0].mean(1, keepdims=True, dtype=float).clip(_LEAST_B0)
            return odf.generalised_fa(rows[:, self.volumes] / b0, self.directions, self.order)

        return per_voxel(fit, series, mask, job)

    def response(self, series: np.ndarray, maps: TensorMaps, mask: np.ndarray) -> np.ndarray:
        """A single fibre's response, from the most anisotropic voxels away from the mask's edge.

        An FA near 1 is a failed fit, so such voxels come last.
        """
        merit = np.where(maps.fa < _FAILED_FA, maps.fa + ndimage.minimum_filter(mask, 3), 0)[mask]
        count = int(
            np.clip((maps.fa[mask] > FIBRE_FA).sum() * _RESPONSE_SHARE, 1, _RESPONSE_VOXELS)
        )
        best = np.unravel_index(np.flatnonzero(mask)[np.argsort(-merit)[:count]], mask.shape)
        signal = finite(series[best][:, self.volumes])
        return odf.fibre_response(signal, maps.axis[best], self.directions, self.order)

    def peaks(
        self, series: np.ndarray, mask: np.ndarray, response: np.ndarray | None, job: Job
    ) -> np.ndarray:
        """(N, 3, 3) for the voxels of the mask: by deconvolution, or by Q-ball if no response."""

        def fit(rows: np.ndarray) -> np.ndarray:
            signal = rows[:, self.volumes]
            if response is None:
                odfs = odf.qball(signal, self.directions, self.order)
            else:
                odfs = odf.deconvolve(signal, self.directions, response, self.order)
            return find_peaks(odfs, self.order, self.peak_threshold)

        return per_voxel(fit, series, mask, job, "Finding fibre peaks")
