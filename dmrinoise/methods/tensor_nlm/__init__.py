"""Non-local means in tensor space (Su et al. 2014)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise import references
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.tensor import IDENTITY, eigensystem, from_eigensystem
from dmrinoise.errors import InputError
from dmrinoise.methods.base import Description, Stages
from dmrinoise.methods.tensor_nlm import kernels
from dmrinoise.methods.tensor_nlm.field import LEAST_DIFFUSIVITY, TensorField, has_value
from dmrinoise.noise.model import Noise
from dmrinoise.prepare.workspace import Measured

METRICS = ("log-euclidean", "riemannian", "euclidean")
FITS = ("weighted", "ordinary")
WINDOWS = {"3x3x3": (1, 1), "5x5x5": (2, 2), "5x5": (2, 0)}  # radii in the slice and across it
# Of a tensor's largest eigenvalue. A smaller share lets one noisy eigenvalue rule the logarithm; a
# larger one caps FA, which this leaves at 0.98. benchmarks/sweeps.py varies it, and the next.
LEAST_SHARE = 0.02
# h² of the log metrics, in units of the error's variance. More gives better directions, and at a
# low SNR a worse FA. The expected d² between two noisy copies is about 2.
_LOG_H_SQUARED = 1.0
_PLANES_AT_ONCE = 8  # more repeat less work at a slab's faces, and need more memory
_H_RANGE = 1e-15, 1e15  # within it, h² and its reciprocal fit in a float32
_H_SQUARED_RANGE = 1e-30, 1e30  # the same range, squared


@dataclass(frozen=True)
class TensorNlm:
    """D(p) = exp(Σ w log D(q) / Σ w) over a window, with w = exp(−d²(p, q) / h²).

    h: without unit, or in µm²/ms for the Euclidean metric. None takes each voxel's h from the
        distance at which noise puts its tensor from the truth.
    fit: the kind of least squares by which tensors are fitted to a series.
    """

    metric: str = METRICS[0]
    h: float | None = None
    window: str = "3x3x3"
    fit: str = FITS[0]

    def __post_init__(self) -> None:
        for name, choices in (("metric", METRICS), ("window", tuple(WINDOWS)), ("fit", FITS)):
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"the {name} is {value!r}. Give one of {', '.join(choices)}.")
        if self.h is not None and not 0 < self.h < np.inf:
            raise InputError(f"h is {self.h!r}. Give a number above 0.")

    @property
    def references(self) -> tuple[str, ...]:
        """The papers to cite."""
        return (references.SU_2014,)

    @property
    def stages(self) -> Stages:
        """What ``fit_field`` and ``apply`` go through, for the progress bar."""
        return {"Fitting tensors": 15, "Filtering tensors": 20}

    def describe(self) -> Description:
        """What ``apply`` does."""
        return Description("denoised by non-local means in diffusion tensor space")

    def fit_field(
        self, series: np.ndarray, scheme: Scheme, noise: Noise, measured: Measured | None, job: Job
    ) -> TensorField:
        """The tensors of a series (X, Y, Z, V), ready for ``apply``."""
        return TensorField.from_series(
            series, scheme, noise, job, weighted=self.fit == "weighted", measured=measured
        )

    def apply(self, field: TensorField, job: Job, mask: np.ndarray | None = None) -> np.ndarray:
        """The filtered tensors (X, Y, Z, 6), positive definite unless empty, NaN or masked out.

        Inside a given ``mask`` (X, Y, Z) even empty voxels get a tensor. Outside it nothing
        changes, but the tensors there still serve as neighbours. The counts of filtered and of
        repaired tensors and the median h are entered in ``job.resolved``.
        """
        tensors = field.tensors
        result, h = tensors.copy(), np.zeros(tensors.shape[:3], np.float32)

        def filter_slab(start: int) -> int:
            planes = slice(start, min(start + _PLANES_AT_ONCE, len(tensors)))
            filtered, h[planes], repaired = self._filter(field, planes)
            if mask is not None:
                empty = mask[planes] & ~tensors[planes].any(-1)
                result[planes][empty] = LEAST_DIFFUSIVITY * field.unit * IDENTITY
                repaired = (repaired & mask[planes]) | empty
                h[planes] *= mask[planes]
            np.copyto(result[planes], filtered, where=h[planes, ..., None] > 0)
            return int(repaired.sum())

        repairs = job.map(filter_slab, range(0, len(tensors), _PLANES_AT_ONCE), "Filtering tensors")
        used = h[h > 0]
        job.resolved["h"] = "auto" if self.h is None else float(self.h)
        job.resolved["median_h"] = float(f"{np.median(used):.4g}") if used.size else None
        job.resolved["filtered_tensors"] = used.size
        job.resolved["repaired_tensors"] = sum(repairs)
        return result

    def _filter(self, field: TensorField, planes: slice) -> tuple[np.ndarray, ...]:
        """For some planes: the filtered tensors, h (zero without a tensor), and the repairs."""
        radii = WINDOWS[self.window]
        reach = slice(max(planes.start - radii[0], 0), planes.stop + radii[0])
        inner = slice(planes.start - reach.start, planes.stop - reach.start)
        valid = has_value(field.tensors[reach])
        values, vectors, raised = _repair(field.tensors[reach][valid] / np.float32(field.unit))
        variance = field.variance[reach][valid].astype(float) / field.unit**2
        h_squared = _spread(self._h_squared(variance, values).astype(np.float32), valid)
        logs = _spread(from_eigensystem(np.log(values), vectors), valid)
        compares_logs = self.metric == "log-euclidean"
        tensors = logs if compares_logs else _spread(from_eigensystem(values, vectors), valid)

        means, metric = np.zeros_like(logs[inner]), METRICS.index(self.metric)
        for x, mean in enumerate(means, inner.start):
            kernels.average_similar(logs, tensors, h_squared, metric, radii, x, mean)
        values, vectors = eigensystem(means[valid[inner]])
        filtered = from_eigensystem(np.exp(values) * np.float32(field.unit), vectors)
        repaired = _spread(raised, valid)[inner]
        return _spread(filtered, valid[inner]), np.sqrt(h_squared[inner]), repaired

    def _h_squared(self, variance: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(N,) for tensors with this error variance (N,) and these eigenvalues (N, 3)."""
        if self.h is not None:
            h_squared = np.full(len(values), float(np.clip(self.h, *_H_RANGE)) ** 2)
        elif self.metric == "euclidean":
            h_squared = 2 * variance  # the expected d² between two noisy copies
        else:
            # The logarithm divides component ij of an error by about √(λᵢλⱼ).
            h_squared = _LOG_H_SQUARED * variance * np.mean(1 / values, axis=1) ** 2
        return h_squared.clip(*_H_SQUARED_RANGE)


def repaired(field: TensorField, voxels: np.ndarray) -> np.ndarray:
    """The field's tensors, positive definite in these voxels (X, Y, Z) and zero in the others."""
    values, vectors, _ = _repair(field.tensors[voxels] / np.float32(field.unit))
    return _spread(from_eigensystem(values * np.float32(field.unit), vectors), voxels)


def _repair(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues that have a logarithm, eigenvectors, and which tensors (N, 6) had to change."""
    values, vectors = eigensystem(tensors)
    least = np.maximum(LEAST_SHARE * np.maximum(values[:, 0], -values[:, 2]), LEAST_DIFFUSIVITY)
    return np.maximum(values, least[:, None]), vectors, values[:, 2] < least


def _spread(rows: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The grid that holds ``rows`` at its valid voxels and zeros elsewhere."""
    grid = np.zeros(valid.shape + rows.shape[1:], rows.dtype)
    grid[valid] = rows
    return grid
