"""``dmrinoise evaluate``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console
from dmrinoise.cli.headings import Heading, choice, option
from dmrinoise.cli.values import IMAGE, NEW_IMAGE, TENSOR_FORMAT, Number

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import EvaluateRequest, RunOptions, SeriesOptions


def _check_usage(request: EvaluateRequest) -> None:
    if not (request.truth or request.original):
        raise click.UsageError(
            "Give the scan before denoising with --original, or a clean one with --truth."
        )
    for flag, value, needed_flag, needed_value in (
        ("--repeat", request.repeat, "--original", request.original),
        ("--sigma", request.series.sigma, "--original", request.original),
        ("--coils", request.series.coils, "--original", request.original),
        ("--true-peaks", request.true_peaks, "--truth", request.truth),
        ("--rmse-out", request.rmse_out, "--truth", request.truth),
    ):
        if value is not None and needed_value is None:
            raise click.UsageError(f"{flag} needs {needed_flag}.")
    if len(request.results) > 1 and (request.rmse_out or request.peaks_out):
        raise click.UsageError("--rmse-out and --peaks-out write one file. Give one result.")


def _run(request: EvaluateRequest, console: Console) -> None:
    from dmrinoise.cli.figures import print_figures
    from dmrinoise.io.sidecar import to_json
    from dmrinoise.workflows.evaluate import evaluate

    figures = evaluate(request, console)
    if request.as_json:
        click.echo(to_json(figures), nl=False)
    else:
        print_figures(figures)


@click.command(
    "evaluate",
    cls=Command,
    run=_run,
    examples=[
        ("Did denoising help, or blur?", "dmrinoise evaluate out.nii.gz --original dwi.nii.gz"),
        (
            "Which of two tools comes closer to a second scan of the same head?",
            "dmrinoise evaluate a.nii.gz b.nii.gz --original run1.nii.gz --repeat run2.nii.gz",
        ),
        (
            "Two tools against a known truth, with pictures:",
            "dmrinoise evaluate a.nii.gz b.nii.gz --truth sim/truth.nii.gz --report r.html",
        ),
    ],
    references=[references.CHEN_2019, references.SEPEHRBAND_2015, references.SU_2014],
)
@click.argument("results", type=IMAGE, nargs=-1, required=True, metavar="RESULT...")
@option(Heading.MAIN, "--original", type=IMAGE, help="The series before denoising.")
@option(
    Heading.MAIN,
    "--repeat",
    type=IMAGE,
    help="A second raw scan with the same table, against which the results are ranked.",
)
@option(Heading.MAIN, "--truth", type=IMAGE, help="The clean series or tensor image.")
@options.series(
    options.mask(
        "Judge only these voxels. Default: the truth's non-zero ones; the original's foreground."
    ),
    options.sigma,
    options.coils,
    options.noise_scan,
)
@option(
    Heading.MAIN, "--json", "as_json", is_flag=True, help="Print a list with one object per result."
)
@options.report
@option(
    Heading.MODELS,
    "--true-peaks",
    type=IMAGE,
    help="The true fibres, in MRtrix's layout. Default: the peaks found in the truth.",
)
@option(Heading.OUTPUTS, "--rmse-out", type=NEW_IMAGE, help="Write each voxel's RMSE.")
@option(
    Heading.OUTPUTS,
    "--peaks-out",
    type=NEW_IMAGE,
    help="Write the result's fibres in MRtrix's layout.",
)
@choice(Heading.MODELS, "--peaks-model", values=("csd", "qball"), help="The model for --peaks-out.")
@option(
    Heading.MODELS,
    "--peak-threshold",
    type=Number(0, 1),
    default=0.5,
    show_default=True,
    help="Count a fibre peak only if it reaches this share of its voxel's largest.",
)
@option(
    Heading.MODELS,
    "--tensor-format",
    type=TENSOR_FORMAT,
    help="The layout of tensor images that do not state their own.",
)
@options.running
def command(
    *,
    results: tuple[Path, ...],
    original: Path | None,
    repeat: Path | None,
    truth: Path | None,
    series: SeriesOptions,
    true_peaks: Path | None,
    tensor_format: str | None,
    rmse_out: Path | None,
    peaks_out: Path | None,
    peaks_model: str,
    peak_threshold: float,
    report: Path | None,
    as_json: bool,
    run: RunOptions,
) -> EvaluateRequest:
    """Judge denoised images, from any tool, side by side.

    With --original: the SNR, what was removed, and whether fine detail and slice drop-outs were
    kept, each with a verdict. Add --repeat for the gain in dB on real noise. With --truth: the
    errors of the signal, of tensors and of fibres. All may be given together. A failed verdict is
    a finding and not an error, so the exit status is still 0.
    """
    from dmrinoise.workflows.requests import EvaluateRequest

    request = EvaluateRequest(
        results=results,
        original=original,
        repeat=repeat,
        truth=truth,
        series=series,
        true_peaks=true_peaks,
        tensor_format=tensor_format,
        rmse_out=rmse_out,
        peaks_out=peaks_out,
        peaks_model=peaks_model,
        peak_threshold=peak_threshold,
        report=report,
        as_json=as_json,
        run=run,
    )
    _check_usage(request)
    return request
