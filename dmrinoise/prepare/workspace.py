"""From a raw series to the part of it that can be worked on, and back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmrinoise.compute.jit import helper, kernel
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.prepare.screening import (
    FEWEST_FOR_CONSTANCY,
    LARGEST,
    Screening,
    mend_overflow,
    warn_if_stretched,
)
from dmrinoise.prepare.slice_fills import SliceFills

_TOTAL, _COUNT, _LOWEST, _HIGHEST, _CHECKSUM = range(5)  # the rows of a plane's figures


@helper
def _in_blank_square(series: np.ndarray, x: int, y: int, z: int, v: int) -> bool:
    """Whether a sample has its value in common with a 2×2 square, in any of the three planes."""
    value, (nx, ny, nz, _) = series[x, y, z, v], series.shape
    for i in range(max(x - 1, 0), min(x + 2, nx)):
        for j in range(max(y - 1, 0), min(y + 2, ny)):
            for k in range(max(z - 1, 0), min(z + 2, nz)):
                if (i != x) + (j != y) + (k != z) == 2 and (
                    series[i, j, k, v] == value
                    and series[i, y, z, v] == value
                    and series[x, j, z, v] == value
                    and series[x, y, k, v] == value
                ):
                    return True
    return False


@kernel
def _mark_gaps(
    series: np.ndarray,
    x: int,
    blank: np.ndarray,
    negligible: float,
    judged: np.ndarray,
    missing: np.ndarray,
    figures: np.ndarray,
) -> None:
    """Mark plane x's missing samples, and sum up the others by volume.

    A voxel is empty if it is the same in all ``judged`` volumes. A lone zero is a small value
    that was rounded; zeros that fill a square are a region that the scanner blanked.
    """
    enough = len(judged) >= FEWEST_FOR_CONSTANCY
    total, count, checksum = figures[_TOTAL], figures[_COUNT], figures[_CHECKSUM]
    lowest, highest = figures[_LOWEST], figures[_HIGHEST]
    for y in range(series.shape[1]):
        for z in range(series.shape[2]):
            row, gaps = series[x, y, z], missing[y, z]
            first = row[judged[0]] if enough else np.float32(0)
            constant, all_blank = True, enough
            for v in judged:
                constant &= abs(row[v] - first) <= negligible
                all_blank &= row[v] == blank[v]
                if not (constant or all_blank):
                    break
            if constant or all_blank:
                gaps[:] = True
                continue
            doubtful = False
            for v in range(len(row)):
                gaps[v] = not abs(row[v]) < LARGEST
                doubtful |= (row[v] == 0) | (row[v] == blank[v])
            for v in range(len(row) if doubtful else 0):
                if row[v] == 0 or row[v] == blank[v]:
                    gaps[v] = _in_blank_square(series, x, y, z, v)
            place = 1.0 + (y * series.shape[2] + z) % 8191
            for v in range(len(row)):  # without branches, so that it is vectorised
                value = 0.0 if gaps[v] else np.float64(row[v])
                total[v] += abs(value)
                count[v] += not gaps[v]
                checksum[v] += place * value
            for v in range(len(row)):
                lowest[v] = row[v] if (row[v] < lowest[v]) & (not gaps[v]) else lowest[v]
                highest[v] = row[v] if (row[v] > highest[v]) & (not gaps[v]) else highest[v]


@kernel
def _fill_gaps(
    rows: np.ndarray, missing: np.ndarray, levels: np.ndarray, counts: np.ndarray
) -> None:
    """Give each missing sample its volume's level times its voxel's brightness; count them."""
    for i in range(len(rows)):
        found, expected, counts[i] = 0.0, 0.0, 0
        for v in range(len(levels)):
            counts[i] += missing[i, v]
        if counts[i]:
            for v in range(len(levels)):
                if not missing[i, v]:
                    found, expected = found + rows[i, v], expected + levels[v]
            for v in range(len(levels)):
                if missing[i, v]:
                    rows[i, v] = levels[v] * found / expected if expected else 0


@dataclass(frozen=True)
class _Gaps:
    """The missing samples of one plane, as packed bits; and those that do not hold the blank."""

    missing: np.ndarray
    unusual: np.ndarray | None
    unusual_values: np.ndarray
    figures: np.ndarray


@dataclass(frozen=True, eq=False)
class Measured:
    """The voxels (X, Y, Z) and the volumes (V,) of a series that hold measurements."""

    voxels: np.ndarray
    volumes: np.ndarray


class Workspace:
    """Turns a series into a ``Scan`` within its own memory, and back.

    Volumes that are no measurement of the diffusion signal are set aside, a volume stored twice is
    worked on once, and missing samples (NaN, Inf, blanked regions, constant voxels) are filled in.
    ``restore`` puts them all back.

    data, valid, complete, scheme, numbers: as in a ``Scan``.
    """

    def __init__(self, series: np.ndarray, scheme: Scheme | None, job: Job) -> None:
        self._series, self._job = series, job
        self._slice_fills: SliceFills | None = None
        used, figures = self._screen(scheme)
        self._passed, self._passed_values = ~used, series[..., ~used]
        fingerprints = [row.tobytes() for row in figures[:, [_TOTAL, _CHECKSUM]].transpose(2, 0, 1)]
        first = {fingerprints[v]: v for v in np.flatnonzero(used)[::-1]}
        volumes = np.array(sorted(first.values()))
        if len(volumes) < used.sum():
            job.warn("Some volumes are exact copies of others; each was denoised once.")
        self._columns = np.searchsorted(volumes, [first.get(f, 0) for f in fingerprints])
        levels = figures[:, _TOTAL].sum(0)[volumes] / figures[:, _COUNT].sum(0)[volumes]
        self.data, gaps = self._compact(volumes, levels)
        self.valid, self.complete, self.numbers = gaps < len(volumes), gaps == 0, volumes
        self.scheme = None if scheme is None else scheme.subset(volumes)
        self.measured = Measured(self.valid, used)
        if not all(np.isfinite(gaps.unusual_values).all() for gaps in self._gaps):
            job.warn("The series holds NaN or Inf. They stay where they are and affect no others.")

    @cached_property
    def scan(self) -> Scan:
        return Scan(self.data, self.valid, self.complete, self.scheme, self.numbers, job=self._job)

    def _screen(self, scheme: Scheme | None, mended: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Find the gaps. Returns the volumes to work on, and figures (X, 5, V) of the planes."""
        screening = Screening(self._series)
        if not mended and (fills := screening.slice_fills()):
            self._slice_fills = SliceFills(self._series, *fills, self._job)
            screening = Screening(self._series)
        used = ~screening.phase_volumes()
        causes = {"holding a phase (give that with --phase instead)": ~used}
        if scheme is not None:
            causes["being a trace or ADC image"] = derived = (
                screening.derived_volumes(scheme) & used
            )
            causes["holding only noise"] = empty = screening.noise_volumes(scheme, used & ~derived)
            used = used & ~derived & ~empty
        computed = screening.computed_volumes(scheme, used)
        causes["being computed from other volumes, as a trace, ADC or synthetic b is"] = computed
        used = used & ~computed
        if not mended:
            screening.mend_cut_values(self._series, used, self._job)
        self._blank, self._negligible = screening.blank, screening.negligible
        judged = np.flatnonzero(used)
        planes, stage = range(len(self._series)), "Checking the voxels"
        self._gaps = self._job.map(lambda x: self._find_gaps(x, judged), planes, stage)
        figures = np.stack([gaps.figures for gaps in self._gaps])
        ranges = np.array([figures[:, _LOWEST].min(0), figures[:, _HIGHEST].max(0)])
        causes["having no signal"] = used & (ranges[0] >= ranges[1])
        used &= ranges[0] < ranges[1]
        if not used.any():
            raise InputError(
                "there is no signal to work on: every volume is zero or constant, or the same as "
                "the others. Check that this is the diffusion series."
            )
        if not mended and mend_overflow(self._series, ranges[:, used], self._job):
            return self._screen(scheme, mended=True)
        warn_if_stretched(self._series, ranges[1, used], self._job)
        for cause, volumes in causes.items():
            if numbers := ", ".join(map(str, np.flatnonzero(volumes))):
                self._job.warn(
                    f"Passed through untouched, {cause}: volume {numbers} (counting from 0)."
                )
        return used, figures

    def _find_gaps(self, x: int, judged: np.ndarray) -> _Gaps:
        plane = self._series[x]
        missing, figures = np.empty(plane.shape, bool), np.zeros((5, plane.shape[-1]))
        figures[_LOWEST], figures[_HIGHEST] = np.inf, -np.inf
        _mark_gaps(self._series, x, self._blank, self._negligible, judged, missing, figures)
        unusual = missing & (plane != self._blank)
        values = plane[unusual]
        return _Gaps(
            np.packbits(missing), np.packbits(unusual) if values.size else None, values, figures
        )

    def _unpack(self, bits: np.ndarray) -> np.ndarray:
        shape = self._series.shape[1:]
        return np.unpackbits(bits, count=int(np.prod(shape))).view(bool).reshape(shape)

    def _compact(self, volumes: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These volumes with their gaps filled, and how many gaps each voxel had."""
        shape = (*self._series.shape[:3], len(volumes))
        data = self._series.reshape(-1)[: np.prod(shape)].reshape(shape)
        is_subset = data.shape != self._series.shape
        if is_subset:
            for x, plane in enumerate(self._series):
                data[x] = plane[..., volumes]
        counts = np.empty(shape[:3], np.int16)

        def fill(x: int) -> None:
            missing = self._unpack(self._gaps[x].missing)
            missing = missing.take(volumes, axis=-1) if is_subset else missing
            flat = (-1, len(volumes))
            _fill_gaps(data[x].reshape(flat), missing.reshape(flat), levels, counts[x].reshape(-1))

        self._job.map(fill, range(len(data)))
        return data, counts

    def stored_change(self, x: int, change: np.ndarray) -> np.ndarray:
        """A change (Y, Z, V) to a plane of the scan, as one to the series. It may be overwritten.

        What is no measurement does not change.
        """
        if self.data.shape != self._series.shape:
            change = change.take(self._columns, axis=-1, mode="clip")
            change[..., self._passed] = 0
        np.copyto(change, 0, where=self._unpack(self._gaps[x].missing))
        return change

    def restore(self) -> np.ndarray:
        """The whole series, with the scan's present values. The scan is unusable afterwards."""
        series, data = self._series, self.data
        if data.shape != series.shape:
            for x in reversed(range(len(series))):
                series[x] = data[x].take(self._columns, axis=-1, mode="clip")
        series[..., self._passed] = self._passed_values

        def reopen(x: int) -> None:
            gaps = self._gaps[x]
            np.copyto(series[x], self._blank, where=self._unpack(gaps.missing))
            if gaps.unusual is not None:
                series[x][self._unpack(gaps.unusual)] = gaps.unusual_values

        self._job.map(reopen, range(len(series)))
        if self._slice_fills:
            self._slice_fills.restore()
        return series
