"""Orientation distributions of one shell, as even spherical harmonics: Q-ball and deconvolution."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import eval_legendre, lpmv

from dmrinoise.compute.jit import helper, kernel
from dmrinoise.evaluation.acquisition import hemisphere_lattice

_SMOOTHING = 0.006  # the Laplace-Beltrami weight of Descoteaux et al. 2007
_CONSTRAINED_DIRECTIONS = 300  # where the ODF must not be negative, as in Tournier et al. 2007
_DIPY_DIRECTIONS = 362  # the same in DIPY, whose weight on the constraint is followed here
_FIRST_ORDER = 4  # deconvolution starts from a fit that is too smooth to ring
_LEAST_DECAY = 0.001  # keeps both logarithms of an attenuation finite; DIPY's value
_NEGLIGIBLE = 0.1  # Tournier's τ: amplitudes under this share of the mean are pulled to zero
_RIDGE = 1e-10  # keeps the equations solvable when there are more unknowns than samples
_LEAST_PIVOT = 1e-12  # keeps Cholesky's method finite where rounding leaves a pivot below zero
_MOST_ROUNDS = 50  # as in DIPY; ends the rare voxel that flips between two states


def degrees(order: int) -> np.ndarray:
    """The degree l of each coefficient."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def harmonics(directions: np.ndarray, order: int) -> np.ndarray:
    """(N, coefficients): the real orthonormal basis at (N, 3) unit vectors, by l and then m."""
    height, azimuth = directions[:, 2].clip(-1, 1), np.arctan2(directions[:, 1], directions[:, 0])
    columns = []
    for degree in range(0, order + 1, 2):
        for m in range(-degree, degree + 1):
            ratio = math.factorial(degree - abs(m)) / math.factorial(degree + abs(m))
            scale = math.sqrt((2 * degree + 1) / (4 * np.pi) * ratio * (2 if m else 1))
            around = np.sin(-m * azimuth) if m < 0 else np.cos(m * azimuth)
            columns.append(scale * lpmv(abs(m), degree, height) * around)
    return np.stack(columns, axis=1)


def qball(signal: np.ndarray, directions: np.ndarray, order: int) -> np.ndarray:
    """The regularised Funk-Radon transform of (N, directions) signals, up to a constant factor."""
    basis, degree = harmonics(directions, order), degrees(order)
    penalty = np.diag(_SMOOTHING * (degree * (degree + 1.0)) ** 2)
    fit = np.linalg.solve(basis.T @ basis + penalty, basis.T)
    return signal @ (fit.T * eval_legendre(degree, 0))


def generalised_fa(attenuation: np.ndarray, directions: np.ndarray, order: int) -> np.ndarray:
    """Tuch's GFA of the constant-solid-angle ODF (Aganj et al. 2010) of signals over their b0."""
    degree = degrees(order)
    decay = np.log(-np.log(attenuation.clip(_LEAST_DECAY, 1 - _LEAST_DECAY)))
    varying = qball(decay, directions, order) * degree * (degree + 1) / (8 * np.pi)
    power = (varying**2).sum(-1)
    return np.sqrt(power / (power + 1 / (4 * np.pi)))


def fibre_response(
    signal: np.ndarray, axes: np.ndarray, directions: np.ndarray, order: int
) -> np.ndarray:
    """The factor by which one fibre scales each coefficient, from voxels of known (N, 3) axes."""
    even = np.arange(0, order + 1, 2)
    legendre = eval_legendre(even, (axes @ directions.T).reshape(-1, 1))
    series = np.linalg.lstsq(legendre, signal.ravel(), rcond=None)[0]
    return (series * 4 * np.pi / (2 * even + 1))[degrees(order) // 2]


def deconvolve(
    signal: np.ndarray, directions: np.ndarray, response: np.ndarray, order: int
) -> np.ndarray:
    """Fibre ODFs of (N, directions) signals by constrained deconvolution (Tournier et al. 2007)."""
    if response[0] <= 0:  # a series without signal has no response, and no fibres
        return np.zeros((len(signal), len(response)))
    forward = harmonics(directions, order) * (response / response[0])
    normal = forward.T @ forward
    normal += _RIDGE * normal[0, 0] * np.eye(len(normal))
    # The weight that DIPY calls λ = 1: the constraint's pull does not grow with its directions.
    weight = len(normal) / np.sqrt(_DIPY_DIRECTIONS * _CONSTRAINED_DIRECTIONS)
    constraint = weight * harmonics(hemisphere_lattice(_CONSTRAINED_DIRECTIONS), order)
    projected = signal.astype(np.float64) @ forward / response[0]
    smooth = degrees(order) <= _FIRST_ORDER
    odfs = np.zeros_like(projected)
    odfs[:, smooth] = projected[:, smooth] @ np.linalg.inv(normal[np.ix_(smooth, smooth)])
    _constrain(odfs, projected, normal, constraint)
    return odfs


@helper
def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += first[k] * second[k]
    return total


@helper
def _solve(matrix: np.ndarray, right: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
    """Cholesky's method, on the lower triangle; ``factor`` keeps its diagonal inverted."""
    size = len(right)
    for i in range(size):
        row = factor[i]
        for j in range(i):
            row[j] = (matrix[i, j] - _dot(row, factor[j], j)) * factor[j, j]
        row[i] = 1 / np.sqrt(max(matrix[i, i] - _dot(row, row, i), _LEAST_PIVOT))
        out[i] = (right[i] - _dot(row, out, i)) * row[i]
    for i in range(size - 1, -1, -1):
        value = out[i] * factor[i, i]
        out[i] = value
        for j in range(i):
            out[j] -= factor[i, j] * value


@kernel
def _constrain(
    odfs: np.ndarray, projected: np.ndarray, normal: np.ndarray, constraint: np.ndarray
) -> None:
    """Penalise the directions where an ODF is negligible and refit, until they stay the same."""
    size = len(normal)
    factor = np.empty((size, size))
    for voxel in range(len(odfs)):
        odf, matrix = odfs[voxel], normal.copy()
        threshold = _NEGLIGIBLE * constraint[0, 0] * odf[0]
        penalised = np.zeros(len(constraint))
        for turn in range(_MOST_ROUNDS):
            settled = turn > 0
            for direction in range(len(constraint)):
                row = constraint[direction]
                change = (_dot(row, odf, size) < threshold) - penalised[direction]
                if change:
                    settled = False
                    penalised[direction] += change
                    for i in range(size):
                        scaled = change * row[i]
                        for j in range(i + 1):
                            matrix[i, j] += scaled * row[j]
            if settled:
                break
            _solve(matrix, projected[voxel], factor, odf)
