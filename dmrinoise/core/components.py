"""Principal components over the volumes of a whole series, and turning a series into them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.scheme import Scheme

_SHORT_SERIES = 48  # up to here, patches can afford every volume
_SPARE_COMPONENTS = 16  # for structure too local to stand out in the whole image
_ENOUGH_VOXELS = 500_000  # for the components of a series that has little noise left
_SMOOTH_ORDER = 6  # of the spherical harmonics among which the spare ones are sought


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
    series: np.ndarray, valid: np.ndarray, columns: int, job: Job, step: int = 1
) -> tuple[np.ndarray, int]:
    planes = range(0, len(series), step)
    return _second_moments(lambda x: series[x, ..., :columns][valid[x]], planes, columns, job)


def _block_moments(series: np.ndarray, valid: np.ndarray, job: Job) -> tuple[np.ndarray, int]:
    """Second moments of the sums of 2×2×2 voxels, and how many of them count as independent."""

    def pairs(values: np.ndarray, x: int) -> np.ndarray:
        plane = values[x : x + 2].sum(0, np.float32)
        plane = plane[1:] + plane[:-1] if len(plane) > 1 else plane
        return plane[:, 1:] + plane[:, :-1] if plane.shape[1] > 1 else plane

    def rows_of(x: int) -> np.ndarray:
        count = pairs(valid, x)
        return pairs(series, x)[count > 0] / np.sqrt(count[count > 0])[:, None]

    moments, count = _second_moments(rows_of, range(0, len(series), 2), series.shape[-1], job)
    return moments, -(-count * 4 // 9)  # they overlap along two axes


def global_components(series: np.ndarray, valid: np.ndarray, columns: int, job: Job) -> np.ndarray:
    """The principal components of a series' first columns, as the columns of a matrix."""
    step = max(int(valid.sum()) // _ENOUGH_VOXELS, 1)
    vectors = np.linalg.eigh(_voxel_moments(series, valid, columns, job, step)[0])[1]
    return np.ascontiguousarray(vectors, np.float32)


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


def _split(
    space: np.ndarray, moments: np.ndarray, samples: int, spare: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The components within a space that exceed the noise, with some to spare; and the others."""
    values, vectors = np.linalg.eigh(space.T @ moments @ space)
    level = np.median(np.linalg.eigvalsh(moments))
    edge = level * (1 + np.sqrt((len(values) + 10) / samples)) ** 2
    dropped = max(int((values <= edge).sum()) - spare, 0)
    return space @ vectors[:, dropped:], space @ vectors[:, :dropped]


class Subspace:
    """For a long series, the components over volumes that hold signal.

    A weak component is easily lost in the noise of the others, and the fibres' crossings with it.
    So they are sought where noise is thinnest first: in sums of neighbouring voxels and, given a
    scheme, among the smooth functions on its shells. Whatever else stands out is added after.

    A series in this subspace keeps its array and uses only the first ``columns`` of it.
    """

    def __init__(
        self, series: np.ndarray, valid: np.ndarray, scheme: Scheme | None, job: Job
    ) -> None:
        self._job = job
        self._basis: Any = None
        self.columns = volumes = series.shape[-1]
        if volumes <= _SHORT_SERIES:
            return
        blocks = _block_moments(series, valid, job)
        smooth, rough = _smooth_and_rough(scheme, volumes)
        first, rest = _split(smooth, *blocks, spare=_SPARE_COMPONENTS)
        second, rest = _split(np.hstack([rest, rough]), *blocks)
        third = _split(rest, *_voxel_moments(series, valid, volumes, job))[0]
        self._basis = np.ascontiguousarray(np.hstack([first, second, third]), np.float32)
        self.columns = self._basis.shape[1]

    @contextmanager
    def holding(self, *series: np.ndarray) -> Iterator[None]:
        """Within the block these series are in the subspace. They come back without the rest."""
        for each in series if self._basis is not None else ():
            self._turn(each, self._basis)
        yield
        for each in series if self._basis is not None else ():
            self._turn(each, self._basis.T)

    def _turn(self, series: np.ndarray, matrix: np.ndarray) -> None:
        def turn(plane: np.ndarray) -> None:
            rows = plane.reshape(-1, plane.shape[-1])
            rows[:, : matrix.shape[1]] = rows[:, : len(matrix)] @ matrix

        self._job.map(turn, series)
