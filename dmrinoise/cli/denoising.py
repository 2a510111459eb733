"""What the denoising commands share: their options, and the call of their workflow."""

from __future__ import annotations

from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmrinoise.cli import options
from dmrinoise.cli.console import Console
from dmrinoise.cli.headings import Heading, option
from dmrinoise.cli.values import NEW_IMAGE, Number

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import (
        DenoiseRequest,
        RunOptions,
        SeriesOptions,
    )

detail_option = option(
    Heading.MAIN,
    "--detail",
    type=Number(0, 1),
    help="From 0 to 1. At 1, what stands out locally is taken back from the data, which keeps "
    "more of faint lesions and thin tracts. At 0 more noise goes and faint detail is smoothed, "
    "which suits a very noisy scan. Default: 1.",
)


def denoising_options(command: options.CommandFunction) -> options.CommandFunction:
    """Give a command ``denoising: DenoisingOptions``."""

    @options.series(
        options.mask("Denoise only these voxels; the others keep their values."),
        options.sigma,
        options.estimator("--noise-method"),
        options.coils,
        options.noise_scan,
        options.phase,
        options.imaginary,
    )
    @option(
        Heading.NOISE,
        "--complex",
        is_flag=True,
        help="Write complex values, for Gibbs removal on complex data: the result, turned back by "
        "the phase that was removed. Needs --phase, --imaginary or a complex INPUT.",
    )
    @option(
        Heading.MAIN,
        "--sigma-out",
        type=NEW_IMAGE,
        help="Also write the noise map (σ) that was used.",
    )
    @options.report
    @option(Heading.MAIN, "--keep-b0", is_flag=True, help="Pass the b0 volumes through unchanged.")
    @options.running
    @wraps(command)
    def collect(
        *,
        series: SeriesOptions,
        keep_b0: bool,
        complex: bool,
        sigma_out: Path | None,
        report: Path | None,
        run: RunOptions,
        **others: Any,
    ) -> Any:
        from dmrinoise.workflows.requests import DenoisingOptions

        denoising = DenoisingOptions(
            series=series,
            keep_b0=keep_b0,
            complex=complex,
            sigma_out=sigma_out,
            report=report,
            run=run,
        )
        return command(denoising=denoising, **others)

    return collect


def run_denoising(request: DenoiseRequest, console: Console) -> None:
    """The ``run`` of every command that turns one series into another."""
    from dmrinoise.workflows.denoise import denoise

    denoise(request, console)
