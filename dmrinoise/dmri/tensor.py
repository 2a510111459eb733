"""Diffusion tensors: fitting, eigensystems and the maps made from them.

Tensors are (..., 6) arrays in the order xx xy xz yy yz zz, in mm²/s, in the frame of the bvecs.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.jit import helper, kernel
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError

ROWS, COLUMNS = np.triu_indices(3)
DIAGONAL = ROWS == COLUMNS
MULTIPLICITY = np.where(DIAGONAL, 1.0, 2.0)  # how often each component occurs in the matrix
IDENTITY = DIAGONAL.astype(np.float32)

_UNIT = 1e-3  # the fit works in µm²/ms, where all seven unknowns are of order one
# A fit needs logarithms, so a sample counts as at least this share of its voxel's brightest. It is
# the decay of free water at b = 2300; a lower share lets one sample of zero pull a fit further.
_FAINTEST = 1e-3
_COMPONENTS = 6
_UNKNOWNS = _COMPONENTS + 1  # and log S₀
# A table is refused if it magnifies noise this much. A lower limit would refuse poor tables that
# still give a tensor; a higher one would let rounded bvecs in one plane pass for a full set.
_WORST_CONDITION = 1e3
_CHUNK_SAMPLES = 2**17  # 1 MiB of float64. Fewer cost more calls; more leave the cache
_LEAST_PIVOT = 1e-12  # of its diagonal entry; a smaller one is float64's rounding
_MOST_SWEEPS = 12  # only a guard: Jacobi's method converges quadratically
_DIAGONAL_ENOUGH = 1e-9  # off-diagonal share that is far below the precision of float32 results


def to_matrices(tensors: np.ndarray) -> np.ndarray:
    """(..., 6) to symmetric (..., 3, 3)."""
    return tensors[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]


def from_matrices(matrices: np.ndarray) -> np.ndarray:
    """Symmetric (..., 3, 3) to (..., 6)."""
    return matrices[..., ROWS, COLUMNS]


def rotate(tensors: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """R D Rᵀ: the tensors in the frame where a direction g has become R g."""
    mixing = from_matrices(rotation @ to_matrices(np.eye(_COMPONENTS)) @ rotation.T)
    with np.errstate(invalid="ignore", over="ignore"):  # NaN and Inf pass through quietly
        return tensors @ mixing.astype(tensors.dtype)


def is_positive_definite(tensors: np.ndarray) -> np.ndarray:
    """Sylvester's criterion: all three leading minors are positive."""
    xx, xy, xz, yy, yz, zz = np.moveaxis(tensors.astype(np.float64), -1, 0)
    minor = xx * yy - xy**2
    determinant = zz * minor + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2
    return (xx > 0) & (minor > 0) & (determinant > 0)


def b_matrix(scheme: Scheme) -> np.ndarray:
    """(V, 6), whose product with a tensor is b gᵀ D g."""
    directions = scheme.bvecs
    return scheme.bvals[:, None] * directions[:, ROWS] * directions[:, COLUMNS] * MULTIPLICITY


def predict_signal(tensors: np.ndarray, s0: np.ndarray, scheme: Scheme) -> np.ndarray:
    """S₀ exp(−b gᵀ D g), as (..., V) float32."""
    signal = np.asarray(tensors, np.float32) @ -b_matrix(scheme).T.astype(np.float32)
    np.exp(signal, out=signal)
    signal *= np.asarray(s0, np.float32)[..., None]
    return signal


def _design(scheme: Scheme) -> np.ndarray:
    """(V, 7), from the six components and log S₀ to the log signal."""
    return np.column_stack([-_UNIT * b_matrix(scheme), np.ones(len(scheme))])


def condition_number(scheme: Scheme) -> float:
    """How unevenly the directions see a tensor: 1.58 for a uniform set, Inf for too few."""
    directions = scheme.bvecs[scheme.is_weighted]
    outer = directions[:, ROWS] * directions[:, COLUMNS] * np.sqrt(MULTIPLICITY)
    return float(np.linalg.cond(outer)) if len(outer) >= _COMPONENTS else np.inf


def check_fittable(scheme: Scheme) -> None:
    """Raise ``InputError`` unless the scheme determines a tensor and S₀."""
    # Jitter in the b-values would make a lone shell look like several.
    without_jitter = Scheme(scheme.shell_bvals, scheme.bvecs).subset(
        np.flatnonzero(~scheme.is_directionless)
    )
    if condition_number(scheme) > _WORST_CONDITION:
        raise InputError(
            "the gradient table has too few distinct directions for a tensor, which needs six "
            "that lie in no one plane or cone. Check that this is the scan's own table."
        )
    if not scheme.is_b0.any() and len(scheme.shells) < 2:
        raise InputError(
            "a tensor cannot be fitted to one shell without a b0 volume. Join the b0 volumes to "
            "the series, or raise the b0 threshold if they are there with a b-value above it."
        )
    design = _design(without_jitter)
    if len(design) < _UNKNOWNS or np.linalg.cond(design / np.abs(design).max(0)) > _WORST_CONDITION:
        raise InputError(
            "the gradient table cannot tell the tensor from the unweighted signal. Join a b0 "
            "volume to the series."
        )


@helper
def _factorise(packed: np.ndarray, n: int, factor: np.ndarray) -> None:
    """Cholesky factor of the 7×7 matrix whose lower triangle is ``packed[n]``, with reciprocals
    on its diagonal. They are NaN if the matrix is singular."""
    # Loops of a fixed length are unrolled, here and in the callers. That is five times as quick.
    for i in range(_UNKNOWNS):
        for j in range(_UNKNOWNS):
            if j <= i:
                rest = entry = packed[n, i * (i + 1) // 2 + j]
                for k in range(_UNKNOWNS):
                    if k < j:
                        rest -= factor[i, k] * factor[j, k]
                if j < i:
                    factor[i, j] = rest * factor[j, j]
                else:
                    factor[i, i] = 1 / np.sqrt(rest) if rest > _LEAST_PIVOT * entry else np.nan


@kernel
def _solve_normal_equations(packed: np.ndarray, right_sides: np.ndarray) -> None:
    """Replace each right-hand side (N, 7) by its solution."""
    factor = np.zeros((_UNKNOWNS, _UNKNOWNS))
    for n in range(len(right_sides)):
        _factorise(packed, n, factor)
        for i in range(_UNKNOWNS):
            for k in range(_UNKNOWNS):
                if k < i:
                    right_sides[n, i] -= factor[i, k] * right_sides[n, k]
            right_sides[n, i] *= factor[i, i]
        for i in range(_UNKNOWNS - 1, -1, -1):
            for k in range(_UNKNOWNS):
                if k > i:
                    right_sides[n, i] -= factor[k, i] * right_sides[n, k]
            right_sides[n, i] *= factor[i, i]


@kernel
def _diagonals_of_inverses(packed: np.ndarray, diagonals: np.ndarray) -> None:
    """Into ``diagonals`` (N, 7), the variances of fits that have these normal matrices."""
    factor, column = np.zeros((_UNKNOWNS, _UNKNOWNS)), np.zeros(_UNKNOWNS)
    for n in range(len(packed)):
        _factorise(packed, n, factor)
        for j in range(_UNKNOWNS):
            column[j] = factor[j, j]
            total = column[j] ** 2
            for i in range(_UNKNOWNS):
                if i > j:
                    rest = 0.0
                    for k in range(_UNKNOWNS):
                        if j <= k < i:
                            rest -= factor[i, k] * column[k]
                    column[i] = rest * factor[i, i]
                    total += column[i] ** 2
            diagonals[n, j] = total


def _normal_matrices(weights: np.ndarray, design: np.ndarray) -> np.ndarray:
    rows, columns = np.tril_indices(_UNKNOWNS)
    return weights @ (design[:, rows] * design[:, columns])


def _weighted_fit(logs: np.ndarray, weights: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Coefficients (N, 7); NaN where the samples with weight do not determine them."""
    coefficients = (weights * logs) @ design
    _solve_normal_equations(_normal_matrices(weights, design), coefficients)
    return coefficients


def _ordinary_variances(power: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(N, 7) for unweighted fits, where the log of each sample has variance 1 / ``power``."""
    known = power > 0
    noise = np.divide(1, power, out=np.zeros_like(power), where=known)
    variances = noise @ (np.linalg.pinv(design) ** 2).T
    if (gaps := ~known.all(1)).any():
        solvers = np.linalg.pinv(known[gaps, :, None] * design)
        variances[gaps] = np.einsum("ncv,nv->nc", solvers**2, noise[gaps])
    return variances


def fit_variance(snr: np.ndarray, scheme: Scheme, *, weighted: bool = True) -> np.ndarray:
    """(N,) the expected squared Frobenius error of fits to signals (N, V), in units of σ.

    A signal of zero stands for a sample that was left out.
    """
    power, design = snr.astype(float) ** 2, _design(scheme)
    if weighted:
        variances = np.empty((len(snr), _UNKNOWNS))
        _diagonals_of_inverses(_normal_matrices(power, design), variances)
    else:
        variances = _ordinary_variances(power, design)
    return variances[:, :_COMPONENTS] @ MULTIPLICITY * _UNIT**2


def _fit_logs(
    logs: np.ndarray,
    known: np.ndarray,
    design: np.ndarray,
    weighted: bool,
    scales: np.ndarray | float,
) -> np.ndarray:
    coefficients = logs @ np.linalg.pinv(design).T
    if (gaps := ~known.all(1)).any():
        coefficients[gaps] = _weighted_fit(logs[gaps], known[gaps].astype(float), design)
    if not weighted:
        return coefficients
    # The log of a signal S has variance σ² / S², so S² / σ² is its weight.
    predicted = (coefficients @ design.T).astype(np.float32).clip(np.log(_FAINTEST), 0)
    return _weighted_fit(logs, (np.exp(2 * predicted) * known / scales**2).astype(float), design)


def fit_rows(
    rows: np.ndarray, scheme: Scheme, *, weighted: bool = True, scales: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """``fit_tensors`` for one chunk (N, V), on a scheme that has been checked.

    ``scales`` (V,) is each volume's relative σ, which only a weighted fit heeds.
    """
    used = np.flatnonzero(~scheme.is_directionless)
    rows = rows.take(used, axis=1).astype(np.float32, copy=False)
    known = np.isfinite(rows)
    rows[~known] = 0
    brightest = rows.max(1)
    # Gaps may leave a voxel one shell only, whose jitter must not pass for a second b-value.
    bvals = np.where(scheme.is_b0, 0, scheme.shell_bvals)[used]
    on_shell = (bvals[:, None] == np.unique(bvals)).astype(np.float32)
    fittable = np.flatnonzero((brightest > 0) & (np.count_nonzero(known @ on_shell, axis=1) > 1))
    logs = np.log(np.maximum(rows[fittable] / brightest[fittable, None], _FAINTEST)).astype(float)
    design, relative = _design(scheme)[used], 1.0 if scales is None else scales[used]
    coefficients = np.nan_to_num(_fit_logs(logs, known[fittable], design, weighted, relative))
    tensors = np.zeros((len(rows), _COMPONENTS), np.float32)
    s0 = np.zeros(len(rows), np.float32)
    tensors[fittable] = _UNIT * coefficients[:, :_COMPONENTS]
    s0_over_brightest = np.exp(coefficients[:, -1].clip(max=-np.log(_FAINTEST)))
    s0[fittable] = brightest[fittable] * s0_over_brightest * coefficients.any(1)
    return tensors, s0


def chunks(voxels: int, volumes: int) -> list[slice]:
    """Runs of voxels whose samples fit in the processor's cache."""
    step = max(_CHUNK_SAMPLES // volumes, 1)
    return [slice(start, start + step) for start in range(0, voxels, step)]


def fit_tensors(
    series: np.ndarray, scheme: Scheme, job: Job, *, weighted: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Tensors (..., 6) and S₀ (...), float32, by least squares on the log of a series (..., V).

    ``weighted`` refits with the squares of the signal that the plain fit predicts as weights.
    NaN, Inf and derived volumes are left out. A voxel with nothing to fit gets zeros.
    """
    check_fittable(scheme)
    samples = series.reshape(-1, series.shape[-1])
    tensors = np.zeros((len(samples), _COMPONENTS), np.float32)
    s0 = np.zeros(len(samples), np.float32)

    def fit(chunk: slice) -> None:
        tensors[chunk], s0[chunk] = fit_rows(samples[chunk], scheme, weighted=weighted)

    job.map(fit, chunks(*samples.shape), "Fitting tensors")
    return tensors.reshape(*series.shape[:-1], _COMPONENTS), s0.reshape(series.shape[:-1])


@helper
def _jacobi_rotation(matrix: np.ndarray, vectors: np.ndarray, p: int, q: int, r: int) -> None:
    """Turn the plane of axes p and q so that matrix[p, q] vanishes; r is the third axis."""
    off, gap = matrix[p, q], matrix[q, q] - matrix[p, p]
    if off == 0:
        return
    tangent = 2 * off / (gap + np.copysign(np.sqrt(gap * gap + 4 * off * off), gap))
    cosine = 1 / np.sqrt(1 + tangent * tangent)
    sine = tangent * cosine
    matrix[p, p] -= tangent * off
    matrix[q, q] += tangent * off
    matrix[p, q] = matrix[q, p] = 0
    first, second = matrix[r, p], matrix[r, q]
    matrix[r, p] = matrix[p, r] = cosine * first - sine * second
    matrix[r, q] = matrix[q, r] = sine * first + cosine * second
    for k in range(3):
        first, second = vectors[k, p], vectors[k, q]
        vectors[k, p] = cosine * first - sine * second
        vectors[k, q] = sine * first + cosine * second


@kernel
def _diagonalise(tensors: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> None:
    matrix, basis = np.empty((3, 3)), np.empty((3, 3))
    for n in range(len(tensors)):
        size, entry = 0.0, 0
        for i in range(3):
            for j in range(i, 3):
                matrix[i, j] = matrix[j, i] = tensors[n, entry]
                basis[i, j] = basis[j, i] = i == j
                size += abs(matrix[i, j])
                entry += 1
        for _ in range(_MOST_SWEEPS):
            off_diagonal = abs(matrix[0, 1]) + abs(matrix[0, 2]) + abs(matrix[1, 2])
            if not off_diagonal > _DIAGONAL_ENOUGH * size:
                break
            _jacobi_rotation(matrix, basis, 0, 1, 2)
            _jacobi_rotation(matrix, basis, 0, 2, 1)
            _jacobi_rotation(matrix, basis, 1, 2, 0)
        for i in range(3):
            rank = 0
            for j in range(3):
                rank += matrix[j, j] > matrix[i, i] or (matrix[j, j] == matrix[i, i] and j < i)
            place = rank if size < np.inf else i
            values[n, place] = matrix[i, i] if size < np.inf else np.nan
            for k in range(3):
                vectors[n, k, place] = basis[k, i] if size < np.inf else np.nan


def eigensystem(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues (..., 3), largest first, and unit eigenvectors (..., 3, 3), float32.

    The vectors are columns: the principal direction is ``vectors[..., :, 0]``. A tensor that
    holds NaN or Inf gets NaN.
    """
    # Contiguous, writable, aligned and a plain array: for any other kind numba compiles again.
    rows = np.require(tensors, np.float32, ["C", "W", "A", "E"]).reshape(-1, _COMPONENTS)
    values, vectors = np.empty((len(rows), 3), np.float32), np.empty((len(rows), 3, 3), np.float32)
    _diagonalise(rows, values, vectors)
    return values.reshape(*tensors.shape[:-1], 3), vectors.reshape(*tensors.shape[:-1], 3, 3)


def from_eigensystem(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The tensors (..., 6) that have these eigenvalues and eigenvectors."""
    return np.einsum(
        "...ck,...ck,...k->...c", vectors[..., ROWS, :], vectors[..., COLUMNS, :], values
    )


def fractional_anisotropy(values: np.ndarray) -> np.ndarray:
    """FA (...) of eigenvalues (..., 3). Negative ones count as zero, so it lies in [0, 1]."""
    values = np.maximum(values, 0)
    largest = values.max(-1, keepdims=True)
    relative = np.divide(values, largest, out=np.ones_like(values), where=largest != 0)
    # FA² = 3/2 Σ(λ − mean)² / Σλ², and that sum of squares is 3 times the variance.
    return np.sqrt((3 / 2 * 3 * relative.var(-1) / (relative**2).sum(-1)).clip(max=1))
