"""Series that scatter around a result as it would from one scan to the next.

A share of the scan's own noise is added, the scan is filtered again with the same noise model, and
the change in the result is scaled up to the whole noise. docs/reference/error-bars.md says more.
"""

from __future__ import annotations

import zlib

import numpy as np

from dmrinoise import pipeline
from dmrinoise.compute.job import Job
from dmrinoise.noise.added import AddedNoise

# Of the scan's noise. With more, the filter takes the excess for signal and lets it through. Less
# comes no closer to the true scatter (benchmarks/error_bars.py).
SHARE = 0.25
# The map of the noise left always comes from so many replicates, so that it is the same however
# many are asked for.
RUNS_FOR_NOISE_LEFT = 4
# Of the result. A change that was scaled up can overshoot zero, and fits take logarithms.
_LOWEST = 0.25
_VOXELS_IN_SEED = 1024


def _seed_of(data: np.ndarray, valid: np.ndarray) -> int:
    """A number that differs between scans, so that their replicates are independent.

    It goes by which of two volumes is the brighter in some voxels, which rounding does not change.
    """
    voxels = np.flatnonzero(valid)
    rows = data.reshape(valid.size, -1)[voxels[:: -(-len(voxels) // _VOXELS_IN_SEED)], -2:]
    return zlib.crc32(np.packbits(rows[:, 0] < rows[:, -1]).tobytes())


class Replicates:
    """Makes any of a result's replicates, on demand. It holds none of them.

    result: (X, Y, Z, V) as it is stored, with what was put back. It must not change.
    mask, raw_volumes: the result is the raw scan outside the one (X, Y, Z), and in the others (V,).
    from_magnitudes: whether what was put back are magnitudes, although the filter saw real values.
    """

    def __init__(
        self,
        outcome: pipeline.Outcome,
        result: np.ndarray,
        mask: np.ndarray | None,
        raw_volumes: np.ndarray,
        *,
        from_magnitudes: bool,
    ) -> None:
        assert outcome.filtering, "the scan was not denoised as repeatable"
        self._filtering = filtering = outcome.filtering
        self._method, self.result = outcome.method, result
        self._raw_voxels = np.zeros(result.shape[:3], bool) if mask is None else ~mask
        self._raw_volumes = raw_volumes
        self._added = AddedNoise.of(filtering.noise, filtering.scan.numbers)
        self._is_positive = pipeline.is_positive(filtering.noise, outcome.method)
        self._raw_is_positive = from_magnitudes or bool(filtering.noise.coils)
        self._seed = _seed_of(filtering.before, filtering.measurements.scan.valid)
        self._estimate_unfiltered()

    def _estimate_unfiltered(self) -> None:
        """A magnitude's scatter depends on its signal, of which there is no result off a mask."""
        kept = self._filtering
        for x, left_out in enumerate(kept.measurements.scan.valid & ~kept.scan.valid):
            kept.after[x][left_out] = self._added.floors.signal(kept.before[x][left_out])

    def draw(self, number: int, job: Job) -> np.ndarray:
        """A new series like the result. Its ``number``, from 1, seeds its noise."""
        change = self._response(number, job)
        replicate = np.empty_like(self.result)

        def where_filtered(x: int, plane: np.ndarray) -> None:
            _move(self.result[x], plane, replicate[x], stays_positive=self._is_positive)

        def where_raw(x: int, plane: np.ndarray) -> None:
            _move(self.result[x], plane, plane, stays_positive=self._raw_is_positive)
            np.copyto(replicate[x], plane, where=self._raw_voxels[x, ..., None] | self._raw_volumes)

        measurements = self._filtering.measurements
        measurements.each_stored_change(change, where_filtered, job)
        if self._raw_voxels.any() or self._raw_volumes.any():
            self._whole_noise(number, change, job)
            measurements.each_stored_change(change, where_raw, job)
        return replicate

    def _response(self, number: int, job: Job) -> np.ndarray:
        """How the noise of this number changes the result: on the scan's grid, in its units."""
        kept, data = self._filtering, self._filtering.before.copy()
        left_out = ~kept.scan.valid

        def tidy(x: int) -> None:
            if kept.noise.coils:
                np.abs(data[x], out=data[x], where=kept.before[x] >= 0)
            data[x][left_out[x]] = 0

        def scale_up(x: int) -> None:
            data[x] -= kept.after[x]
            data[x] *= self._added.unit(x) / np.float32(SHARE)
            data[x][left_out[x]] = 0

        self._added.add_scatter(data, kept.after, SHARE, (self._seed, number), job)
        job.map(tidy, range(len(data)))
        scan = kept.scan.with_data(data, job)
        pipeline.apply_method(scan, kept.noise, self._method, job, is_rotated=kept.is_rotated)
        job.map(scale_up, range(len(data)))
        return data

    def _whole_noise(self, number: int, out: np.ndarray, job: Job) -> None:
        """The noise that ``_response`` answers, as it is in the raw scan."""
        out.fill(0)
        self._added.add_scatter(out, self._filtering.after, 1, (self._seed, number), job)
        job.map(lambda x: np.multiply(out[x], self._added.unit(x), out=out[x]), range(len(out)))


def _move(values: np.ndarray, change: np.ndarray, out: np.ndarray, *, stays_positive: bool) -> None:
    np.add(values, change, out=out)
    if stays_positive:
        np.maximum(out, np.minimum(values, np.float32(_LOWEST) * values), out=out)


class NoiseLeft:
    """The standard deviation of the noise left in each voxel, over the volumes that were measured.

    Give it the result's first ``RUNS_FOR_NOISE_LEFT`` replicates.
    """

    def __init__(self, result: np.ndarray) -> None:
        self._result, self._power, self._volumes = result, np.zeros(result.shape[:3]), 0

    def add(self, replicate: np.ndarray, job: Job) -> None:
        def add_plane(x: int) -> np.ndarray:
            change = np.zeros(replicate[x].shape)
            np.subtract(replicate[x], self._result[x], change, where=np.isfinite(replicate[x]))
            self._power[x] += np.einsum("yzv,yzv->yz", change, change)
            return np.asarray(change.any((0, 1)))

        # A volume that was passed through, such as a trace image, changes nowhere.
        self._volumes += int(np.any(job.map(add_plane, range(len(replicate))), axis=0).sum())

    @property
    def map(self) -> np.ndarray:
        """(X, Y, Z) float32, in the series' units."""
        return np.sqrt(self._power / max(self._volumes, 1)).astype(np.float32)
