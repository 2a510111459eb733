"""``dmrinoise sensitivity``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console
from dmrinoise.cli.headings import Heading, option
from dmrinoise.cli.values import IMAGE

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import SensitivityRequest, SeriesOptions


def _run(request: SensitivityRequest, console: Console) -> None:
    from dmrinoise.evaluation.sensitivity import table_rows
    from dmrinoise.io.sidecar import to_json
    from dmrinoise.workflows.sensitivity import measure_sensitivity

    figures = measure_sensitivity(request, console)
    if request.as_json:
        click.echo(to_json(figures), nl=False)
        return
    rows = table_rows(figures["Steps"])
    width = max(len(label) for label, *_ in rows)
    for label, *cells in rows:
        click.echo(label.ljust(width) + "".join(f"{cell:>11}" for cell in cells))
    click.echo(f"\n{figures['Sentence']}")


@click.command(
    "sensitivity",
    cls=Command,
    run=_run,
    examples=[
        ("Would a noisier subject get another FA?", "dmrinoise sensitivity dwi.nii.gz"),
        ("With a plot:", "dmrinoise sensitivity dwi.nii.gz --report sensitivity.html"),
    ],
)
@click.argument("input", type=IMAGE)
@option(Heading.MAIN, "--json", "as_json", is_flag=True, help="Print the figures as JSON.")
@options.report
@options.series(
    options.mask("Look for white and grey matter only here. Default: the foreground."),
    options.coils,
)
@options.threads
@options.force
@options.messages
def command(
    *,
    input: Path,
    as_json: bool,
    report: Path | None,
    series: SeriesOptions,
    threads: int | None,
    force: bool,
) -> SensitivityRequest:
    """Show how far a scan's maps move as its SNR falls.

    Noise of the scan's own kind is added to a slab in steps, down to half the SNR, and each step is
    denoised with xqnlm. FA, MD and, with several shells, the mean kurtosis are followed in white
    and grey matter, raw and denoised. It ends in a sentence for a paper. Give a raw scan.
    """
    from dmrinoise.workflows.requests import RunOptions, SensitivityRequest

    return SensitivityRequest(input, series, report, as_json, RunOptions(threads, force))
