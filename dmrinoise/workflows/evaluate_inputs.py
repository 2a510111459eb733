"""The images and tables that ``evaluate`` is given, checked against each other."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from dmrinoise import resources
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.peaks import angle_between
from dmrinoise.io import companions, names
from dmrinoise.io.finder import TableFiles
from dmrinoise.io.gradients import find_table, fsl_to_scanner
from dmrinoise.io.nifti import Image
from dmrinoise.io.reading import FileError
from dmrinoise.io.tensor_formats import could_hold_tensors
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.requests import EvaluateRequest, TableOptions, UsageError

# Tensors, their maps and the peaks of two images, as float32, if every voxel holds fibres.
_VALUES_PER_VOXEL = 100
# A repeat's table may differ by rounding and by a small turn of the head, but not by its order.
_REPEAT_B_TOLERANCE, _REPEAT_DEGREES = 0.05, 10


class Inputs:
    """The images of one run, checked against each other before any voxel is read."""

    def __init__(self, context: WorkflowContext, request: EvaluateRequest) -> None:
        def open_if_named(path: Path | None, role: str) -> Image | None:
            return context.open_image(path, role) if path else None

        self.original = open_if_named(request.original, "original")
        self.repeat = open_if_named(request.repeat, "repeat")
        self.truth = open_if_named(request.truth, "truth")
        self.true_peaks = open_if_named(request.true_peaks, "true_peaks")
        mask = open_if_named(request.series.mask, "mask")
        self.results = [context.open_image(path, "result") for path in request.results]
        images = [image for image in (self.original, self.truth, *self.results) if image]
        self.reference = images[0]
        for image in images[1:]:
            companions.check_grid(
                image, self.reference, "truth" if image is self.truth else "result"
            )
        if self.repeat:
            companions.check_same_series(self.repeat, self.reference, "repeat")
        self.series = _series_among(images, self.original)
        if len(self.series) < len(images) and (request.rmse_out or request.peaks_out):
            raise UsageError("--rmse-out and --peaks-out need series, not tensor images.")
        self._fit_memory(context)
        self.mask = companions.read_mask(mask, self.reference) if mask else None
        self.to_scanner = fsl_to_scanner(self.reference.affine)
        if self.true_peaks:
            _check_peaks(self.true_peaks, self.reference)

    def _fit_memory(self, context: WorkflowContext) -> None:
        """Judging one result takes what denoising it does, beside the images it is held against."""
        grid = self.reference.grid
        largest = max((self.reference, *self.results), key=lambda image: image.volumes)
        others = filter(None, (self.original, self.repeat, self.truth, self.true_peaks))
        values = _VALUES_PER_VOXEL + sum(image.volumes for image in others)
        shape, held = (*grid, largest.volumes), resources.series_bytes((*grid, values))
        context.fit_memory(largest, lambda threads: resources.memory_needed(shape, threads) + held)


def _check_peaks(image: Image, reference: Image) -> None:
    companions.check_grid(image, reference, "peaks image")
    if image.volumes % 3:
        raise FileError(
            image.path, "does not have three volumes for each fibre. Give peaks in MRtrix's layout."
        )


def _series_among(images: list[Image], original: Image | None) -> list[Image]:
    """The images that are not tensors. Six volumes are a series only if the first image is one."""
    first = images[0]
    if first.volumes == 6 and (original or names.beside(first.path, ".bval").exists()):
        return images
    if original and (tensors := next(filter(could_hold_tensors, images), None)):
        raise FileError(
            tensors.path,
            "has six volumes, as a tensor image does, and only a series can be held against "
            "--original. Give a series, such as tensor-nlm --dwi-out writes.",
        )
    return [image for image in images if not could_hold_tensors(image)]


def find_scheme(
    context: WorkflowContext, series: list[Image], tables: TableOptions
) -> Scheme | None:
    """The table that was given, or else the first that lies with one of the series."""
    if not series:
        return None
    for image in series[1:]:
        if image.volumes != series[0].volumes:
            raise FileError(
                image.path,
                f"has {image.volumes} volumes but {series[0].path} has {series[0].volumes}. "
                "Give images of the same series.",
            )
    owners = [image for image in series if find_table(image, TableFiles(), context.finder).paths]
    owner = (owners or series)[0]
    if found := context.read_table(owner, tables, required=False):
        return found[1]
    context.job.warn(
        "Found no gradient table, so b0 volumes count with the others and no model is fitted. "
        "Give --bval and --bvec."
    )
    return None


def check_repeat_table(
    context: WorkflowContext, repeat: Image, scheme: Scheme, tables: TableOptions
) -> None:
    """Refuse a repeat whose own table, if it has one, is not the original's."""
    own = dataclasses.replace(tables, bval=None, bvec=None, grad=None)
    if not (found := context.read_table(repeat, own, required=False)):
        return
    other = found[1]
    differs = ~np.isclose(other.bvals, scheme.bvals, _REPEAT_B_TOLERANCE)
    differs |= angle_between(other.bvecs, scheme.bvecs) > _REPEAT_DEGREES
    if (differs := differs & (scheme.is_weighted | other.is_weighted)).any():
        raise FileError(
            repeat.path,
            f"its gradient table differs from the original's, first at volume {differs.argmax()} "
            "(counting from 0). Give a repeat with the same b-values and directions in the same "
            "order.",
        )
