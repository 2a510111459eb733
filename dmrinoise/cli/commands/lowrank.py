"""``dmrinoise lowrank``."""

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

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import DenoiseRequest, DenoisingOptions


@click.command(
    "lowrank",
    cls=Command,
    run=run_denoising,
    examples=[("Denoise a raw scan:", "dmrinoise lowrank dwi.nii.gz out.nii.gz")],
    references=[references.GAVISH_DONOHO_2017, references.KOAY_2009_TRANSFORM],
)
@options.files
@detail_option
@error_bar_options
@denoising_options
def command(
    *, input: Path, output: Path, detail: float | None, denoising: DenoisingOptions
) -> DenoiseRequest:
    """Denoise by local PCA and a Wiener filter.

    This is xqnlm without its groups of patches. It is faster, a little less accurate, and needs no
    gradient table. The noise floor (Rician bias) is removed.
    """
    from dmrinoise.methods.lowrank import LowRank
    from dmrinoise.workflows.requests import DenoiseRequest

    method = LowRank() if detail is None else LowRank(detail)
    return DenoiseRequest("lowrank", method, input, output, denoising)
