"""``dmrinoise xqnlm``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.denoising import (
    denoising_options,
    detail_option,
    error_bar_options,
    run_denoising,
)
from dmrinoise.cli.headings import Heading, choice, option
from dmrinoise.cli.values import POSITIVE, Number

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import DenoiseRequest, DenoisingOptions


@click.command(
    "xqnlm",
    cls=Command,
    run=run_denoising,
    examples=[
        ("Denoise a raw scan:", "dmrinoise xqnlm dwi.nii.gz out.nii.gz"),
        (
            "Keep the σ map, and write a page to check by eye:",
            "dmrinoise xqnlm dwi.nii.gz out.nii.gz --sigma-out sigma.nii.gz --report out.html",
        ),
        ("For error bars on any map:", "dmrinoise xqnlm dwi.nii.gz out.nii.gz --replicates 20"),
        ("Run the 2019 paper:", "dmrinoise xqnlm dwi.nii.gz out.nii.gz --variant chen2019"),
    ],
    references=[
        references.CHEN_2019,
        references.CHEN_2016,
        references.DABOV_2007,
        references.KOAY_2009_TRANSFORM,
    ],
)
@options.files
@detail_option
@choice(
    Heading.METHOD,
    "--variant",
    values=("guided", "chen2019", "chen2016"),
    help="guided is local PCA and Wiener filters; the others are the published methods of "
    "non-local means.",
)
@option(
    Heading.METHOD,
    "--search-radius",
    type=Number(0, whole=True),
    help="How far to look for matches, in voxels. Default: the variant's.",
)
@option(
    Heading.METHOD,
    "--beta",
    type=POSITIVE,
    help="β of the bandwidth h² = 2βσ²|M|, within which patches match; more smooths more. "
    "Default: 0.1.",
)
@option(
    Heading.METHOD,
    "--sigma-b",
    type=POSITIVE,
    default=5.0,
    show_default=True,
    help="How fast a match's weight falls between shells, in units of √b.",
)
@option(
    Heading.METHOD,
    "--patch-angle",
    type=Number(0, 90, above=True),
    help="The radius of a patch in q-space, in degrees. Default: from the scheme.",
)
@option(
    Heading.METHOD,
    "--search-angle",
    type=Number(0, 90, above=True),
    help="How far to look for matches in q-space, in degrees. Default: from the scheme.",
)
@option(
    Heading.METHOD,
    "--order",
    type=Number(0, whole=True),
    default=4,
    show_default=True,
    help="The highest order of the moments (PCET) that describe a patch.",
)
@option(
    Heading.METHOD,
    "--h-projection",
    type=POSITIVE,
    help="The bandwidth for projecting samples that lie on no shell, in units of √b. "
    "Default: from the scheme.",
)
@error_bar_options
@denoising_options
def command(
    *,
    input: Path,
    output: Path,
    denoising: DenoisingOptions,
    detail: float | None,
    variant: str,
    search_radius: int | None,
    beta: float | None,
    sigma_b: float,
    patch_angle: float | None,
    search_angle: float | None,
    order: int,
    h_projection: float | None,
) -> DenoiseRequest:
    """Denoise by local PCA and Wiener filters in x-q space. Start here.

    Local PCA gives a first estimate, which steers the Wiener filters. Patches that lie near each
    other (x), and have like signals over the directions and shells (q), are filtered as a group.
    The variants chen2019 and chen2016 are non-local means instead.

    The noise level is estimated from the data, and the noise floor (Rician bias) is removed. Run
    it on the raw scan, before any other processing. OUTPUT gets gradient tables and a JSON sidecar
    beside it.
    """
    from dmrinoise.methods.xqnlm import XqNlm
    from dmrinoise.workflows.requests import DenoiseRequest

    method = XqNlm(
        variant=variant,
        search_radius=search_radius,
        beta=beta,
        sigma_b=sigma_b,
        patch_angle=patch_angle,
        search_angle=search_angle,
        order=order,
        h_projection=h_projection,
        detail=detail,
    )
    return DenoiseRequest("xqnlm", method, input, output, denoising)
