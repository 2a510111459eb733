"""``dmrinoise estimate-noise``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import EstimateNoiseRequest, RunOptions, SeriesOptions


def _run(request: EstimateNoiseRequest, console: Console) -> None:
    from dmrinoise.workflows.estimate_noise import estimate_noise

    median_sigma = estimate_noise(request, console)
    click.echo(f"{median_sigma:.6g}")


@click.command(
    "estimate-noise",
    cls=Command,
    run=_run,
    examples=[
        ("Map the noise:", "dmrinoise estimate-noise dwi.nii.gz sigma.nii.gz"),
        ("Without MP-PCA:", "dmrinoise estimate-noise dwi.nii.gz sigma.nii.gz --method median"),
    ],
    references=[
        references.KOAY_2009_PIESNO,
        references.VERAART_2016,
        references.GAVISH_DONOHO_2014,
        references.KOAY_BASSER_2006,
    ],
)
@options.files
@options.series(
    options.mask("Take the median over these voxels. The map still covers the whole image."),
    options.estimator("--method"),
    options.coils,
    options.noise_scan,
    options.phase,
    options.imaginary,
)
@options.running
def command(
    *, input: Path, output: Path, series: SeriesOptions, run: RunOptions
) -> EstimateNoiseRequest:
    """Map the noise level σ.

    σ is the standard deviation of the Gaussian noise in the real or the imaginary part of the
    signal, in the image's units. Its median is printed on stdout. The map's sidecar holds the coil
    count and the noise's correlation between neighbouring voxels. Give the map to another command
    with --sigma.
    """
    from dmrinoise.workflows.requests import EstimateNoiseRequest

    return EstimateNoiseRequest(input, output, series, run)
