"""Making a noisy series whose truth is known."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from dmrinoise import resources
from dmrinoise.errors import InputError
from dmrinoise.evaluation import acquisition
from dmrinoise.evaluation.fidelity import brightest
from dmrinoise.evaluation.peaks import to_mrtrix
from dmrinoise.evaluation.phantoms import USUAL_SHAPES, make_phantom
from dmrinoise.evaluation.truth import holds_signal
from dmrinoise.io import gradients
from dmrinoise.io.gradients import GradientTable
from dmrinoise.io.header import Header
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import SimulateRequest, TableOptions

_VOXEL_MM = 2.0
# Bytes at the peak: the truth and its noisy copy with room to spare, and a phantom's geometry.
_BYTES_PER_SAMPLE, _BYTES_PER_VOXEL = 10, 1200


@dataclass(frozen=True, eq=False)
class _CleanSeries:
    """What is to be made noisy. ``load`` gives its clean images by name, "truth" among them."""

    header: Header
    table: GradientTable | None
    sidecar: Sidecar
    parameters: dict[str, Any]
    load: Callable[[], dict[str, np.ndarray]]


def simulate(request: SimulateRequest, reporter: Reporter) -> None:
    """Write the noisy series, its truth, a mask, the true σ and, of a phantom, its fibres."""
    with WorkflowContext("simulate", request.run, reporter) as context:
        # Open and check the inputs.
        names = ["dwi", "truth", "mask", "sigma"]
        if request.clean_series:
            clean = _own_series(context, request.clean_series, request.tables)
        else:
            clean = _phantom(context, request)
            names += ["peaks", "lesions"] if request.phantom == "textured" else ["peaks"]

        # Plan the outputs.
        tables = {"dwi": clean.table, "truth": clean.table}
        paths = {name: request.outdir / f"{name}.nii.gz" for name in names}
        context.outputs.make_folder(request.outdir)
        for name, path in paths.items():
            context.plan_image(path, table=tables.get(name) is not None)

        # Compute.
        images = clean.load()
        truth = images["truth"]
        level = request.sigma or request.noise_percent / 100 * brightest(truth)
        gain = acquisition.varying_gain(truth.shape[:3]) if request.varying else 1
        images["sigma"] = sigma = np.full(truth.shape[:3], level * gain, np.float32)
        images["mask"] = mask = holds_signal(truth)
        images["dwi"] = acquisition.add_noise(truth, sigma, coils=request.coils, seed=request.seed)

        # Write.
        parameters = clean.parameters | {
            "sigma": level,
            "coils": request.coils,
            "varying": request.varying,
            "seed": request.seed,
        }
        noise = {
            "Estimator": "given",
            "MedianSigma": np.median(sigma[mask] if mask.any() else sigma),
            "Coils": request.coils,
            "CoilsSource": "given",
            "Correlation": [0.0] * 3,
        }
        sidecar = clean.sidecar.after(context.sidecar_step(parameters, noise))
        for name, path in paths.items():
            context.write_image(path, images[name], clean.header, sidecar, table=tables.get(name))


def _check_memory(grid: tuple[int, ...], volumes: int) -> None:
    resources.check_memory(math.prod(grid) * (_BYTES_PER_SAMPLE * volumes + _BYTES_PER_VOXEL))


def _own_series(context: WorkflowContext, path: Path, tables: TableOptions) -> _CleanSeries:
    image = context.open_image(path, "series")
    table, _ = context.read_table(image, tables, required=False) or (None, None)
    if image.echoes > 1:
        raise FileError(path, f"has {image.echoes} echoes. Give a clean series of one echo.")
    _check_memory(image.grid, image.volumes)

    def load() -> dict[str, np.ndarray]:
        if brightest(truth := image.read(context.job)) <= 0:
            raise FileError(path, "holds no signal. Give a clean series.")
        return {"truth": truth}

    return _CleanSeries(image.header, table, context.read_sidecar(image), {"from": path}, load)


def _phantom_header(grid: tuple[int, ...]) -> Header:
    """Centred, with x running to the left so that FSL's frame is that of the voxel axes."""
    affine = np.diag([-_VOXEL_MM, _VOXEL_MM, _VOXEL_MM, 1])
    affine[:3, 3] = affine[:3, :3] @ (1 - np.array(grid)) / 2
    header = nibabel.Nifti1Header()
    header.set_data_shape(grid)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm", "sec")
    return header


def _phantom_table(
    context: WorkflowContext, request: SimulateRequest, affine: np.ndarray
) -> GradientTable:
    """The table that was named, or else one of evenly covered shells."""
    tables = request.tables
    if tables.grad:
        context.add_input(tables.grad, "grad")
        return gradients.read_mrtrix(tables.grad, affine)
    if tables.bval and tables.bvec:
        context.add_input(tables.bval, "bval")
        context.add_input(tables.bvec, "bvec")
        return gradients.read_fsl(tables.bval, tables.bvec)
    scheme = acquisition.shelled_scheme(request.shells, request.directions, request.b0s)
    return GradientTable(scheme.bvals, scheme.bvecs.round(8))


def _phantom(context: WorkflowContext, request: SimulateRequest) -> _CleanSeries:
    name = request.phantom
    grid = request.shape or USUAL_SHAPES[name]
    header = _phantom_header(grid)
    affine = header.get_best_affine()
    table = _phantom_table(context, request, affine)
    scheme = table.scheme(request.tables.b0_threshold, context.job.warn)
    _check_memory(grid, len(scheme))

    def load() -> dict[str, np.ndarray]:
        phantom = make_phantom(name, scheme, grid)
        if not phantom.mask.any():
            raise InputError("the phantom has no signal on this grid and scheme. Change either.")
        peaks = to_mrtrix(phantom.peaks, gradients.fsl_to_scanner(affine))
        lesions = {} if phantom.lesions is None else {"lesions": phantom.lesions}
        return {"truth": phantom.signal, "peaks": peaks, **lesions}

    return _CleanSeries(header, table, Sidecar(), {"phantom": name, "shape": grid}, load)
