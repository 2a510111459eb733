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

# Their spread is then good to 5%. More would only fill the disk, as after a slip of the finger.
MOST_REPLICATES = 200

detail_option = option(
    Heading.MAIN,
    "--detail",
    type=Number(0, 1),
    help="From 0 to 1. At 1, what stands out locally is taken back from the data, which keeps "
    "more of faint lesions and thin tracts. At 0 more noise goes and faint detail is smoothed, "
    "which suits a very noisy scan. Default: 1.",
)

error_bar_options = options.together(
    option(
        Heading.OUTPUTS,
        "--replicates",
        type=Number(1, MOST_REPLICATES, whole=True),
        help="Also write N series that scatter around the result as it would from scan to scan: "
        "for out.nii.gz, out.replicates/01.nii.gz and so on. Run your fit on each; the spread is "
        f"its standard error. 20 is a good number, and {MOST_REPLICATES} the most. Each takes "
        "about two thirds of the run's time.",
    ),
    option(
        Heading.OUTPUTS,
        "--noise-left",
        type=NEW_IMAGE,
        metavar="MAP",
        help="Also write the standard deviation of the noise that is left in each voxel, over all "
        "volumes. Without --replicates it takes as long as four of them.",
    ),
)


def denoising_options(command: options.CommandFunction) -> options.CommandFunction:
    """Give a command ``denoising: DenoisingOptions``, with any ``error_bar_options`` above it."""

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
        replicates: int | None = None,
        noise_left: Path | None = None,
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
            replicates=replicates or 0,
            noise_left=noise_left,
        )
        return command(denoising=denoising, **others)

    return collect


def run_denoising(request: DenoiseRequest, console: Console) -> None:
    """The ``run`` of every command that turns one series into another."""
    from dmrinoise.workflows.denoise import denoise

    denoise(request, console)
