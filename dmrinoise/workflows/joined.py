"""Denoising several runs of one visit as one series, and writing each to its own file."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dmrinoise import resources
from dmrinoise.compute.job import Job
from dmrinoise.dmri.likeness import compare
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.io.acquisition import number_in
from dmrinoise.io.reading import errors_about
from dmrinoise.noise.model import Noise
from dmrinoise.source import Source
from dmrinoise.workflows import denoise, error_bars
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import DenoiseRequest
from dmrinoise.workflows.series import InputSeries

if TYPE_CHECKING:
    from dmrinoise.pipeline import Outcome

_SAME_REPETITION = 0.05  # a share of the repetition time; so little moves the signal by under 2%


class _Run(InputSeries):
    """One run. It may be a single volume, and without a gradient table it is taken for b0s.

    volumes: its place in the joined series.
    gain: what it is divided by there.
    b0: its first volume at the lowest b.
    """

    def __init__(self, context: WorkflowContext, request: DenoiseRequest, first: int) -> None:
        options = request.options
        image = context.open_image(request.input, "series")
        super().__init__(
            context, image, options.series, needs_table=False, as_complex=options.complex
        )
        b0s = Scheme.from_table(np.zeros(image.volumes), np.zeros((image.volumes, 3)))
        self.scheme: Scheme = self.scheme or b0s
        self.request, self.gain, self.b0 = request, 1.0, int(self.scheme.bvals.argmin())
        self.volumes = range(first, first + image.volumes)
        self.files = denoise.ResultFiles(request, self)

    def _check_is_series(self) -> None:
        if self.image.volumes > 1:
            super()._check_is_series()

    def differs_by_gain_from(self, other: _Run) -> bool:
        """Whether a difference in brightness can only be a scaling, which scales the noise too."""
        ours, theirs = (number_in(run.sidecar.fields, "RepetitionTime") for run in (self, other))
        has_b0s = self.scheme.is_b0.any() and other.scheme.is_b0.any()
        same_time = not (ours and theirs) or abs(ours / theirs - 1) < _SAME_REPETITION
        return bool(has_b0s and same_time and self.noise_options.sigma is None)

    def part_of(self, series: np.ndarray) -> np.ndarray:
        """A copy of this run's volumes of a joined series, in its own units."""
        own = series[..., self.volumes.start : self.volumes.stop]
        return np.multiply(own, self.gain, order="C")

    def own(self, volumes: tuple[int, ...]) -> tuple[int, ...]:
        """Those of the joined series' volumes that are this run's, by their numbers in it."""
        return tuple(number - self.volumes.start for number in volumes if number in self.volumes)


class _Joined(Source):
    """The runs one after the other, each scaled to the gain of the first."""

    def __init__(self, context: WorkflowContext, runs: list[_Run]) -> None:
        super().__init__(context.job, as_complex=False)
        self._runs, first = runs, runs[0]
        schemes = [run.scheme for run in runs]
        bvals, bvecs = np.hstack([s.bvals for s in schemes]), np.vstack([s.bvecs for s in schemes])
        self.scheme = Scheme(bvals, bvecs, schemes[0].b0_threshold)
        self.mask, self.slice_axis = first.mask, first.slice_axis
        self.matrix_hints = first.matrix_hints
        self._shape = shape = (*first.image.grid, len(bvals))
        # One run is held apart while it is read or written; a complex result needs the phases too.
        beside = 1.5 + 3 * first.request.options.complex
        if first.request.options.has_error_bars:  # and each run's result stays
            beside += resources.COPIES_FOR_REPLICATES + 1
        context.fit_memory(first.image, lambda n: resources.memory_needed(shape, n, beside))

    def read_as_stored(self) -> np.ndarray:
        return np.concatenate([run.read_as_stored() / run.gain for run in self._runs], axis=-1)

    def _read_phase(self) -> np.ndarray:
        return np.concatenate([run._read_phase() for run in self._runs], axis=-1)

    def _read_parts(self) -> tuple[np.ndarray, None]:
        """Each run has removed its own phase, and puts it back itself."""
        series, first = np.empty(self._shape, np.float32), self._runs[0]
        for run in self._runs:
            if run is not first:  # a lone b0 is too little to read the acquired grid in
                run.noise_options = replace(run.noise_options, grid=first.noise_options.grid)
            with errors_about(run.image.path):
                values = run.read()
            if run is not first and run.differs_by_gain_from(first):
                likeness = compare(series[..., first.b0], values[..., run.b0])
                run.gain = round(likeness.gain, 3) or 1.0
            np.divide(values, run.gain, out=series[..., run.volumes.start : run.volumes.stop])
        if len({run.noise_options.coils for run in self._runs}) > 1:
            raise InputError("the phase removes the noise floor of only some of the runs.")
        self.noise_options = replace(first.noise_options, volume_groups=())
        return series, None


def _own_noise(noise: Noise, run: _Run) -> Noise:
    """In the run's own units, and relative to the largest group among its own volumes."""
    groups = [replace(group, volumes=run.own(group.volumes)) for group in noise.volume_groups]
    groups = [group for group in groups if group.volumes]
    scale = max(groups, key=lambda group: len(group.volumes)).sigma_scale if groups else 1.0
    is_plain = len(groups) == 1 and groups[0].averages == 1
    return replace(
        noise,
        sigma=noise.sigma * np.float32(scale * run.gain),
        median_sigma=noise.median_sigma * scale * run.gain,
        volume_groups=tuple(
            replace(group, sigma_scale=round(group.sigma_scale / scale, 3), gain=None)
            for group in ([] if is_plain else groups)
        ),
    )


def _own_outcome(outcome: Outcome, run: _Run) -> Outcome:
    """What was found in this run, with its volumes numbered as in its own file."""
    dropouts = [d for d in outcome.dropouts if d.volume in run.volumes]
    comparisons = [replace(each, volumes=run.own(each.volumes)) for each in outcome.comparisons]
    return replace(
        outcome,
        noise=_own_noise(outcome.noise, run),
        dropouts=tuple(replace(d, volume=d.volume - run.volumes.start) for d in dropouts),
        comparisons=[each for each in comparisons if each.volumes],
    )


def _describe(runs: list[_Run]) -> list[dict[str, Any]]:
    """The sidecar's field ``JoinedRuns``."""
    return [
        {"Path": run.image.path, "FirstVolume": run.volumes.start, "Gain": run.gain} for run in runs
    ]


def _draw_error_bars(
    joined: _Joined, runs: list[_Run], series: np.ndarray, outcome: Outcome, job: Job
) -> None:
    """Filter the joined series again, and give each run its part of each replicate."""
    request = runs[0].request
    joined.restore_unchanged(series, keep_b0=request.options.keep_b0)
    replicates = joined.replicates(outcome, series, keep_b0=request.options.keep_b0)

    def share_out(number: int, replicate: np.ndarray) -> None:
        for run in runs:
            run.files.error_bars.take(number, run.part_of(replicate))

    error_bars.draw_all(replicates, request, job, share_out)


def denoise_joined(requests: list[DenoiseRequest], reporter: Reporter) -> None:
    """Meet requests that differ only in their files. The runs must lie on one grid.

    The first run sets the units, and gives any noise scan. If one run fails, none is written.
    """
    first = requests[0]
    with ExitStack() as stack:

        def new_context() -> WorkflowContext:
            return stack.enter_context(WorkflowContext(first.command, first.options.run, reporter))

        # Open and check the inputs, and plan the outputs.
        runs: list[_Run] = []
        for request in requests:
            with errors_about(request.input):
                runs.append(_Run(new_context(), request, runs[-1].volumes.stop if runs else 0))

        # Compute, in place.
        joined = _Joined(shared := new_context(), runs)
        series = joined.read()
        runs[0].files.error_bars.check_space(series)
        repeats = first.options.has_error_bars
        outcome = joined.denoise(series, first.method, repeatable=repeats)

        # Write.
        for run in runs:
            run.context.job.resolved |= shared.job.resolved
            for warning in shared.job.warnings:
                run.context.job.warn(f"In the joined runs: {warning}")
            more = {"JoinedRuns": _describe(runs)}
            run.files.take(run.part_of(series), _own_outcome(outcome, run), more)
            if not repeats:
                run.files.write()
        if repeats:
            _draw_error_bars(joined, runs, series, outcome, shared.job)
            for run in runs:
                run.files.write()
