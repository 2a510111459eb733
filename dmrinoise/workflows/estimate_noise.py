"""Mapping the noise level of one series."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrinoise import pipeline
from dmrinoise.io.reading import errors_about
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import EstimateNoiseRequest
from dmrinoise.workflows.series import InputSeries
from dmrinoise.workflows.timeline import stages_around


def estimate_noise(request: EstimateNoiseRequest, reporter: Reporter) -> float:
    """Write the σ map with its sidecar. Returns the median σ, within the mask if there is one."""
    context = WorkflowContext("estimate-noise", request.run, reporter)
    with context, errors_about(request.input):
        # Open and check the input, and plan the output.
        image = context.open_image(request.input, "series")
        series = InputSeries(context, image, request.series, needs_table=False, copies_it=False)
        context.plan_image(request.output)

        # Compute.
        context.expect(stages_around({}))
        data = series.read()
        noise = pipeline.measure_noise(data, series.scheme, series.noise_options, context.job)
        if series.mask is not None:
            noise = replace(noise, median_sigma=float(np.median(noise.sigma[series.mask])))

        # Write.
        parameters = {
            "method": noise.estimator,
            "b0_threshold": request.series.tables.b0_threshold,
            "mask": request.series.mask,
            "phase": request.series.phase,
            "imaginary": request.series.imaginary,
            "noise_scan": request.series.noise_scan,
            "acquired_matrix": request.series.acquired_matrix,
        }
        sidecar = series.record_step(parameters, noise, ())
        context.write_image(request.output, noise.sigma, image.header, sidecar)
    return noise.median_sigma
