"""``dmrinoise gtv``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.denoising import denoising_options, run_denoising
from dmrinoise.cli.headings import Heading, choice, option
from dmrinoise.cli.values import POSITIVE, Number

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import DenoiseRequest, DenoisingOptions


@click.command(
    "gtv",
    cls=Command,
    run=run_denoising,
    examples=[
        ("Denoise a raw scan:", "dmrinoise gtv dwi.nii.gz out.nii.gz"),
        ("Use the paper's edge weights:", "dmrinoise gtv dwi.nii.gz out.nii.gz --variant wu2021"),
    ],
    references=[references.WU_2021, references.KOAY_2009_TRANSFORM],
)
@options.files
@choice(
    Heading.METHOD,
    "--variant",
    values=("guided", "wu2021"),
    help="guided also weights each edge by a first, low-rank (PCA) estimate; wu2021 has the "
    "paper's edge weights alone. Both use our graph and our λ: the paper defines no neighbourhood, "
    "and gives λ in raw intensities.",
)
@option(
    Heading.METHOD,
    "--lambda",
    "strength",
    type=POSITIVE,
    help="The weight of the total variation, in units of σ; more smooths more. "
    "Default: the variant's.",
)
@option(
    Heading.METHOD,
    "--sigma-x",
    type=POSITIVE,
    help="σx: how fast an edge's weight falls with distance, in voxels. Default: the variant's.",
)
@option(
    Heading.METHOD,
    "--sigma-q",
    type=POSITIVE,
    help="σq: how fast it falls with the sine of the angle between directions. "
    "Default: the variant's.",
)
@option(
    Heading.METHOD,
    "--sigma-b",
    type=POSITIVE,
    help="σb: how fast it falls between shells, in units of √b. Default: the variant's.",
)
@option(
    Heading.METHOD,
    "--iterations",
    type=Number(1, whole=True),
    default=200,
    show_default=True,
    help="The most iterations of the solver.",
)
@option(
    Heading.METHOD,
    "--tolerance",
    type=POSITIVE,
    default=1e-3,
    show_default=True,
    help="Stop when an iteration's relative change is below this.",
)
@denoising_options
def command(
    *,
    input: Path,
    output: Path,
    denoising: DenoisingOptions,
    variant: str,
    strength: float | None,
    sigma_x: float | None,
    sigma_q: float | None,
    sigma_b: float | None,
    iterations: int,
    tolerance: float,
) -> DenoiseRequest:
    """Denoise by total variation on a graph in x-q space.

    The graph joins each measurement to its neighbours in space (x), and in direction and b-value
    (q). The noise level is estimated from the data, and the noise floor (Rician bias) is removed.
    """
    from dmrinoise.methods.gtv import Gtv
    from dmrinoise.workflows.requests import DenoiseRequest

    method = Gtv(
        variant=variant,
        strength=strength,
        sigma_x=sigma_x,
        sigma_q=sigma_q,
        sigma_b=sigma_b,
        iterations=iterations,
        tolerance=tolerance,
    )
    return DenoiseRequest("gtv", method, input, output, denoising)
