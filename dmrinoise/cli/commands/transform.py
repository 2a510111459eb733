"""``dmrinoise transform``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.denoising import denoising_options, run_denoising

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import DenoiseRequest, DenoisingOptions


@click.command(
    "transform",
    cls=Command,
    run=run_denoising,
    examples=[
        ("Remove the noise floor:", "dmrinoise transform dwi.nii.gz gaussian.nii.gz"),
        (
            "With a known σ and coil count:",
            "dmrinoise transform dwi.nii.gz gaussian.nii.gz --sigma 25 --coils 4",
        ),
    ],
    references=[references.KOAY_2009_TRANSFORM, references.KOAY_BASSER_2006],
)
@options.files
@denoising_options
def command(*, input: Path, output: Path, denoising: DenoisingOptions) -> DenoiseRequest:
    """Remove the noise floor (Rician bias).

    In magnitude images, noise makes faint signal too bright on average. Koay's transform gives
    values whose noise is Gaussian about the true signal, for a fit or a filter that assumes so.
    Nothing is smoothed, and the result has negative values. The denoising commands do this step
    themselves.
    """
    from dmrinoise.methods.transform import Transform
    from dmrinoise.workflows.requests import DenoiseRequest

    return DenoiseRequest("transform", Transform(), input, output, denoising)
