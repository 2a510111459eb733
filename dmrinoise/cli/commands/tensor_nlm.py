"""``dmrinoise tensor-nlm``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console
from dmrinoise.cli.denoising import denoising_options
from dmrinoise.cli.headings import Heading, choice, option
from dmrinoise.cli.values import NEW_IMAGE, TENSOR_FORMAT, Number

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import DenoisingOptions, TensorRequest


def _run(request: TensorRequest, console: Console) -> None:
    from dmrinoise.workflows.tensors import denoise_tensors

    denoise_tensors(request, console)


@click.command(
    "tensor-nlm",
    cls=Command,
    run=_run,
    examples=[
        ("Fit, denoise and map tensors:", "dmrinoise tensor-nlm dwi.nii.gz tensor.nii.gz --maps"),
        (
            "Denoise a tensor image from MRtrix3:",
            "dmrinoise tensor-nlm dt.nii.gz out.nii.gz --tensor-format mrtrix",
        ),
    ],
    references=[references.SU_2014],
)
@options.files
@choice(
    Heading.METHOD,
    "--metric",
    values=("log-euclidean", "riemannian", "euclidean"),
    help="The distance between tensors that sets their weights.",
)
@option(
    Heading.METHOD,
    "--h",
    type=Number(0, above=True, auto=True),
    help="The distance at which a weight falls to 1/e; more smooths more. It has no unit, or is "
    "in µm²/ms for euclidean. Default: auto, which follows each tensor's uncertainty.",
)
@choice(
    Heading.METHOD,
    "--window",
    values=("3x3x3", "5x5x5", "5x5"),
    help="The voxels that are averaged. 5x5, within the slice, is the paper's.",
)
@choice(
    Heading.METHOD,
    "--fit",
    values=("weighted", "ordinary"),
    help="The least-squares fit of tensors to a series. weighted is more accurate; ordinary is "
    "the paper's.",
)
@option(
    Heading.MAIN,
    "--tensor-format",
    type=TENSOR_FORMAT,
    help="The convention of the output, and of a tensor input that does not show its own. "
    "Default: the input's, or for a series fsl in NIfTI and mrtrix in a .mif.",
)
@option(
    Heading.MAIN,
    "--maps",
    is_flag=True,
    help="Also write <stem>_FA, _MD, _AD, _RD, _V1 and _colorFA beside the output.",
)
@option(
    Heading.OUTPUTS,
    "--dwi-out",
    type=NEW_IMAGE,
    help="Also write the series that the denoised tensors predict. It holds no crossing fibres.",
)
@denoising_options
def command(
    *,
    input: Path,
    output: Path,
    denoising: DenoisingOptions,
    metric: str,
    h: float | None,
    window: str,
    fit: str,
    tensor_format: str | None,
    maps: bool,
    dwi_out: Path | None,
) -> TensorRequest:
    """Denoise diffusion tensors by non-local means.

    INPUT is a series, to which tensors are fitted by least squares, or a tensor image. Each
    tensor becomes the log-Euclidean mean of the similar ones around it. OUTPUT is a tensor image,
    positive definite wherever there are data.
    """
    from dmrinoise.methods.tensor_nlm import TensorNlm
    from dmrinoise.workflows.requests import TensorOptions, TensorRequest

    method = TensorNlm(metric=metric, h=h, window=window, fit=fit)
    tensors = TensorOptions(tensor_format=tensor_format, maps=maps, dwi_out=dwi_out)
    return TensorRequest(method, input, output, denoising, tensors)
