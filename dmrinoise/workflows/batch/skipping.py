"""The scans that a method has nothing to do with, such as a study's reversed b0s for topup."""

from __future__ import annotations

from dmrinoise.io import gradients
from dmrinoise.io.finder import Finder, TableFiles
from dmrinoise.io.nifti import Image
from dmrinoise.workflows.requests import BatchRequest, TensorRequest


def reason_to_skip(batch: BatchRequest, image: Image, finder: Finder) -> str | None:
    """Why a scan is left out. Raises ``InputError`` for a broken one."""
    request, name = batch.method.request, batch.method.name
    if image.volumes == 1:
        return "is a single 3-D volume, and denoising needs several."
    named = request.options.series.tables
    files = gradients.find_table(image, TableFiles(named.bval, named.bvec, named.grad), finder)
    if not files.paths:
        if isinstance(request, TensorRequest) or request.method.needs_table:
            return f"has no bval and bvec, which {name} needs. --method lowrank does without."
        return "has no bval and bvec, which --keep-b0 needs." if request.options.keep_b0 else None
    if isinstance(request, TensorRequest):
        scheme = gradients.read_table(files, image).scheme(named.b0_threshold, lambda _: None)
        if scheme.is_b0.all():
            return "holds only b0s, to which no tensor can be fitted."
    return None
