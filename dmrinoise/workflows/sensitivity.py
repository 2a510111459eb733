"""Adding noise to a slab of one scan in steps, and denoising each step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrinoise import pipeline
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.tensor import check_fittable
from dmrinoise.errors import InputError
from dmrinoise.evaluation import sensitivity
from dmrinoise.evaluation.kurtosis import fits_kurtosis
from dmrinoise.evaluation.sensitivity import NOISE_FACTORS, Figures, Tissues
from dmrinoise.io.reading import errors_about
from dmrinoise.methods.xqnlm import XqNlm
from dmrinoise.noise.added import AddedNoise
from dmrinoise.noise.model import Noise, NoiseOptions
from dmrinoise.noise_grids import on_working_grid
from dmrinoise.prepare.regridding import sampled
from dmrinoise.resources import memory_needed, series_bytes
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.report import require_report_extra
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import SensitivityRequest
from dmrinoise.workflows.series import InputSeries
from dmrinoise.workflows.timeline import Timeline, stages_around

_TICKS = 1000  # of one step's progress


def measure_sensitivity(request: SensitivityRequest, reporter: Reporter) -> Figures:
    """The maps' medians at each SNR, and a sentence on them. Writes any page."""
    context = WorkflowContext("sensitivity", request.run, reporter)
    with context, errors_about(request.input):
        # Open and check the input, and plan the page.
        image = context.open_image(request.input, "series")
        series = InputSeries(context, image, request.series, needs_table=True)
        scheme = _checked_scheme(series)
        shape = (*image.grid, image.volumes)  # a thin scan is its own slab, and has a noisier copy
        context.fit_memory(image, lambda n: memory_needed(shape, n) + series_bytes(shape))
        if request.report:
            require_report_extra()
            context.outputs.plan(request.report)

        # Read the noise of the whole scan, and go on with a slab.
        data = series.read()
        noise = pipeline.measure_noise(data, scheme, series.noise_options, context.job)
        if not (snr := series.record_step({}, noise, ()).noise_figure("SNR")):
            raise InputError("its b0 volumes hold no signal. Check the gradient table.")
        mask, grid = series.mask, noise.acquired_grid
        if grid and grid.is_filled:
            data, mask = sampled(data, grid, context.job), None if mask is None else grid.take(mask)
        slab = _Slab(series, scheme, data, mask, on_working_grid(noise))
        del data
        steps = [{"SNR": snr / factor, **slab.step(factor)} for factor in NOISE_FACTORS]
        figures = {
            "Path": str(request.input),
            "Sentence": sensitivity.sentence(steps),
            "Change": sensitivity.change(steps[0], steps[-1]),
            "Steps": steps,
            "Model": "kurtosis" if fits_kurtosis(scheme) else "tensor",
            "Coils": noise.coils,
            **slab.figures,
            "Warnings": context.job.warnings,
        }

        # Write the page.
        if request.report:
            from dmrinoise.evaluation.report.sensitivity_page import render

            page = render(request.input.name, figures, context.job.warnings)
            context.outputs.write_text(request.report, page)
    return figures


def _checked_scheme(series: InputSeries) -> Scheme:
    if filters := series.sidecar.filters:
        raise InputError(f"has been through {filters[-1]}, and lost its noise. Give the raw scan.")
    scheme = series.scheme
    if scheme is None or not scheme.is_b0.any():
        raise InputError("has no b0, so its SNR is unknown. Join its b0s, or raise --b0-threshold.")
    if len(scheme.by_contrast) > 1:
        raise InputError("has several echo times, and no one FA. Give the volumes of one.")
    check_fittable(scheme)
    return scheme


class _Slab:
    """Some slices of the scan, with their noise. The first step sets the tissues."""

    def __init__(
        self,
        series: InputSeries,
        scheme: Scheme,
        data: np.ndarray,
        mask: np.ndarray | None,
        noise: Noise,
    ) -> None:
        self._context, self._scheme = series.context, scheme
        self._axis = 2 if series.slice_axis is None else series.slice_axis
        if (grid := series.noise_options.grid) and grid.is_filled:
            self._axis = grid.slice_axis
        self._slices = sensitivity.slab_of(data, mask, self._axis)
        voxels = (*[slice(None)] * self._axis, self._slices)
        self._data = np.ascontiguousarray(data[voxels])
        within = replace(noise, sigma=noise.sigma[voxels])
        self._added = AddedNoise.of(within, np.arange(data.shape[-1]))
        self._mask = None if mask is None else mask[voxels]
        # Each step's noise is read anew, as that of a noisier subject would be.
        self._options = NoiseOptions(coils=series.noise_options.coils)
        self._tissues: Tissues | None = None

    @property
    def figures(self) -> Figures:
        """Where the steps were measured."""
        first, last = self._slices.start, self._slices.stop - 1
        return {
            "Slab": {"Axis": self._axis, "FirstSlice": first, "LastSlice": last},
            "Voxels": self._tissues.sizes if self._tissues else {},
        }

    def _noisier(self, factor: float, job: Job) -> np.ndarray:
        return self._added.noisier(self._data, factor, job)

    def step(self, factor: float) -> Figures:
        """The medians, raw and denoised, with σ so many times the scan's."""
        context, timeline = self._context, Timeline(stages_around(XqNlm().stages))
        number, label = NOISE_FACTORS.index(factor), f"Denoising with σ × {factor:g}"

        def progress(stage: str, done: int, total: int) -> None:
            ticks = int(_TICKS * (number + timeline.share_done(stage, done, total)))
            context.job.progress(label, ticks, _TICKS * len(NOISE_FACTORS))

        # A job of its own, since its warnings would be about noise that the scan does not have.
        with Job(context.job.threads, progress) as job:
            data = self._noisier(factor, job)
            if self._tissues is None:
                self._tissues = Tissues(data, self._scheme, self._mask, self._axis, job)
            raw = self._tissues.medians(data, job)
            outcome = pipeline.denoise(
                data, self._scheme, XqNlm(), self._options, job, lambda: self._noisier(factor, job)
            )
            if outcome.verdict != "passed":
                context.job.warn(f"At {factor:g} times the noise: {job.warnings[-1]}")
            return {
                "NoiseFactor": factor,
                "Coils": outcome.noise.coils,
                "Raw": raw,
                "Denoised": self._tissues.medians(data, job),
            }
