"""Denoising one series: the work of every command that runs a ``Method``."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from dmrinoise.dmri.echoes import unfold
from dmrinoise.io.reading import errors_about
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.noise.model import Noise
from dmrinoise.workflows import findings
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.report import denoising_report, require_report_extra
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import DenoiseRequest, DenoisingOptions
from dmrinoise.workflows.series import InputSeries
from dmrinoise.workflows.timeline import stages_around

_BYTES_PER_VALUE = 4  # results are float32


def denoise(request: DenoiseRequest, reporter: Reporter) -> None:
    """Write the denoised series with its gradient table and sidecar."""
    method, options, output = request.method, request.options, request.output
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
        )
        if series.scheme is not None:
            method.check(series.scheme)

        # Plan the outputs.
        context.plan_image(output, table=series.table is not None)
        plan_sigma_and_report(context, options)
        if output.suffix.lower() != ".gz":
            values = math.prod(image.shape) * (2 if options.complex else 1)
            context.outputs.check_space(output, _BYTES_PER_VALUE * values)

        # Compute, in place.
        context.expect(stages_around(method.stages))
        data = series.read()
        outcome = series.denoise(data, method)
        original = restore_unchanged(series, options, data)

        # Write.
        parameters = vars(method) | recorded_options(options)
        noise, papers = outcome.noise, outcome.method.references
        more = findings.of_method(outcome.method.describe(noise), outcome.method)
        more |= findings.of_outcome(outcome)
        sidecar = series.record_step(parameters, noise, papers, more)
        if outcome.dropouts:
            reporter.say(findings.describe_dropouts(outcome.dropouts))
        write_series(series, options, output, data, sidecar)
        write_sigma_and_report(series, options, sidecar, noise, original, data)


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


def write_series(
    series: InputSeries, options: DenoisingOptions, path: Path, result: np.ndarray, sidecar: Sidecar
) -> None:
    """Write a result (X, Y, Z, V) in the input's shape, with its table and its sidecar."""
    values = series.turned_back(result, keep_b0=options.keep_b0)
    image = series.image
    series.context.write_image(
        path, unfold(values, image.shape), image.header, sidecar, table=series.table
    )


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
    context, image = series.context, series.image
    if options.sigma_out:
        context.write_image(options.sigma_out, noise.sigma, image.header, sidecar)
    if options.report and original is not None:
        context.job.progress("Drawing the report", 0, 1)
        step, title = sidecar.steps[-1], image.path.name
        page = denoising_report(
            original, result, series.scheme, noise, image.affine, series.mask, step, title
        )
        context.outputs.write_text(options.report, page)
