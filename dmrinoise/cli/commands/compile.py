"""``dmrinoise compile``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console
from dmrinoise.cli.headings import Heading, option
from dmrinoise.compute.compiling.levels import X86_64_LEVELS

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import CompileRequest


def _run(request: CompileRequest, console: Console) -> None:
    from dmrinoise.workflows.compiling import fill_cache

    for folder in fill_cache(request, console):
        click.echo(folder)


@click.command(
    "compile",
    cls=Command,
    run=_run,
    examples=[
        ("For a container, or a cluster of unlike nodes:", "dmrinoise compile --level all"),
        ("For this processor alone:", "dmrinoise compile"),
    ],
)
@option(
    Heading.MAIN,
    "--level",
    "levels",
    type=click.Choice((*X86_64_LEVELS, "all")),
    multiple=True,
    help="The level of the instruction set to compile for; may be repeated. v3 has AVX2, and v4 "
    "AVX-512. Default: the one that this processor uses.",
)
@options.threads
@options.messages
def command(*, levels: tuple[str, ...], threads: int | None) -> CompileRequest:
    """Compile the inner loops now, so that no later run has to.

    They are kept in $NUMBA_CACHE_DIR, or else with the package, or else in ~/.cache/dmrinoise. The
    folder is printed. Later runs only read it, on any processor of the same level. A folder
    that other users can write is passed over, since kernels are code.
    """
    from dmrinoise.workflows.requests import CompileRequest

    return CompileRequest(levels=levels, threads=threads)
