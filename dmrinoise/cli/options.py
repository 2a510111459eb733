"""The options that commands share, each declared once.

Most come in groups. A group's decorator adds its options to a command, and hands the command one
frozen dataclass in their place: ``@tables`` gives it ``tables: TableOptions``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dmrinoise.cli.console import Console
from dmrinoise.cli.headings import Decorator, Heading, choice, option
from dmrinoise.cli.values import (
    IMAGE,
    NEW_IMAGE,
    NEW_PAGE,
    File,
    Matrix,
    Number,
    NumberOrImage,
    Pipe,
)

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import TableOptions

CommandFunction = Callable[..., Any]


def together(*decorators: Decorator) -> Decorator:
    """One decorator that applies several, listed in the order of the help."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


files = together(click.argument("input", type=IMAGE), click.argument("output", type=NEW_IMAGE))
report = option(
    Heading.MAIN,
    "--report",
    type=NEW_PAGE,
    help="Write a self-contained HTML page to check the result by eye.",
)


# The gradient table


def tables(command: CommandFunction) -> CommandFunction:
    """Give a command ``tables: TableOptions``."""

    @option(
        Heading.TABLE,
        "--bval",
        type=File("file", "bval", "bvals", ".txt"),
        help="FSL b-values. Default: found beside the input.",
    )
    @option(
        Heading.TABLE,
        "--bvec",
        type=File("file", "bvec", "bvecs", ".txt"),
        help="FSL directions. Default: found beside the input.",
    )
    @option(
        Heading.TABLE,
        "--grad",
        type=File("file", ".b", ".grad", ".txt"),
        help="An MRtrix gradient table, in scanner coordinates, instead of --bval and --bvec.",
    )
    @option(
        Heading.TABLE,
        "--b0-threshold",
        type=Number(0),
        default=50.0,
        show_default=True,
        help="The highest b-value, in s/mm², that counts as a b0.",
    )
    @wraps(command)
    def collect(
        *,
        bval: Path | None,
        bvec: Path | None,
        grad: Path | None,
        b0_threshold: float,
        **others: Any,
    ) -> Any:
        from dmrinoise.workflows.requests import TableOptions

        return command(tables=TableOptions(bval, bvec, grad, b0_threshold), **others)

    return collect


# A series and its noise. A command passes those of these options that it has to ``series``.


def mask(help: str) -> Decorator:
    """``--mask``, whose meaning each command explains."""
    return option(Heading.MAIN, "-m", "--mask", type=IMAGE, help=help)


def estimator(flag: str) -> Decorator:
    """The choice of the noise estimator, under the flag that a command has for it."""
    return choice(
        Heading.NOISE,
        flag,
        "estimator",
        values=("auto", "piesno", "mppca", "median"),
        help="How σ is estimated: piesno from the background, as one value; mppca or median from "
        "the PCA eigenvalues of local patches, as a map. auto is mppca.",
    )


sigma = option(
    Heading.NOISE,
    "--sigma",
    type=NumberOrImage("x|image", *IMAGE.endings, pipe=Pipe.IN),
    help="The noise level σ in the image's units, as a number or a noise map. A map's sidecar "
    "supplies its coil count. Default: estimated.",
)
coils = option(
    Heading.NOISE,
    "--coils",
    type=Number(0, 128, auto=True),
    metavar="auto|N",
    help="Effective receiver channels, fractions allowed: 1 is Rician noise, more is noncentral χ, "
    "0 is real-valued Gaussian data. This is not the number of coil elements. Default: auto.",
)
noise_scan = option(
    Heading.NOISE,
    "--noise-scan",
    type=IMAGE,
    help="Volumes taken without excitation, on the series' grid. σ and the coil count are read "
    "from them, with a warning if the series disagrees.",
)
acquired_matrix = option(
    Heading.NOISE,
    "--acquired-matrix",
    type=Matrix(),
    help="The matrix that was measured within the slices of a zero-filled scan, in the order of "
    "the voxel axes. The stored matrix turns the work on that grid off. Default: read from the "
    "noise and the sidecar.",
)
phase = option(
    Heading.NOISE,
    "--phase",
    type=IMAGE,
    help="The phase image. The series is then rotated to real values, which have no noise floor "
    "(Rician bias).",
)
imaginary = option(
    Heading.NOISE,
    "--imaginary",
    type=IMAGE,
    help="The imaginary part, of which INPUT is the real part. They are used as a magnitude and "
    "its --phase are.",
)


def series(*chosen: Decorator) -> Decorator:
    """Give a command ``series: SeriesOptions``, from the usual options and the ``chosen`` ones.

    Those that the command does not have take their defaults.
    """

    def decorate(command: CommandFunction) -> CommandFunction:
        @together(tables, *chosen, acquired_matrix)
        @wraps(command)
        def collect(
            *,
            tables: TableOptions,
            mask: Path | None = None,
            sigma: float | Path | None = None,
            estimator: str = "auto",
            coils: float | None = None,
            phase: Path | None = None,
            imaginary: Path | None = None,
            noise_scan: Path | None = None,
            acquired_matrix: tuple[int, ...] | None = None,
            **others: Any,
        ) -> Any:
            from dmrinoise.workflows.requests import SeriesOptions

            options = SeriesOptions(
                tables=tables,
                mask=mask,
                sigma=sigma,
                estimator=estimator,
                coils=coils,
                phase=phase,
                imaginary=imaginary,
                noise_scan=noise_scan,
                acquired_matrix=acquired_matrix,
            )
            return command(series=options, **others)

        return collect

    return decorate


# Running


def _set_quiet(ctx: click.Context, param: click.Parameter, quiet: bool) -> None:
    ctx.ensure_object(Console).quiet = quiet


def _set_verbose(ctx: click.Context, param: click.Parameter, verbose: bool) -> None:
    ctx.ensure_object(Console).verbose = verbose


threads = option(
    Heading.RUNNING,
    "--threads",
    type=Number(1, 4096, whole=True),
    help="The number of threads. The result does not depend on it. Default: the CPUs that this job "
    "was given, up to 32.",
)
force = option(Heading.MAIN, "-f", "--force", is_flag=True, help="Replace existing outputs.")
nest_steps = option(
    Heading.RUNNING,
    "--nest-steps",
    is_flag=True,
    help="Write the sidecar's DmrinoiseSteps as {\"Steps\": [...]}, so that MRtrix3's -json_import "
    "accepts the file.",
)
# These two set up the console, and are no part of a request.
messages = together(
    option(
        Heading.RUNNING,
        "-q",
        "--quiet",
        is_flag=True,
        expose_value=False,
        callback=_set_quiet,
        help="Show only warnings and errors.",
    ),
    option(
        Heading.RUNNING,
        "-v",
        "--verbose",
        is_flag=True,
        expose_value=False,
        callback=_set_verbose,
        help="Also show the files and settings used.",
    ),
)


def running(command: CommandFunction) -> CommandFunction:
    """Give a command ``run: RunOptions``, and the options for its messages."""

    @together(threads, force, nest_steps, messages)
    @wraps(command)
    def collect(*, threads: int | None, force: bool, nest_steps: bool, **others: Any) -> Any:
        from dmrinoise.workflows.requests import RunOptions

        return command(
            run=RunOptions(threads=threads, force=force, nest_steps=nest_steps), **others
        )

    return collect
