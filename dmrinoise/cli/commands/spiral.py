"""``dmrinoise spiral``."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmrinoise import references
from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console
from dmrinoise.cli.headings import Heading, option
from dmrinoise.cli.values import Number

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import SpiralRequest


def _prefix(ctx: click.Context, param: click.Parameter, text: str) -> Path:
    if not ctx.resilient_parsing and (
        text.endswith(("/", os.sep)) or Path(text).name in ("", "..")
    ):
        raise click.BadParameter("it has no file name. Give one, as in tables/spiral.")
    return Path(text or "")


def _run(request: SpiralRequest, console: Console) -> None:
    from dmrinoise.workflows.spiral import write_spiral

    write_spiral(request, console)


@click.command(
    "spiral",
    cls=Command,
    run=_run,
    examples=[
        ("Write the paper's table, spiral.bval and spiral.bvec:", "dmrinoise spiral 82 spiral"),
        ("For a shorter scan:", "dmrinoise spiral 48 short --bvalue 1000 --b0s 5"),
    ],
    references=[references.SEPEHRBAND_2015, references.KOAY_2011_SPIRAL],
)
@click.argument("n", type=Number(6, 2000, whole=True))
@click.argument("prefix", type=click.Path(), callback=_prefix)
@option(
    Heading.METHOD,
    "--even/--uneven",
    default=True,
    help="even, the default, covers the sphere uniformly (Koay). uneven takes equal steps of both "
    "angles, and so crowds the pole.",
)
@option(
    Heading.MAIN,
    "--bvalue",
    type=Number(50, 100_000, above=True),
    default=3000.0,
    show_default=True,
    help="The b-value, in s/mm².",
)
@option(
    Heading.MAIN,
    "--b0s",
    type=Number(0, 2000, whole=True),
    default=3,
    show_default=True,
    help="b0 volumes, spread through the table from its start.",
)
@options.force
@options.messages
def command(
    *, n: int, prefix: Path, even: bool, bvalue: float, b0s: int, force: bool
) -> SpiralRequest:
    """Write a spiral gradient table for lopdwi.

    PREFIX.bval and PREFIX.bvec get N directions that wind from the pole to the equator of one
    hemisphere. Acquire them in that order.
    """
    from dmrinoise.workflows.requests import RunOptions, SpiralRequest

    return SpiralRequest(
        directions=n, prefix=prefix, even=even, bvalue=bvalue, b0s=b0s, run=RunOptions(force=force)
    )
