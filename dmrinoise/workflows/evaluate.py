"""Judging denoised images against the original series, a clean truth, or both."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dmrinoise import pipeline
from dmrinoise.dmri.scan import Dropout
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.tensor import fit_tensors
from dmrinoise.evaluation.dropouts import dropouts_of
from dmrinoise.evaluation.fidelity import rmse_map
from dmrinoise.evaluation.kurtosis import KurtosisMaps, fits_kurtosis, kurtosis_figures
from dmrinoise.evaluation.models import FibreShell, TensorMaps, tensor_errors
from dmrinoise.evaluation.peaks import from_mrtrix, to_mrtrix
from dmrinoise.evaluation.regions import foreground
from dmrinoise.evaluation.repeat import against_repeat
from dmrinoise.evaluation.residual import Residual, measure_residual
from dmrinoise.evaluation.table import Figures, merge
from dmrinoise.evaluation.truth import Truth, holds_signal
from dmrinoise.io.nifti import Image
from dmrinoise.io.reading import FileError, errors_about
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.tensor_formats import read_tensors
from dmrinoise.noise.model import Noise
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.evaluate_inputs import Inputs, check_repeat_table, find_scheme
from dmrinoise.workflows.report import require_report_extra
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import EvaluateRequest
from dmrinoise.workflows.series import InputSeries

if TYPE_CHECKING:
    from dmrinoise.evaluation.report.painter import Painter
    from dmrinoise.evaluation.report.sections import Section


def evaluate(request: EvaluateRequest, reporter: Reporter) -> list[Figures]:
    """The figures and verdicts of each result. Writes the maps and the page that were asked for."""
    with WorkflowContext("evaluate", request.run, reporter) as context:
        # Open and check the inputs.
        if request.report:
            require_report_extra()
        inputs = Inputs(context, request)
        evaluation = _Evaluation(context, request, inputs)

        # Plan the outputs.
        for path in filter(None, (request.rmse_out, request.peaks_out)):
            context.plan_image(path)
        if request.report:
            context.outputs.plan(request.report)

        # Compute. Only one result is in memory at a time, so its maps are written on the way.
        figures = [evaluation.judge(image) for image in inputs.results]

        # Write the page.
        if request.report:
            from dmrinoise.evaluation.report.page import render

            context.job.progress("Drawing the report", 0, 1)
            title = f"Evaluation against {inputs.reference.path.name}"
            page = render(title, evaluation.sections, context.job.warnings)
            context.outputs.write_text(request.report, page)
    return figures


class _TensorEvaluation:
    """Judges a result where it or the truth is a tensor image. A series is fitted first."""

    def __init__(
        self,
        context: WorkflowContext,
        request: EvaluateRequest,
        inputs: Inputs,
        scheme: Scheme | None,
        sections: list[Section],
    ) -> None:
        self.context, self.request, self.inputs = context, request, inputs
        self.scheme, self.sections = scheme, sections

    def _read(self, image: Image) -> np.ndarray:
        context = self.context
        if image not in self.inputs.series:
            sidecar = context.read_sidecar(image)
            return read_tensors(image, sidecar, self.request.tensor_format, context.job).tensors
        if self.scheme is None:
            raise FileError(image.path, "needs its table to yield tensors. Give --bval and --bvec.")
        with errors_about(image.path):
            return fit_tensors(image.read(context.job), self.scheme, context.job)[0]

    def judge(self, image: Image, truth: Image) -> Figures:
        """The tensor errors of one result."""
        inputs, true, found = self.inputs, self._read(truth), self._read(image)
        mask = holds_signal(true) if inputs.mask is None else inputs.mask
        if not mask.any():
            raise FileError(truth.path, "holds no signal to compare with. Check the truth.")
        figures = tensor_errors(TensorMaps.of(found), TensorMaps.of(true), mask)
        if self.request.report:
            from dmrinoise.evaluation.report.painter import Painter
            from dmrinoise.evaluation.report.sections import Section

            panels = Painter(truth.affine, mask, None, inputs.to_scanner, "Truth").tensors(
                true, found
            )
            steps = self.context.read_sidecar(image).steps
            self.sections.append(Section(str(image.path), figures, panels, steps=steps))
        return {"Path": str(image.path), **figures, "Voxels": int(mask.sum())}


class _Original(NamedTuple):
    """The series before denoising, and what was found in it."""

    series: np.ndarray
    noise: Noise
    dropouts: tuple[Dropout, ...]
    slice_axis: int | None


class _Evaluation:
    """Judges one result at a time. What they share is worked out once, when first needed."""

    def __init__(self, context: WorkflowContext, request: EvaluateRequest, inputs: Inputs) -> None:
        self.context, self.request, self.inputs, self.job = context, request, inputs, context.job
        self.scheme = find_scheme(context, inputs.series, request.series.tables)
        self._original = (
            InputSeries(context, inputs.original, request.series, needs_table=False)
            if inputs.original
            else None
        )
        if inputs.repeat and self.scheme is not None:
            check_repeat_table(context, inputs.repeat, self.scheme, request.series.tables)
        self.fibre_shell = FibreShell.choose(self.scheme, request.peak_threshold)
        if not self.fibre_shell and (request.peaks_out or inputs.true_peaks):
            raise FileError(
                inputs.reference.path,
                "fibre peaks need a b0 and a shell of 15 directions or more. Give such a series "
                "with its table, or leave out --peaks-out and --true-peaks.",
            )
        self.sections: list[Section] = []
        self._painter: Painter | None = None
        self._raw_kurtosis: KurtosisMaps | None = None
        self._tensors = _TensorEvaluation(context, request, inputs, self.scheme, self.sections)

    @cached_property
    def truth(self) -> Truth | None:
        """What ``--truth`` names, with its models."""
        inputs, job = self.inputs, self.job
        if not inputs.truth:
            return None
        peaks = (
            from_mrtrix(inputs.true_peaks.read(job), inputs.to_scanner)
            if inputs.true_peaks
            else None
        )
        with errors_about(inputs.truth.path):
            return Truth(
                inputs.truth.read(job),
                self.scheme,
                job,
                mask=inputs.mask,
                peaks=peaks,
                peak_threshold=self.request.peak_threshold,
            )

    @cached_property
    def original(self) -> _Original | None:
        """What ``--original`` names."""
        if not (series := self._original):
            return None
        with errors_about(series.image.path):
            data = series.read()
            noise = pipeline.measure_noise(data, self.scheme, series.noise_options, self.job)
            dropouts = dropouts_of(data, self.scheme, self.job)
        return _Original(data, noise, dropouts, series.slice_axis)

    @cached_property
    def repeat(self) -> np.ndarray | None:
        """The second raw scan."""
        return self.inputs.repeat.read(self.job) if self.inputs.repeat else None

    def judge(self, image: Image) -> Figures:
        """The figures of one result. Its maps are written, and its part of the page is drawn."""
        if (clean := self.inputs.truth) and not {clean, image} <= set(self.inputs.series):
            return self._tensors.judge(image, clean)
        original, truth = self.original, self.truth
        result = image.read(self.job)
        self._warn_of_gaps(
            image.path, result, original.series if original else truth and truth.series
        )
        figures, residual = truth.score(result) if truth else {}, None
        if original:
            with errors_about(image.path):
                residual = measure_residual(
                    original.series,
                    result,
                    self.scheme,
                    original.noise,
                    self.job,
                    self.inputs.mask,
                    original.dropouts,
                    original.slice_axis,
                )
            figures = merge(figures, residual.figures) | self._against_repeat(image, residual)
            if not truth:
                figures |= self._black_voxels(original.series, result, residual.region)
            if residual.warning:
                self.job.warn(f"{image.path}: {residual.warning}")
        self._write_maps(image, result)
        if self.request.report:
            self.sections.append(self._section(image, result, figures, residual))
        return {"Path": str(image.path), **figures}

    def _black_voxels(self, raw: np.ndarray, result: np.ndarray, region: np.ndarray) -> Figures:
        """The first result's region sets the tissue, so that all are counted in the same."""
        if not fits_kurtosis(scheme := self.scheme):
            return {}
        self._raw_kurtosis = self._raw_kurtosis or KurtosisMaps.fitted(
            raw, scheme, region, self.job
        )
        return kurtosis_figures(result, scheme, self._raw_kurtosis, self.job, is_truth=False)

    def _against_repeat(self, image: Image, residual: Residual) -> Figures:
        if self.inputs.repeat is None or self.repeat is None:
            return {}
        with errors_about(self.inputs.repeat.path):
            figures, warning = against_repeat(
                residual, self.repeat, self.scheme, self.job, self.inputs.mask
            )
        if warning:
            to_blame = image if figures["RepeatGain"] is None else self.inputs.repeat
            self.job.warn(f"{to_blame.path}: {warning}")
        return figures

    def _warn_of_gaps(self, path: Path, result: np.ndarray, reference: Any) -> None:
        planes = zip(result, reference, strict=True)
        if gaps := sum(
            int((np.isfinite(known) & ~np.isfinite(new)).sum()) for new, known in planes
        ):
            self.job.warn(f"{path}: {gaps:,} values are NaN or Inf, and were counted as zero.")

    def _write_maps(self, image: Image, result: np.ndarray) -> None:
        request, maps = self.request, []
        if request.rmse_out and self.truth:
            rmse = rmse_map(result, self.truth.series, self.scheme)
            maps.append((request.rmse_out, rmse, {"map": "rmse"}))
        if request.peaks_out and self.fibre_shell:
            with errors_about(image.path):
                peaks = self._peaks(self.fibre_shell, result)
            maps.append((request.peaks_out, peaks, {"map": "peaks", "model": request.peaks_model}))
        for path, data, parameters in maps:
            sidecar = Sidecar().after(self.context.sidecar_step(parameters))
            self.context.write_image(path, data, image.header, sidecar)

    def _peaks(self, shell: FibreShell, result: np.ndarray) -> np.ndarray:
        mask = self.truth.mask if self.truth else self.inputs.mask
        mask = foreground(result) if mask is None else mask
        peaks, response = np.zeros((*mask.shape, 3, 3), np.float32), None
        if self.request.peaks_model == "csd":
            response = shell.response(
                result, TensorMaps.fitted(result, shell.scheme, self.job), mask
            )
        peaks[mask] = shell.peaks(result, mask, response, self.job)
        return to_mrtrix(peaks, self.inputs.to_scanner)

    def _section(
        self, image: Image, result: np.ndarray, figures: Figures, residual: Residual | None
    ) -> Section:
        from dmrinoise.evaluation.report.sections import Section

        truth = self.truth
        section = Section(str(image.path), figures, steps=self.context.read_sidecar(image).steps)
        if residual:
            painter = self._painter_for(residual.region, "Before")
            section.panels, section.histogram = painter.residual(residual), residual.histogram
        elif truth:
            painter = self._painter_for(truth.mask, "Truth")
            section.panels = painter.series(truth.series, result, None)
        if truth:
            section.panels.append(painter.error(result, truth.series))
        return section

    def _painter_for(self, region: np.ndarray, reference: str) -> Painter:
        """The first result's region sets the planes, so that all show the same ones."""
        from dmrinoise.evaluation.report.painter import Painter

        if self._painter is None:
            affine, to_scanner = self.inputs.reference.affine, self.inputs.to_scanner
            self._painter = Painter(affine, region, self.scheme, to_scanner, reference)
        return self._painter
