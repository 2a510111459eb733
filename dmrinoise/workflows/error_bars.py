"""``--replicates`` and ``--noise-left`` on the denoising commands."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.io import replicates as files
from dmrinoise.io.outputs import BYTES_PER_VALUE
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.methods.base import Stages
from dmrinoise.noise.model import Noise
from dmrinoise.replicates import RUNS_FOR_NOISE_LEFT, NoiseLeft, Replicates
from dmrinoise.workflows.report import DenoisingReport
from dmrinoise.workflows.requests import DenoiseRequest, DenoisingOptions
from dmrinoise.workflows.series import InputSeries
from dmrinoise.workflows.timeline import Timeline

if TYPE_CHECKING:
    from dmrinoise.evaluation.standard_errors import StandardErrors

_TICKS = 1000  # of one replicate's progress
_REPLICATE = (
    "Not a result and not a scan: one of several series that scatter around the result as it would "
    "from scan to scan. Fit each, and take the spread as the standard error."
)
_NOISE_LEFT = (
    "The standard deviation of the noise that is left in each voxel of the result, over all "
    "volumes and in the image's units."
)


def _labels(options: DenoisingOptions) -> list[str]:
    """One for each time that the scan is filtered again."""
    count = options.replicates
    runs = max(count, RUNS_FOR_NOISE_LEFT if options.noise_left else 0)
    return [
        f"Replicate {n} of {count}" if n <= count else f"Measuring the noise left, {n} of {runs}"
        for n in range(1, runs + 1)
    ]


def _stages_of_one(request: DenoiseRequest) -> Stages:
    return {**request.method.stages, "Writing": 5}


def stages_of(request: DenoiseRequest) -> Stages:
    """What ``draw_all`` goes through."""
    return dict.fromkeys(_labels(request.options), sum(_stages_of_one(request).values()))


def draw_all(
    replicates: Replicates,
    request: DenoiseRequest,
    job: Job,
    take: Callable[[int, np.ndarray], None],
) -> None:
    """Hand each replicate that the request needs to ``take``, with its number. None is kept."""
    for number, label in enumerate(_labels(request.options), 1):
        with _as_one_stage(job, label, _stages_of_one(request)):
            take(number, replicates.draw(number, job))


class ErrorBars:
    """What becomes of one result's replicates. Constructing it plans the files.

    ``describe`` the result; ``take`` any replicates; then ``finish``.
    """

    def __init__(self, request: DenoiseRequest, series: InputSeries) -> None:
        self._output, self._options = request.output, request.options
        self._series, self._context = series, series.context
        self._count, self._folder = request.options.replicates, files.folder_of(request.output)
        self._noise_left: NoiseLeft | None = None
        self._errors: StandardErrors | None = None
        if self._options.noise_left:
            self._context.plan_image(self._options.noise_left)
        if self._count:
            self._context.outputs.plan_folder(self._folder, files.own_files)
        elif files.has_any(self._folder):
            self._context.job.warn(
                f"{self._folder} is left from an earlier run, and does not belong to this result. "
                "Delete it, or run again with --replicates."
            )

    def check_space(self, data: np.ndarray) -> None:
        """Refuse if the result and its replicates will not fit. gzip saves little but the zeros."""
        if self._count:
            values = np.count_nonzero(data) if self._output.suffix.lower() == ".gz" else data.size
            each = BYTES_PER_VALUE * int(values) * (2 if self._options.complex else 1)
            self._context.outputs.check_space(self._folder, (1 + self._count) * each)

    def describe(
        self, result: np.ndarray, noise: Noise, sidecar: Sidecar, report: DenoisingReport | None
    ) -> None:
        """Note the result. Its standard errors are taken in white matter and in any report."""
        self._sidecar, self._report, series = sidecar, report, self._series
        if self._options.noise_left:
            self._noise_left = NoiseLeft(result)
        if self._count < 2:
            return
        # It loads parts of SciPy that would cost every plain run a fifth of a second.
        from dmrinoise.evaluation.standard_errors import StandardErrors, has_maps, white_matter

        if not has_maps(scheme := series.scheme):
            return
        axis = 2 if series.slice_axis is None else series.slice_axis
        self._white = white_matter(result, scheme, series.mask, axis, self._context.job)
        if (voxels := self._white | report.fitted_voxels if report else self._white).any():
            self._errors = StandardErrors(result, scheme, series.noise_as_stored(noise), voxels)

    def take(self, number: int, replicate: np.ndarray) -> None:
        """Write a replicate, unless it only serves the map of the noise left, and measure it."""
        job = self._context.job
        if self._noise_left and number <= RUNS_FOR_NOISE_LEFT:
            self._noise_left.add(replicate, job)
        if number > self._count:
            return
        about = {"Number": number, "Count": self._count, "Description": _REPLICATE}
        sidecar = self._sidecar.amended({files.MARK: about})
        path = files.path_of(self._output, number, self._count)
        self._series.write_like(path, replicate, sidecar, keep_b0=self._options.keep_b0)
        if self._errors:
            self._errors.add(replicate, job)

    def finish(self) -> dict[str, Any]:
        """Write the map, and add to the report. Returns further fields for the result's step."""
        if self._noise_left and (path := self._options.noise_left):
            about = {"Replicates": RUNS_FOR_NOISE_LEFT, "Description": _NOISE_LEFT}
            sidecar, header = self._sidecar.amended({"NoiseLeft": about}), self._series.image.header
            self._context.write_image(path, self._noise_left.map, header, sidecar)
        if self._errors and self._report:
            self._report.add_standard_errors(self._errors.maps())
        typical = self._errors.typical(self._white) if self._errors else None
        found = {"Count": self._count, "WhiteMatterStandardErrors": typical}
        return {"Replicates": found} if self._count else {}


@contextmanager
def _as_one_stage(job: Job, label: str, stages: Stages) -> Iterator[None]:
    """Within the block, the job's progress through these stages goes by one name."""
    outer, timeline = job.progress, Timeline(stages)

    def progress(stage: str, done: int, total: int) -> None:
        outer(label, math.floor(_TICKS * timeline.share_done(stage, done, total)), _TICKS)

    job.progress = progress
    try:
        yield
    finally:
        job.progress = outer
