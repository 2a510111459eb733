"""The kurtosis model (Jensen et al. 2005), fitted by weighted linear least squares.

Along a direction g, log S = log S₀ − b D(g) + b² X(g) / 6. D is a polynomial of degree two in g,
and X one of degree four. The apparent kurtosis is X(g) / D(g)².
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TypeGuard

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.tensor import MULTIPLICITY, eigensystem, fractional_anisotropy
from dmrinoise.evaluation.acquisition import hemisphere_lattice
from dmrinoise.evaluation.regions import per_voxel

FASTEST_TISSUE = 1.3e-3  # MD in mm²/s; a faster voxel holds a good part of fluid
# No mixture of compartments has a kurtosis below −3/7, and no tissue a mean above 3. Beyond these a
# few failed fits would decide an average.
KURTOSIS_RANGE = (-3 / 7, 3.0)
_UNIT = 1e-3  # the fit works in µm²/ms, where all unknowns are of order one
_FAINTEST = 1e-4  # of a voxel's brightest sample, so that a zero has a logarithm
_WORST_CONDITION = 1e3  # as for a tensor
_RIDGE = 1e-12  # keeps the equations solvable where most weights vanish
_LEAST_DIFFUSIVITY = 1e-6  # µm²/ms; keeps the kurtosis of a failed fit finite
_SPHERE = hemisphere_lattice(200)  # gives the mean kurtosis of white matter to about 0.001
_QUADRATIC, _QUARTIC = slice(1, 7), slice(7, 22)  # among the unknowns, after log S₀


def _monomials(directions: np.ndarray, degree: int) -> np.ndarray:
    """(V, terms): for degree two, xx xy xz yy yz zz."""
    terms = list(combinations_with_replacement(range(3), degree))
    return directions[:, terms].prod(-1)


def _design(bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
    b = _UNIT * bvals[:, None]
    terms = -b * _monomials(directions, 2), b**2 / 6 * _monomials(directions, 4)
    return np.column_stack([np.ones(len(b)), *terms])


def fits_kurtosis(scheme: Scheme | None) -> TypeGuard[Scheme]:
    """Whether the table determines the model: three b-values, and 15 directions or more."""
    if scheme is None:
        return False
    # Jitter in the b-values would make a lone shell look like several.
    design = _design(scheme.shell_bvals, scheme.bvecs)[~scheme.is_directionless]
    if len(design) < design.shape[1] or not design.any(0).all():
        return False
    return bool(np.linalg.cond(design / np.abs(design).max(0)) < _WORST_CONDITION)


def _coefficients(rows: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(N, 22). The weights are the squared signals that an unweighted fit predicts."""
    brightest = rows.max(1, keepdims=True)
    shares = np.divide(rows, brightest, out=np.ones(rows.shape), where=brightest > 0)
    logs = np.log(shares.clip(_FAINTEST))
    predicted = logs @ np.linalg.pinv(design).T @ design.T
    weights = np.exp(2 * (predicted - predicted.max(1, keepdims=True)))
    unknowns = design.shape[1]
    products = np.einsum("vi,vj->vij", design, design).reshape(len(design), -1)
    normal = (weights @ products).reshape(-1, unknowns, unknowns) + _RIDGE * np.eye(unknowns)
    return np.linalg.solve(normal, ((weights * logs) @ design)[..., None])[..., 0]


def _measures(rows: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(N, 3): FA, MD and the mean kurtosis."""
    fit = _coefficients(rows, design)
    values = eigensystem(_UNIT * fit[:, _QUADRATIC] / MULTIPLICITY)[0]
    diffusivity = np.abs(fit[:, _QUADRATIC] @ _monomials(_SPHERE, 2).T).clip(_LEAST_DIFFUSIVITY)
    kurtosis = fit[:, _QUARTIC] @ _monomials(_SPHERE, 4).T / diffusivity**2
    mean_kurtosis = kurtosis.mean(1).clip(*KURTOSIS_RANGE)
    return np.column_stack([fractional_anisotropy(values), values.mean(1), mean_kurtosis])


@dataclass(frozen=True, eq=False)
class KurtosisMaps:
    """FA, MD in mm²/s and the mean kurtosis. They are zero outside the voxels that were fitted."""

    fa: np.ndarray
    md: np.ndarray
    mk: np.ndarray

    @classmethod
    def fitted(cls, series: np.ndarray, scheme: Scheme, mask: np.ndarray, job: Job) -> KurtosisMaps:
        """The maps of a series (..., V) within a mask (...), for a scheme that fits kurtosis."""
        used = ~scheme.is_directionless
        design = _design(scheme.bvals, scheme.bvecs)[used]
        maps = np.zeros((*mask.shape, 3), np.float32)
        if mask.any():
            maps[mask] = per_voxel(lambda rows: _measures(rows[:, used], design), series, mask, job)
        return cls(*np.moveaxis(maps, -1, 0))

    @property
    def tissue(self) -> np.ndarray:
        """The fitted voxels that hold little fluid, whose kurtosis is lost in the noise."""
        return (self.md > 0) & (self.md < FASTEST_TISSUE)


def kurtosis_figures(
    result: np.ndarray, scheme: Scheme, reference: KurtosisMaps, job: Job, *, is_truth: bool
) -> dict[str, float]:
    """``BlackVoxels`` in the reference's tissue, and ``MKError`` if the reference is the truth."""
    if not (tissue := reference.tissue).any():
        return {}
    found = KurtosisMaps.fitted(result, scheme, tissue, job).mk[tissue]
    figures = {"MKError": np.abs(found - reference.mk[tissue]).mean()} if is_truth else {}
    figures["BlackVoxels"] = 100 * np.mean(found < 0)
    return {name: float(value) for name, value in figures.items()}
