"""Principal components over the volumes, in which a long series' signal takes less room."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme

Planes = Callable[[slice], np.ndarray]  # gives some planes (x, Y, Z, V) of a series

_SHORT_SERIES = 48  # up to here, patches can afford every volume
_SPARE_COMPONENTS = 16  # for structure too local to stand out in the whole image
_SMOOTH_ORDER = 6  # of the spherical harmonics among which the spare ones are sought
# The estimate holds at most a third as many components as there are volumes, which bounds the
# memory of a long series. Up to this many are always allowed: the first estimate's patches have
# 125 voxels, and could tell few more apart.
_SHARE_OF_VOLUMES, _ALWAYS_ALLOWED = 1 / 3, 96
_NOISE_EDGE_MARGIN = 10  # columns; noise alone passes Marchenko and Pastur's edge by about so much


def most_columns(volumes: int) -> int:
    """The most components that a ``Subspace`` keeps of so many volumes."""
    return min(volumes, max(_ALWAYS_ALLOWED, int(_SHARE_OF_VOLUMES * volumes)))


def times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``values @ matrix`` over the last axis, as one matrix product."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], matrix.shape[1])


def _second_moments(
    rows_of: Callable[[int], np.ndarray], planes: range, size: int, job: Job
) -> tuple[np.ndarray, int]:
    total, count = np.zeros((size, size)), 0

    def gram(x: int) -> tuple[np.ndarray, int]:
        rows = rows_of(x).astype(np.float64)
        return rows.T @ rows, len(rows)

    def add(x: int, part: tuple[np.ndarray, int]) -> None:
        nonlocal total, count
        total, count = total + part[0], count + part[1]

    job.map_in_turn(gram, add, planes)
    return total / max(count, 1), max(count, 1)


def _voxel_moments(
    planes: Planes, valid: np.ndarray, volumes: int, job: Job
) -> tuple[np.ndarray, int]:
    def rows_of(x: int) -> np.ndarray:
        return planes(slice(x, x + 1))[0][valid[x]]

    return _second_moments(rows_of, range(len(valid)), volumes, job)


def _block_moments(
    planes: Planes, valid: np.ndarray, volumes: int, job: Job
) -> tuple[np.ndarray, int]:
    """Second moments of the sums of 2×2×2 voxels, and how many of them count as independent."""

    def pairs(values: np.ndarray) -> np.ndarray:
        plane = values.sum(0, np.float32)
        plane = plane[1:] + plane[:-1] if len(plane) > 1 else plane
        return plane[:, 1:] + plane[:, :-1] if plane.shape[1] > 1 else plane

    def rows_of(x: int) -> np.ndarray:
        two = slice(x, x + 2)
        count, sums = pairs(valid[two]), pairs(planes(two) * valid[two, ..., None])
        return sums[count > 0] / np.sqrt(count[count > 0])[:, None]

    moments, count = _second_moments(rows_of, range(0, len(valid), 2), volumes, job)
    return moments, -(-count * 4 // 9)  # they overlap along two axes


def _smooth_and_rough(scheme: Scheme | None, volumes: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases of the low-order harmonics on every shell, and of the rest."""
    if scheme is None:
        return np.eye(volumes), np.empty((volumes, 0))
    kernel = np.zeros((volumes, volumes))
    for repeats in scheme.by_run(scheme.group_by_b(~scheme.is_weighted)):
        kernel[np.ix_(repeats, repeats)] = 1
    for shell in scheme.by_run(scheme.shells):  # cosⁿ spans the even harmonics up to order n
        kernel[np.ix_(shell, shell)] = np.cos(scheme.angles[np.ix_(shell, shell)]) ** _SMOOTH_ORDER
    values, vectors = np.linalg.eigh(kernel)
    return vectors[:, values > 1e-6], vectors[:, values <= 1e-6]


def _noise_level(moments: np.ndarray) -> float:
    return float(np.median(np.linalg.eigvalsh(moments)))


def _split(
    space: np.ndarray, moments: np.ndarray, samples: int, spare: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The components within a space that exceed the noise, with some to spare; and the others."""
    values, vectors = np.linalg.eigh(space.T @ moments @ space)
    edge = _noise_level(moments) * (1 + np.sqrt((len(values) + _NOISE_EDGE_MARGIN) / samples)) ** 2
    dropped = max(int((values <= edge).sum()) - spare, 0)
    return space @ vectors[:, dropped:], space @ vectors[:, :dropped]


class Subspace:
    """For a long series with noise of about unit variance, the components that hold signal.

    A weak component is easily lost in the noise of the others, and the fibres' crossings with it.
    So they are sought where noise is thinnest first: in sums of neighbouring voxels and, given a
    scheme, among the smooth functions on its shells. Whatever else stands out is added after.

    If that makes more than ``most_columns``, the weakest are not filtered patch by patch. They are
    not lost either: ``expand`` takes them from the data, each with one Wiener gain for the image.

    basis: (V, columns), orthonormal. None for a short series, whose columns are its volumes.
    """

    def __init__(self, planes: Planes, valid: np.ndarray, scheme: Scheme | None, job: Job) -> None:
        self.basis: np.ndarray | None = None
        self._surplus: np.ndarray | None = None  # (V, V): the gains of the weakest components
        self.columns = self.volumes = volumes = planes(slice(0, 0)).shape[-1]
        if volumes <= _SHORT_SERIES:
            return
        blocks = _block_moments(planes, valid, volumes, job)
        voxels = _voxel_moments(planes, valid, volumes, job)
        smooth, rough = _smooth_and_rough(scheme, volumes)
        first, rest = _split(smooth, *blocks, spare=_SPARE_COMPONENTS)
        second, rest = _split(np.hstack([rest, rough]), *blocks)
        basis = np.hstack([first, second, _split(rest, *voxels)[0]])
        if (surplus := basis.shape[1] - most_columns(volumes)) > 0:
            basis = basis @ np.linalg.eigh(basis.T @ blocks[0] @ basis)[1]
            weakest, basis = basis[:, :surplus], basis[:, surplus:]
            power, axes = np.linalg.eigh(weakest.T @ voxels[0] @ weakest)
            noise = min(_noise_level(voxels[0]), 1)  # the median is signal if most components are
            gains, weakest = 1 - noise / power.clip(noise), weakest @ axes
            self._surplus = (weakest * gains @ weakest.T).astype(np.float32)
        self.basis = np.ascontiguousarray(basis, np.float32)
        self.columns = basis.shape[1]

    @property
    def has_surplus(self) -> bool:
        """Whether some components found no room, so that ``expand`` has a use for the data."""
        return self._surplus is not None

    def project(self, values: np.ndarray) -> np.ndarray:
        """The scores (..., columns) of values (..., V)."""
        return values if self.basis is None else times(values, self.basis)

    def over_volumes(self, axes: np.ndarray) -> np.ndarray:
        """Mixtures of the columns (columns, mixtures) as mixtures of the volumes (V, mixtures)."""
        return axes if self.basis is None else self.basis @ axes

    def expand(self, scores: np.ndarray, data: np.ndarray | None = None) -> np.ndarray:
        """The values (..., V) that these scores stand for. Given the ``data`` that they were made
        from, any components that found no room are added."""
        if self.basis is None:
            return scores
        values = times(scores, self.basis.T)
        if data is not None and self._surplus is not None:
            values += times(data, self._surplus)
        return values


class Estimate:
    """An estimate of a scan's signal in units of σ, which one filter after another improves.

    scores: (X, Y, Z, columns) in the subspace; zero at first, and where the scan has no data.
    planes: the memory of the scores in C order, with each plane at the start of a row.
    has_signal: (X, Y, Z) the voxels that are not plain air, which needs no further filter.
    """

    def __init__(self, subspace: Subspace, valid: np.ndarray) -> None:
        self.subspace, self.has_signal = subspace, valid.copy()
        # Each plane has room for any subspace. The system lends memory only once it is written to.
        room = valid[0].size * most_columns(subspace.volumes)
        self.planes = np.zeros((len(valid), room), np.float32)
        self.scores = self._laid_out(subspace.columns)

    def _laid_out(self, columns: int) -> np.ndarray:
        used = self.planes[:, : self.has_signal[0].size * columns]
        return used.reshape(*self.has_signal.shape, columns)

    def rows(self, voxels: np.ndarray) -> np.ndarray:
        """(voxels, V): the signal of the voxels with these flat indices."""
        return self.subspace.expand(self.scores[np.unravel_index(voxels, self.has_signal.shape)])

    def move_to(
        self,
        subspace: Subspace,
        change: Callable[[np.ndarray], np.ndarray],
        valid: np.ndarray,
        job: Job,
    ) -> None:
        """Become ``change`` of the present signal, held in another subspace."""
        moved = self._laid_out(subspace.columns)

        def move(x: int) -> None:
            signal = change(self.subspace.expand(self.scores[x][valid[x]]))
            moved[x] = 0
            moved[x][valid[x]] = subspace.project(signal)

        job.map(move, range(len(valid)))
        self.subspace, self.scores = subspace, moved
