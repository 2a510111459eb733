"""Finding what a series holds besides measurements: blank values, foreign volumes, overflow."""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import robust_spread, rows_at, sample_voxels, unexplained
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.prepare import cut_values
from dmrinoise.prepare.computed import computed_volumes

LARGEST = np.float32(1e30)  # anything above is a marker for "no value", as Inf is
FEWEST_FOR_CONSTANCY = 4  # volumes; in fewer, whole numbers are often all equal by chance
_VOXELS_SCREENED = 20_000  # enough to meet the rarest blank value a hundred times
_BLANK_SHARE = 0.005  # a value or voxel that noise makes is never this common
_BLANK_SHARE_OF_FEW = 0.2  # but with two or three volumes of small whole numbers it can be
_FILL_SHARE, _FEWEST_IN_A_FILL = 0.1, 20  # of a slice's samples; upsampling makes fewer equal
_DARK = 0.2  # of the brightest value; a phantom without noise has equal voxels of tissue too
_TINY = 1e-3  # of the mean value: a stand-in for zero, too small to be a measurement
_BRIGHTEST = 0.99  # the quantile that stands for the brightest tissue, without its outliers
_NEGLIGIBLE = 1e-5  # of the brightest tissue; 16-bit integers resolve no less

# A phase wraps: neighbouring voxels then differ by most of its range.
# That range is centred on zero, or is one of the usual turns.
_JUMP = 0.75  # of the range
_JUMPS_OF_A_PHASE = 0.004  # pure noise has 0.06, and a brain's smooth phase about 0.02
_TURNS = np.array([1, 2 * np.pi, 360, 4096, 2000 * np.pi, 8192, 65536])
_NEGATIVE_IN_A_PHASE = 0.1  # a share of the samples; resampled magnitudes have fewer in tissue
_CHANCE_JUMPS = 3  # a small image may have this many without being a phase
_LARGEST_RADIANS = 1.01 * np.pi  # allows for rounding
_LEAST_MAGNITUDE = 10 * np.pi  # of the brightest volume; a fainter series could pass for radians
_END = 0.02  # of the range. A phase fills it to within this of both ends

# The limits from here on lie between what the real test scans show and what the defects of
# tests/prepare/test_screening.py do. Looser ones find more defects, and set real volumes aside.
# Correlations with the anatomy. Volumes of one b-value have 0.8 and more; noise has that of σ.
_SHOWS_ANATOMY, _SHOWS_NO_ANATOMY = 0.6, 0.3
_DARKER = 0.6  # than the others of its b-value; more would take in volumes with drop-outs
_OWN_NOISE = 0.6  # of a measured volume's; a mean of six directions has 0.4, and rounding less
_PLAUSIBLE_LEVEL = (0.3, 1.5)  # of the shell's mean; spherical encoding is a little darker


class Screening:
    """A sample of a raw series (X, Y, Z, V), and what it shows.

    blank: (V,) what each volume holds where there is no data. It is zero, unless saving with a
        scale factor, or preparing for a logarithm, has turned the zeros into something else.
    negligible: a voxel that varies less than this over the volumes has no noise, and is no data.
    """

    def __init__(self, series: np.ndarray) -> None:
        volumes, grid = series.shape[-1], series.shape[:3]
        axis = int(np.argmax(grid))
        has_next = np.ones(grid, bool)
        has_next[(slice(None),) * axis + (-1,)] = grid[axis] == 1
        voxels = sample_voxels(has_next, volumes, _VOXELS_SCREENED + 11)  # out of step with rows
        step = int(np.prod(grid[axis + 1 :])) * (grid[axis] > 1)
        rows, beside = (rows_at(series, voxels + shift) for shift in (0, step))
        rows, beside = (np.where(np.abs(r) < LARGEST, r, 0) for r in (rows, beside))
        self._voxels, self._grid, self._keys = voxels, grid, _keys_of(rows)
        self.blank = _blank_values(rows, self._keys)
        self.negligible = np.float32(_NEGLIGIBLE * np.quantile(np.abs(rows).max(1), _BRIGHTEST))
        filled = (rows != 0) & (rows != self.blank)
        self._pairs = filled & (beside != 0) & (beside != self.blank)
        self._all_rows, self._beside = rows, beside
        self._rows = rows[2 * filled.sum(1) > volumes]

    def slice_fills(self) -> tuple[int, np.ndarray] | None:
        """An axis, and what each of its slices (slices, V) holds where there is no data.

        None unless that differs between slices. A fill is the same in many voxels of a slice.
        """
        rows = self._all_rows
        held = np.flatnonzero(rows.any(1))
        _, kinds, counts = np.unique(self._keys[held], return_inverse=True, return_counts=True)
        common = [held[kinds == kind] for kind in np.flatnonzero(counts >= _FEWEST_IN_A_FILL)]
        if len(common) < 2:
            return None
        brightest = np.abs(rows).max()
        common = [alike for alike in common if _is_no_tissue(rows[alike[0]], brightest)]
        for axis, slices in enumerate(np.unravel_index(self._voxels, self._grid)):
            length = self._grid[axis]
            least = np.maximum(
                _FILL_SHARE * np.bincount(slices, minlength=length), _FEWEST_IN_A_FILL
            )
            fills = np.zeros((length, rows.shape[1]), np.float32)
            for alike in common:
                in_slices = np.bincount(slices[alike], minlength=length)
                # Whole numbers that are equal by chance turn up in other slices too.
                if np.count_nonzero(in_slices) == 1:
                    fills[in_slices >= least] = rows[alike[0]]
            if fills.any(1).sum() >= 2:
                return axis, fills
        return None

    def mend_cut_values(self, series: np.ndarray, volumes: np.ndarray, job: Job) -> None:
        """Estimate, in place, the samples of these volumes that were cut off one by one."""
        live = (self._all_rows[:, volumes] > 0).any(1)
        rows, beside = (each[live][:, volumes] for each in (self._all_rows, self._beside))
        if cut := cut_values.cut_below(self._rows[:, volumes]):
            cut_values.fill_below(series, *cut, volumes, job)
        elif sigma := cut_values.sigma_if_cut(rows, beside):
            cut_values.fill_cut(series, sigma, volumes, job)

    def phase_volumes(self) -> np.ndarray:
        """(V,) the volumes that hold a phase, in a series of magnitudes."""
        if len(self._rows) < 2:
            return np.zeros(len(self.blank), bool)
        low, high = self._rows.min(0), self._rows.max(0)
        steps = np.abs(self._all_rows - self._beside)
        jumps = ((steps > _JUMP * (high - low)) & self._pairs).sum(0)
        turn = (high - low)[:, None]
        usual = (np.abs(turn - _TURNS) < _END * _TURNS).any(1) & (np.abs(low) < _END * high)
        centred = np.abs(low + high) < _END * (high - low)
        wraps = jumps > _JUMPS_OF_A_PHASE * self._pairs.sum(0) + _CHANCE_JUMPS
        # A phase that is masked to the head may not wrap; but no volume beside it is negative.
        negative = (self._rows < 0).mean(0)
        in_radians = (negative > _NEGATIVE_IN_A_PHASE) & (np.maximum(high, -low) < _LARGEST_RADIANS)
        in_radians &= high.max() > _LEAST_MAGNITUDE
        phase = (wraps & (usual | centred)) | in_radians
        magnitudes = self._rows[:, ~phase]
        if phase.all() or not phase.any() or negative[~phase].max() > _NEGATIVE_IN_A_PHASE:
            return np.zeros(len(phase), bool)
        # A phantom's sharp edges jump too, and so does a b0 that overflowed.
        for volume in np.flatnonzero(phase):
            values = self._rows[:, volume]
            forms = values, values % turn[volume]
            likeness = max(_correlation(magnitudes, each).max() for each in forms)
            phase[volume] = likeness < _SHOWS_ANATOMY
        return phase

    def noise_volumes(self, scheme: Scheme, candidates: np.ndarray) -> np.ndarray:
        """(V,) the volumes taken without excitation: b0s anywhere, others only at the end.

        A weighted volume can be dark by right, as along the fibres of a spinal cord.
        """
        empty = np.zeros(len(scheme), bool)
        if len(self._rows) < 2 or not candidates.any():
            return empty
        levels = self._rows.mean(0)
        anatomy = _correlation(self._rows, self._rows[:, candidates].mean(1))
        for group in [np.flatnonzero(candidates), *scheme.group_by_b(candidates & ~scheme.is_b0)]:
            is_everything = len(group) == candidates.sum()
            if (np.max if is_everything else np.median)(anatomy[group]) > _SHOWS_ANATOMY:
                reference = (np.max if is_everything else np.median)(levels[group])
                dark = (levels < _DARKER * reference) & (anatomy < _SHOWS_NO_ANATOMY)
                empty[group] |= dark[group] & (scheme.is_b0[group] | (not is_everything))
        for volume in np.flatnonzero(empty):  # the b0 of a fainter run is dark too, but like others
            likeness = _correlation(self._rows, self._rows[:, volume])
            empty[volume] = np.delete(likeness, volume).max() < _SHOWS_ANATOMY
        trailing = np.logical_and.accumulate((empty | ~candidates)[::-1])[::-1]
        return empty & (scheme.is_b0 | trailing)

    def computed_volumes(self, scheme: Scheme | None, candidates: np.ndarray) -> np.ndarray:
        """(V,) those of the candidates that are functions of the others, whatever their labels."""
        if len(self._rows) < 2:
            return candidates & False
        return computed_volumes(self._rows, scheme, candidates)

    def derived_volumes(self, scheme: Scheme) -> np.ndarray:
        """(V,) the trace or ADC images that a scanner computed from the volumes with directions.

        A volume without a direction was measured if there is no shell to derive it from, or if it
        is one of several that look like the shell and have noise of their own.
        """
        derived = np.zeros(len(scheme), bool)
        for group in scheme.group_by_b(~scheme.is_b0):
            shell, others = group[scheme.is_weighted[group]], group[~scheme.is_weighted[group]]
            if len(shell) and len(others):
                measured = self._look_measured(others, shell)
                derived[others] = ~measured | (measured.sum() < 2)
        return derived

    def _look_measured(self, volumes: np.ndarray, shell: np.ndarray) -> np.ndarray:
        mean = self._rows[:, shell].mean(1)
        if len(mean) < 4 * len(shell) or mean.max() <= 0:
            return np.zeros(len(volumes), bool)
        level = self._rows[:, volumes].mean(0) / mean.mean()
        alike = _correlation(self._rows[:, volumes], mean) > _SHOWS_NO_ANATOMY
        alike &= (level > _PLAUSIBLE_LEVEL[0]) & (level < _PLAUSIBLE_LEVEL[1])
        # A trace image is a geometric mean, so its logarithm is linear in the others'.
        logs = np.log(self._rows[mean >= np.median(mean)].clip(_TINY * mean.max()))
        logs -= logs.mean(0)
        fit = np.linalg.lstsq(logs[:, shell], logs[:, volumes], rcond=None)[0]
        own = robust_spread(logs[:, volumes] - logs[:, shell] @ fit)
        return alike & (own > _OWN_NOISE * np.median(robust_spread(unexplained(logs[:, shell]))))


def _correlation(columns: np.ndarray, reference: np.ndarray) -> np.ndarray:
    columns, reference = columns - columns.mean(0), reference - reference.mean()
    sizes = np.linalg.norm(columns, axis=0) * np.linalg.norm(reference)
    return reference @ columns / np.maximum(sizes, 1e-300)


def _keys_of(rows: np.ndarray) -> np.ndarray:
    """Equal rows have equal sums, whatever the factors; these make it unlikely for others."""
    return np.einsum("nv,v->n", rows, np.sqrt(np.arange(2, rows.shape[1] + 2) + np.pi))


def _is_no_tissue(row: np.ndarray, brightest: float) -> bool:
    return bool(np.ptp(row) == 0 or np.abs(row).max() < _DARK * brightest)


def _blank_values(rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    volumes = rows.shape[1]
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    least = _BLANK_SHARE if volumes >= FEWEST_FOR_CONSTANCY else _BLANK_SHARE_OF_FEW
    counts[~rows[first].any(1)] = 0
    commonest, sizes = rows[first[counts.argmax()]], np.abs(rows)
    if counts.max() > least * len(rows) + 1 and _is_no_tissue(commonest, sizes.max()):
        return commonest.astype(np.float32)
    values, counts = np.unique(
        rows[(sizes > 0) & (sizes < _TINY * sizes.mean())], return_counts=True
    )
    common = len(values) and counts.max() > _BLANK_SHARE * rows.size + 1
    return np.full(volumes, values[counts.argmax()] if common else 0, np.float32)


def warn_if_stretched(series: np.ndarray, highest: np.ndarray, job: Job) -> None:
    """A converter may stretch each slice or volume over the integers, and lose the factors.

    ``highest`` is each volume's highest value. A clipped volume has many voxels there.
    """
    if len(highest) >= FEWEST_FOR_CONSTANCY and np.ptp(highest) <= _TINY * highest.max():
        at_top = _count(series, (1 - _TINY) * highest.min(), np.inf, job)
        if highest.min() >= _INTEGER_RANGES[1] - 2 and at_top < 2 * len(highest) * max(
            series.shape[:3]
        ):
            job.warn(
                f"Every volume reaches exactly {highest.max():g}: the scale factors of its volumes "
                "or slices were probably lost. Convert the scan again before you fit a model."
            )


_INTEGER_RANGES = (2**8, 2**12, 2**16)  # DICOM files often use 12 of their 16 bits
_AT_THE_LIMIT = 0.9  # of the range: values that wrapped lie close to both of its ends
_EMPTY_STRETCH = 0.05  # of the range, between the wrapped values and the rest
_TOP_STRETCHES = (0.9, 0.995), (0.995, 1)  # of the range
_CLIPPED = 0.25  # the top stretch's count over the other's; an even spread has 0.05


def mend_overflow(series: np.ndarray, ranges: np.ndarray, job: Job) -> bool:
    """Undo, in place, the wrapping of values that did not fit a signed or unsigned integer.

    ``ranges`` is each volume's lowest and highest value (2, V). Returns whether anything changed.
    """
    low, high = float(ranges[0].min()), float(ranges[1].max())
    turn = next((n for n in _INTEGER_RANGES if _AT_THE_LIMIT * n < high - low < n), high - low)
    if high > 0 and _AT_THE_LIMIT < -low / high < 1 / _AT_THE_LIMIT:
        return _unwrap_signed(series, turn, job)
    if low >= 0 and turn == _INTEGER_RANGES[-1] and _unwrap_unsigned(series, turn, job):
        return True
    if low >= 0 and turn in _INTEGER_RANGES:
        _warn_of_holes(series, turn, job)
    return False


def _count(series: np.ndarray, low: float, high: float, job: Job) -> int:
    counts = job.map(lambda plane: np.count_nonzero((plane > low) & (plane < high)), series)
    return int(np.sum(counts))


def _unwrap_signed(series: np.ndarray, turn: float, job: Job) -> bool:
    """Noise thins out away from zero, and a phase is even; wrapped values crowd the far end."""
    edge = _EMPTY_STRETCH * turn
    near, far = _count(series, -turn / 4, -edge / 4, job), _count(series, -turn, -turn / 4, job)
    if far < 2 * near or not far:
        return False

    def unwrap(plane: np.ndarray) -> None:
        plane[(plane < -edge / 4) & (plane > -turn)] += np.float32(turn)

    job.map(unwrap, series)
    job.warn(
        f"The brightest values had wrapped around to negative numbers (integer overflow), and "
        f"{turn:g} was added to {far + near:,} of them. Convert the scan again, to floats or "
        "unsigned integers, to be sure."
    )
    return True


def _unwrap_unsigned(series: np.ndarray, turn: float, job: Job) -> bool:
    edge = _EMPTY_STRETCH * turn
    if not _count(series, turn / 2, turn - edge, job):

        def unwrap(plane: np.ndarray) -> None:
            plane[(plane > turn / 2) & (plane < turn)] -= np.float32(turn)

        job.map(unwrap, series)
        job.warn(
            f"Negative values had wrapped around to nearly {turn:g} (integer overflow), and were "
            "put back. Convert the scan again, to floats or signed integers, to be sure."
        )
        return True
    return False


def _warn_of_holes(series: np.ndarray, turn: float, job: Job) -> None:
    """Unsigned values that wrapped to zero cannot be told from dark ones, except by their place."""

    def holes(plane: np.ndarray) -> int:
        """Nearly black samples between two nearly white ones."""
        white, black = plane > _JUMP * turn, (plane > 0) & (plane < (1 - _JUMP) * turn / 2)
        return int(np.count_nonzero(white[:-2] & black[1:-1] & white[2:]))

    # A scanner that clips its values leaves many at the very top, and none has wrapped.
    below, top = (_count(series, turn * low, turn * high, job) for low, high in _TOP_STRETCHES)
    if top < _CLIPPED * below + 1 and np.any(job.map(holes, series)):
        job.warn(
            f"The brightest values seem to have wrapped around from {turn:g} to zero (integer "
            "overflow). They were taken as they are. Convert the scan again, to floats."
        )
