"""Denoising tensors, whether they are read from an image or fitted to a series."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from dmrinoise import pipeline, resources
from dmrinoise.dmri.tensor import check_fittable
from dmrinoise.dmri.tensor_maps import MAPS, tensor_maps
from dmrinoise.io import companions, names
from dmrinoise.io.gradients import fsl_to_scanner
from dmrinoise.io.nifti import Image
from dmrinoise.io.reading import FileError, errors_about
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.tensor_formats import Convention, could_hold_tensors, read_tensors
from dmrinoise.methods.tensor_nlm.field import TensorField, replace_with_prediction
from dmrinoise.tensor_fit import filtered_tensors
from dmrinoise.workflows import findings
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.denoise import (
    plan_sigma_and_report,
    recorded_options,
    restore_unchanged,
    write_sigma_and_report,
)
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import TensorRequest, UsageError
from dmrinoise.workflows.series import InputSeries
from dmrinoise.workflows.timeline import stages_around

# At the peak there are 26 float32 values for each voxel: tensors before and after, maps, and the
# writer's buffer. ``resources.memory_needed`` already counts 10 of them.
_EXTRA_VALUES_PER_VOXEL = 26 - 10


def denoise_tensors(request: TensorRequest, reporter: Reporter) -> None:
    """Write the denoised tensor image, and any maps and predicted series that were asked for."""
    context = WorkflowContext("tensor-nlm", request.options.run, reporter)
    with context, errors_about(request.input):
        image = context.open_image(request.input, "input")
        if could_hold_tensors(image):
            _from_tensor_image(context, request, image)
        else:
            _from_series(context, request, image)


def _from_series(context: WorkflowContext, request: TensorRequest, image: Image) -> None:
    method, options, job = request.method, request.options, context.job
    dwi_out = request.tensors.dwi_out

    # Open and check the inputs.
    if options.complex and not dwi_out:
        raise UsageError(
            "Tensors are real, so --complex applies to --dwi-out alone. Give that too."
        )
    series = InputSeries(
        context, image, options.series, needs_table=True, as_complex=options.complex
    )
    scheme = series.scheme
    assert scheme is not None
    if image.echoes > 1:
        raise FileError(
            image.path, f"has {image.echoes} echoes, which no one tensor fits. Give one echo."
        )
    if scheme.contrasts is not None:
        job.warn(
            "The sidecar's EchoTime or the table's further columns say that the volumes are of "
            f"{len(scheme.by_contrast)} kinds. One tensor was fitted to them all; give one kind."
        )
    check_fittable(scheme)

    # Plan the outputs.
    _plan_tensors_and_maps(context, request, image)
    plan_sigma_and_report(context, options)
    if dwi_out:
        context.plan_image(dwi_out, table=True)

    # Compute.
    context.expect(stages_around(method.stages))
    data = series.read()
    found = pipeline.prepare_fit(data, scheme, series.noise_options, job)
    noise, measured = found.noise, found.measured
    tensors = filtered_tensors(data, scheme, method, found, job, series.mask)
    usual = "mrtrix" if names.is_mif(request.output) else "fsl"
    convention = Convention(request.tensors.tensor_format or usual, image.affine)
    _say_what_was_filtered(context)
    parameters = _parameters(request, convention) | recorded_options(options)
    more = findings.of_method(method.describe(), method) | findings.of_outcome(found)
    sidecar = series.record_step(parameters, noise, method.references, more)
    if found.dropouts:
        context.reporter.say(findings.describe_dropouts(found.dropouts))
    original = None
    if dwi_out or options.report:
        replace_with_prediction(data, scheme, tensors, noise, job, measured)
        original = restore_unchanged(series, options, data)

    # Write. What needs the series comes first, so that its memory is free for the maps.
    if dwi_out:
        series.write_like(dwi_out, data, sidecar, keep_b0=options.keep_b0)
    write_sigma_and_report(series, options, sidecar, noise, original, data)
    del data, original
    fitted = Convention("fsl", image.affine)
    _write_tensors_and_maps(context, request, image, tensors, fitted, convention, sidecar)


def _from_tensor_image(context: WorkflowContext, request: TensorRequest, image: Image) -> None:
    method, job = request.method, context.job
    mask_path, tensor_format = request.options.series.mask, request.tensors.tensor_format

    # Open and check the inputs, and plan the outputs.
    _check_options_for_tensors(context, request)
    if image.is_complex:
        raise FileError(image.path, "has six complex volumes. Give tensors, or a whole series.")
    input_sidecar = context.read_sidecar(image)
    mask = companions.read_mask(context.open_image(mask_path, "mask"), image) if mask_path else None
    _plan_tensors_and_maps(context, request, image)

    # Read the tensors, and settle their convention.
    found = read_tensors(image, input_sidecar, tensor_format, job)
    stored = found.convention
    origin = "as given" if found.evidence == "given" else f"by its {found.evidence}"
    context.reporter.say(f"{image.path}: tensors in the {stored.name} convention, {origin}")
    convention = Convention(tensor_format or stored.name, image.affine)
    if convention.name != stored.name:
        job.warn(
            f"The input is in the {stored.name} convention, {origin}; "
            f"the output was converted to {convention.name}."
        )

    # Compute, in the input's frame. The filter gives the same in any frame, and a rotation would
    # round the tensors that must stay as they are.
    tensors = method.apply(TensorField.from_tensors(found.components, job), job, mask)
    _say_what_was_filtered(context)

    # Write.
    parameters = _parameters(request, convention) | {
        "input_format": stored.name,
        "input_format_from": found.evidence,
        "mask": mask_path,
        "fit": None,
    }
    more = findings.of_method(method.describe(), method)
    step = context.sidecar_step(parameters, None, method.references, more=more)
    sidecar = input_sidecar.after(step)
    del found
    _write_tensors_and_maps(context, request, image, tensors, stored, convention, sidecar)


def _flags_in_use(values: dict[str, object]) -> str:
    # Compared by identity, since --coils 0 equals False.
    used = [flag for flag, value in values.items() if value is not None and value is not False]
    return ", ".join(used)


def _check_options_for_tensors(context: WorkflowContext, request: TensorRequest) -> None:
    """Refuse the outputs that only a series can give, and warn of options that describe one."""
    options, series = request.options, request.options.series
    made_from_a_series: dict[str, object] = {
        "--dwi-out": request.tensors.dwi_out,
        "--complex": options.complex,
        "--sigma-out": options.sigma_out,
        "--report": options.report,
    }
    about_a_series: dict[str, object] = {
        "--bval": series.tables.bval,
        "--bvec": series.tables.bvec,
        "--grad": series.tables.grad,
        "--sigma": series.sigma,
        "--coils": series.coils,
        "--noise-scan": series.noise_scan,
        "--acquired-matrix": series.acquired_matrix,
        "--phase": series.phase,
        "--imaginary": series.imaginary,
        "--keep-b0": options.keep_b0,
        "--fit": request.method.fit != "weighted",
    }
    if refused := _flags_in_use(made_from_a_series):
        raise UsageError(
            f"INPUT has six volumes, so it is taken for tensors, but a series is needed for "
            f"{refused}. Give the series, or leave that out."
        )
    if ignored := _flags_in_use(about_a_series):
        context.job.warn(f"Ignored {ignored}: an input of six volumes is taken for tensors.")


def _map_paths(request: TensorRequest) -> dict[str, Path]:
    """The file of each map that ``--maps`` asks for, such as ``tensor_FA.nii.gz`` for "FA"."""
    output = request.output
    wanted = MAPS if request.tensors.maps else ()
    return {name: names.beside(output, f"_{name}{names.suffix(output)}") for name in wanted}


def _plan_tensors_and_maps(context: WorkflowContext, request: TensorRequest, image: Image) -> None:
    held = resources.series_bytes((*image.grid, _EXTRA_VALUES_PER_VOXEL + image.volumes))
    no_series = (*image.grid, 0)
    context.fit_memory(image, lambda threads: resources.memory_needed(no_series, threads) + held)
    for path in (request.output, *_map_paths(request).values()):
        context.plan_image(path)


def _say_what_was_filtered(context: WorkflowContext) -> None:
    done = context.job.resolved
    context.reporter.say(
        f"Tensors: {done['filtered_tensors']:,} filtered, median h {done['median_h']}; "
        f"{done['repaired_tensors']:,} repaired for a negative or tiny eigenvalue."
    )


def _parameters(request: TensorRequest, convention: Convention) -> dict[str, Any]:
    return vars(request.method) | {"tensor_format": convention.name}


def _write_tensors_and_maps(
    context: WorkflowContext,
    request: TensorRequest,
    image: Image,
    tensors: np.ndarray,
    present: Convention,
    target: Convention,
    sidecar: Sidecar,
) -> None:
    """Write tensors that are in the frame of ``present`` in the convention ``target``."""
    stored = target.encode(tensors, present)
    context.write_image(request.output, stored, image.header, sidecar, intent=target.intent)
    del stored
    if paths := _map_paths(request):
        to_fsl, to_scanner = present.frame.T, fsl_to_scanner(image.affine)
        maps = tensor_maps(tensors, target.frame @ to_fsl, to_scanner @ to_fsl, context.job)
        for name, path in paths.items():
            context.write_image(path, maps[name], image.header, sidecar)
