"""Denoising one series: the work of every command that runs a ``Method``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmrinoise.io.outputs import BYTES_PER_VALUE
from dmrinoise.io.reading import errors_about
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.noise.model import Noise
from dmrinoise.pipeline import Outcome
from dmrinoise.workflows import error_bars, findings
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.report import DenoisingReport, require_report_extra
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import DenoiseRequest, DenoisingOptions
from dmrinoise.workflows.series import InputSeries
from dmrinoise.workflows.timeline import stages_around


def denoise(request: DenoiseRequest, reporter: Reporter) -> None:
    """Write the denoised series with its gradient table and sidecar."""
    method, options = request.method, request.options
    context = WorkflowContext(request.command, options.run, reporter)
    with context, errors_about(request.input):
        # Open and check the inputs.
        image = context.open_image(request.input, "series")
        needs_table = method.needs_table or options.keep_b0
        series = InputSeries(
            context,
            image,
            options.series,
            needs_table=needs_table,
            as_complex=options.complex,
            copies_it=method.copies_scan or options.keep_b0 or bool(options.report),
            repeats_it=options.has_error_bars,
        )
        if series.scheme is not None:
            method.check(series.scheme)

        # Plan the outputs.
        files = ResultFiles(request, series)

        # Compute, in place.
        context.expect(stages_around({**method.stages, **error_bars.stages_of(request)}))
        data = series.read()
        files.error_bars.check_space(data)
        outcome = series.denoise(data, method, repeatable=options.has_error_bars)
        files.take(data, outcome)
        if outcome.dropouts:
            reporter.say(findings.describe_dropouts(outcome.dropouts))

        # Write. Each replicate is written as soon as it is made.
        if options.has_error_bars:
            replicates = series.replicates(outcome, data, keep_b0=options.keep_b0)
            error_bars.draw_all(replicates, request, context.job, files.error_bars.take)
        files.write()


class ResultFiles:
    """All that is written of one series. Constructing it plans the files.

    ``take`` the result, give ``error_bars`` any replicates, and then ``write``.
    """

    def __init__(self, request: DenoiseRequest, series: InputSeries) -> None:
        self._request, self._series = request, series
        context, options, output = series.context, request.options, request.output
        context.plan_image(output, table=series.table is not None)
        plan_sigma_and_report(context, options)
        self.error_bars = error_bars.ErrorBars(request, series)
        if output.suffix.lower() != ".gz":
            values = math.prod(series.image.shape) * (2 if options.complex else 1)
            context.outputs.check_space(output, BYTES_PER_VALUE * values)

    def take(
        self, result: np.ndarray, outcome: Outcome, more: dict[str, Any] | None = None
    ) -> None:
        """Finish the result in place, and describe it. ``more`` holds fields for its step."""
        series, options, noise = self._series, self._request.options, outcome.noise
        original = restore_unchanged(series, options, result)
        parameters = vars(self._request.method) | recorded_options(options)
        found = findings.of_method(outcome.method.describe(noise), outcome.method)
        found |= findings.of_outcome(outcome)
        papers = outcome.method.references
        self._sidecar = series.record_step(parameters, noise, papers, found | (more or {}))
        self._result, self._noise = result, noise
        self._report = _start_report(series, options, noise, original, result)
        self.error_bars.describe(result, noise, self._sidecar, self._report)

    def write(self) -> None:
        """The result with its table and sidecar, and every map and page that goes with it."""
        series, options = self._series, self._request.options
        sidecar = self._sidecar.amended(self.error_bars.finish())
        series.write_like(self._request.output, self._result, sidecar, keep_b0=options.keep_b0)
        _write_sigma_and_page(series, options, sidecar, self._noise, self._report)
        del self._result  # another run may need the memory


def recorded_options(options: DenoisingOptions) -> dict[str, Any]:
    """The shared options, as they stand among the ``Parameters`` of a sidecar."""
    return {
        "b0_threshold": options.series.tables.b0_threshold,
        "mask": options.series.mask,
        "sigma": options.series.sigma,
        "phase": options.series.phase,
        "imaginary": options.series.imaginary,
        "noise_scan": options.series.noise_scan,
        "acquired_matrix": options.series.acquired_matrix,
        "complex": options.complex,
        "keep_b0": options.keep_b0,
    }


def restore_unchanged(
    series: InputSeries, options: DenoisingOptions, result: np.ndarray
) -> np.ndarray | None:
    """Give the voxels outside ``--mask``, and the b0s under ``--keep-b0``, their input values.

    Returns the input if this or the report needs it. Otherwise it is not read a second time.
    """
    original = series.restore_unchanged(result, keep_b0=options.keep_b0)
    return series.read_as_stored() if original is None and options.report else original


def plan_sigma_and_report(context: WorkflowContext, options: DenoisingOptions) -> None:
    """Check, before the work, that ``--sigma-out`` and ``--report`` can be written."""
    if options.sigma_out:
        context.plan_image(options.sigma_out)
    if options.report:
        require_report_extra()
        context.outputs.plan(options.report)


def write_sigma_and_report(
    series: InputSeries,
    options: DenoisingOptions,
    sidecar: Sidecar,
    noise: Noise,
    original: np.ndarray | None,
    result: np.ndarray,
) -> None:
    """Write ``--sigma-out`` and ``--report``. Only the report needs ``original``."""
    report = _start_report(series, options, noise, original, result)
    _write_sigma_and_page(series, options, sidecar, noise, report)


def _start_report(
    series: InputSeries,
    options: DenoisingOptions,
    noise: Noise,
    original: np.ndarray | None,
    result: np.ndarray,
) -> DenoisingReport | None:
    if not options.report or original is None:
        return None
    series.context.job.progress("Comparing with the input", 0, 1)
    raw_noise, affine = series.noise_as_stored(noise), series.image.affine
    return DenoisingReport(original, result, series.scheme, raw_noise, affine, series.mask)


def _write_sigma_and_page(
    series: InputSeries,
    options: DenoisingOptions,
    sidecar: Sidecar,
    noise: Noise,
    report: DenoisingReport | None,
) -> None:
    context, image = series.context, series.image
    if options.sigma_out:
        context.write_image(options.sigma_out, noise.sigma, image.header, sidecar)
    if options.report and report:
        context.job.progress("Drawing the report", 0, 1)
        page = report.render(sidecar.steps[-1], image.path.name)
        context.outputs.write_text(options.report, page)
