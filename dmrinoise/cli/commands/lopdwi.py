"""``dmrinoise lopdwi``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.denoising import denoising_options, run_denoising
from dmrinoise.cli.headings import Heading, option
from dmrinoise.cli.values import Number

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import DenoiseRequest, DenoisingOptions


@click.command(
    "lopdwi",
    cls=Command,
    run=run_denoising,
    examples=[
        ("Denoise without mixing voxels:", "dmrinoise lopdwi dwi.nii.gz out.nii.gz"),
        (
            "Run the paper, on its spiral of 82 directions:",
            "dmrinoise lopdwi spiral.nii.gz out.nii.gz --cutoff 11",
        ),
    ],
    references=[references.SEPEHRBAND_2015, references.KOAY_BASSER_2006],
)
@options.files
@option(
    Heading.METHOD,
    "--cutoff",
    type=Number(0, whole=True, auto=True),
    help="The highest frequency to keep, in cycles along the path; lower smooths more. A number "
    "gives the paper's filter. Default: auto, which chooses for each voxel.",
)
@denoising_options
def command(
    *, input: Path, output: Path, denoising: DenoisingOptions, cutoff: int | None
) -> DenoiseRequest:
    """Denoise each voxel on its own, along its directions.

    Each shell is low-pass filtered along a path over the sphere: the order of acquisition if
    that is a spiral, else closed tours through the directions. The noise level is estimated from
    the data, and the noise floor (Rician bias) is removed. No voxels are mixed, so edges stay as
    sharp as they were, but xqnlm removes much more noise. It needs well over six directions on a
    shell.
    """
    from dmrinoise.methods.lopdwi import LopDwi
    from dmrinoise.workflows.requests import DenoiseRequest

    method = LopDwi(cutoff=cutoff)
    return DenoiseRequest("lopdwi", method, input, output, denoising)
