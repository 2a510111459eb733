"""``dmrinoise simulate``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console
from dmrinoise.cli.headings import Heading, choice, option
from dmrinoise.cli.values import FOLDER, IMAGE, POSITIVE, Number

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import RunOptions, SimulateRequest, TableOptions

_COUNT = Number(1, 2000, whole=True)
_GENERATED_TABLE = ("--shells", "--directions", "--b0s")
# Flags on the left cannot be given together with those on the right.
_EXCLUSIVE = [
    (("--from",), ("--phantom", "--shape", *_GENERATED_TABLE)),
    (("--bval", "--bvec", "--grad"), _GENERATED_TABLE),
    (("--grad",), ("--bval", "--bvec")),
    (("--sigma",), ("--noise",)),
]


def _b_values(ctx: click.Context, param: click.Parameter, text: str) -> tuple[float, ...]:
    return tuple(Number(100, 100_000).convert(part, param, ctx) for part in text.split(","))


def _refuse_conflicts(ctx: click.Context) -> None:
    """By what was typed, since the request cannot tell a default from the same value typed."""
    typed = {
        param.opts[-1]
        for param in ctx.command.params
        if ctx.get_parameter_source(param.name or "") == click.core.ParameterSource.COMMANDLINE
    }
    for sides in _EXCLUSIVE:
        first, second = ([flag for flag in side if flag in typed] for side in sides)
        if first and second:
            ctx.fail(f"Give either {first[0]} or {second[0]}.")
    if "--from" not in typed and ("--bval" in typed) != ("--bvec" in typed):
        ctx.fail("Give --bval and --bvec together.")


def _run(request: SimulateRequest, console: Console) -> None:
    from dmrinoise.workflows.simulate import simulate

    simulate(request, console)


@click.command(
    "simulate",
    cls=Command,
    run=_run,
    examples=[
        ("A phantom with Rician noise:", "dmrinoise simulate sim"),
        ("One on which to compare denoisers:", "dmrinoise simulate sim --phantom textured"),
        (
            "Your own protocol, on 8 channels:",
            "dmrinoise simulate sim --bval dwi.bval --bvec dwi.bvec --coils 8 --varying",
        ),
        ("Add noise to a clean series:", "dmrinoise simulate sim --from mean.nii.gz --sigma 20"),
    ],
    references=[references.CHEN_2016, references.CHEN_2019, references.SU_2014],
)
@click.argument("outdir", type=FOLDER)
@choice(
    Heading.MAIN,
    "--phantom",
    values=("bundles", "textured", "spiral", "sinusoid"),
    help="bundles: curved, crossing and kissing fibres among grey matter and free water. "
    "textured: the same with texture, thin tracts and faint lesions, so that smoothing has a cost. "
    "spiral: after Chen 2016. sinusoid: single tensors, after Su 2014.",
)
@option(
    Heading.MAIN,
    "--shape",
    type=_COUNT,
    nargs=3,
    metavar="X Y Z",
    help="The grid, in 2 mm voxels. Default: 56 56 24; for spiral 128 128 1, for sinusoid 64 64 1.",
)
@option(
    Heading.MAIN,
    "--from",
    "clean_series",
    type=IMAGE,
    help="Add noise to this series instead of a phantom.",
)
@option(
    Heading.TABLE,
    "--shells",
    default="1000,2000",
    show_default=True,
    callback=_b_values,
    metavar="B,B,...",
    help="The b-values, in s/mm². For any other scheme, give its table.",
)
@option(
    Heading.TABLE,
    "--directions",
    type=_COUNT,
    default=30,
    show_default=True,
    help="The directions on each shell.",
)
@option(
    Heading.TABLE,
    "--b0s",
    type=Number(0, 2000, whole=True),
    default=3,
    show_default=True,
    help="The number of b0 volumes.",
)
@options.tables
@option(
    Heading.MAIN,
    "--noise",
    "noise_percent",
    type=Number(0, 1000, above=True),
    default=3.0,
    show_default=True,
    metavar="PERCENT",
    help="σ as a percentage of the brightest clean value.",
)
@option(Heading.NOISE, "--sigma", type=POSITIVE, help="σ in the image's units, instead of --noise.")
@option(
    Heading.NOISE,
    "--coils",
    type=Number(0, 128),
    default=1.0,
    show_default=True,
    metavar="N",
    help="Receiver channels: 0 gives Gaussian noise, 1 Rician, more noncentral χ.",
)
@option(
    Heading.NOISE,
    "--varying",
    is_flag=True,
    help="Let the noise rise from 0.7σ to 1.4σ at the centre.",
)
@option(
    Heading.NOISE,
    "--seed",
    type=Number(0, whole=True),
    default=0,
    show_default=True,
    help="The same seed gives the same noise.",
)
@options.running
def command(
    *,
    outdir: Path,
    clean_series: Path | None,
    phantom: str,
    shape: tuple[int, int, int] | None,
    shells: tuple[float, ...],
    directions: int,
    b0s: int,
    tables: TableOptions,
    noise_percent: float,
    sigma: float | None,
    coils: float,
    varying: bool,
    seed: int,
    run: RunOptions,
) -> SimulateRequest:
    """Make a noisy series whose truth is known.

    OUTDIR gets dwi.nii.gz with dwi.bval and dwi.bvec, the clean truth.nii.gz, mask.nii.gz, the
    true sigma.nii.gz, and a phantom's fibres as peaks.nii.gz in MRtrix's layout. The textured
    phantom adds lesions.nii.gz.
    """
    from dmrinoise.workflows.requests import SimulateRequest

    _refuse_conflicts(click.get_current_context())
    return SimulateRequest(
        outdir=outdir,
        clean_series=clean_series,
        phantom=phantom,
        shape=shape,
        shells=shells,
        directions=directions,
        b0s=b0s,
        tables=tables,
        noise_percent=noise_percent,
        sigma=sigma,
        coils=coils,
        varying=varying,
        seed=seed,
        run=run,
    )
