"""``dmrinoise batch``."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dmrinoise.cli import options
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console
from dmrinoise.cli.denoising import MOST_REPLICATES
from dmrinoise.cli.group import SECTIONS, program
from dmrinoise.cli.headings import Heading, choice, option
from dmrinoise.cli.values import FOLDER, Number
from dmrinoise.io.text import printable

if TYPE_CHECKING:
    from dmrinoise.workflows.batch.shards import Shard
    from dmrinoise.workflows.requests import (
        BatchMethod,
        BatchRequest,
        DenoiseRequest,
        TensorRequest,
    )

_LEVELS = ("participant", "group")


class _Batch(Command):
    """Keeps what follows ``--`` for the method, and takes a level and labels as BIDS Apps do."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        ctx.allow_extra_args = True
        words = list(super().parse_args(ctx, args[:end]))
        level = next((word for word in words if word in _LEVELS), None)
        if level:
            words.remove(level)
        if words and not ctx.params.get("participant_label") and not ctx.resilient_parsing:
            ctx.fail(
                f"Got an unexpected extra argument ({printable(' '.join(words))}). Only "
                "participant or group may follow OUT_DIR."
            )
        ctx.params.update(
            level=level or _LEVELS[0],
            more_labels=tuple(words),
            method_options=tuple(args[end + 1 :]),
        )
        return []

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), f"[{'|'.join(_LEVELS)}]", "[-- METHOD_OPTIONS]"]


class _ShardType(click.ParamType):
    name = "i/n"
    words = ("auto",)

    def convert(self, value: Any, param: Any, ctx: Any) -> Shard:
        from dmrinoise.workflows.batch.shards import Shard, from_scheduler

        if value == "auto":
            try:
                return from_scheduler(os.environ)
            except ValueError as error:
                self.fail(str(error), param, ctx)
        parts = re.fullmatch("([0-9]{1,9})/([0-9]{1,9})", value)
        if not parts or not 1 <= int(parts[1]) <= int(parts[2]):
            self.fail(f"{value!r} is not auto or I/N, with I from 1 to N.", param, ctx)
        return Shard(int(parts[1]), int(parts[2]))


def _check_pattern(ctx: click.Context, param: click.Parameter, pattern: str | None) -> str | None:
    parts = [] if pattern is None else pattern.split("/")
    if parts[:1] == [""] or ".." in parts or any("**" in part != "**" for part in parts):
        raise click.BadParameter("give a pattern within IN_DIR, with ** only between slashes.")
    return pattern


def _parse_method(name: str, arguments: tuple[str, ...]) -> BatchMethod:
    """Read the method's options as it would itself, so that a mistake stops the batch at once."""
    from dmrinoise.workflows.requests import BatchMethod

    root = click.get_current_context().find_root()
    command = program.get_command(root, name)
    assert isinstance(command, Command)
    parsed = command.make_context(name, ["in.nii", "out.nii", *arguments], root)
    request: DenoiseRequest | TensorRequest = command.build_request(parsed)
    _refuse_files_of_one_scan(request)
    named_files = tuple(
        value
        for key, value in parsed.params.items()
        if isinstance(value, Path) and key not in ("input", "output", "noise_left")
    )
    # Not ``-m``, which would import from the working folder before anywhere else.
    start = f"import sys; sys.path[:] = {sys.path!a}; import dmrinoise.cli.worker as w; w.main()"
    return BatchMethod((sys.executable, "-c", start), name, arguments, request, named_files)


def _error_bar_arguments(method: str, replicates: int | None, noise_left: bool) -> tuple[str, ...]:
    """The method's own options for them. Each scan's map gets its name later."""
    words = (f"--replicates={replicates}",) * bool(replicates)
    words += ("--noise-left=map.nii.gz",) * noise_left
    command = program.get_command(click.get_current_context().find_root(), method)
    if words and command and not any(each.name == "replicates" for each in command.params):
        raise click.UsageError(
            f"{method} gives no error bars. Choose --method xqnlm or lowrank, or leave out "
            "--replicates and --noise-left."
        )
    return words


def _refuse_files_of_one_scan(request: DenoiseRequest | TensorRequest) -> None:
    from dmrinoise.workflows.requests import TensorRequest

    for flag, path in (
        ("--dwi-out", request.tensors.dwi_out if isinstance(request, TensorRequest) else None),
        ("--sigma-out", request.options.sigma_out),
        ("--phase", request.options.series.phase),
        ("--imaginary", request.options.series.imaginary),
        ("--noise-scan", request.options.series.noise_scan),
        ("--report", request.options.report),
    ):
        if path:
            raise click.UsageError(
                f"{flag} would name one file for every scan. batch finds part-phase, part-imag "
                "and noRF images itself, and has its own --report."
            )


def _refuse_other_results(method: BatchMethod, *, join_runs: bool, as_raw: bool) -> None:
    from dmrinoise.workflows.requests import TensorRequest

    if isinstance(method.request, TensorRequest) and (join_runs or as_raw):
        raise click.UsageError(
            f"{'--join-runs' if join_runs else '--as-raw'} needs a method that filters the series, "
            f"and {method.name} fits tensors to it. Choose another --method."
        )
    if as_raw and method.request.options.complex:
        raise click.UsageError(
            "A raw dataset holds no complex images. Give either --as-raw or --complex."
        )


def _run(request: BatchRequest, console: Console) -> None:
    from dmrinoise.workflows.batch.study import denoise_study, plan_study, summarise_study

    if request.level == "group":
        summarise_study(request, console)
    elif request.dry_run:
        for planned in plan_study(request, console):
            cells = planned if request.join_runs else planned[:-1]
            click.echo("\t".join(map(printable, cells)))
    elif not denoise_study(request, console):
        click.get_current_context().exit(1)


@click.command(
    "batch",
    cls=_Batch,
    run=_run,
    examples=[
        ("Denoise a BIDS dataset:", "dmrinoise batch study study/derivatives/dmrinoise"),
        ("To compare subjects:", "dmrinoise batch study out --pool-noise --report"),
        ("For QSIPrep:", "dmrinoise batch study denoised --join-runs --as-raw --pool-noise"),
        ("As a BIDS App:", "dmrinoise batch study out participant --participant_label 01 02"),
        (
            "Any folder tree, with reports:",
            "dmrinoise batch raw out --glob '*/dwi.nii.gz' --report",
        ),
        (
            "As a task of a job array, with options for the method:",
            "dmrinoise batch study out --shard auto --method gtv -- --keep-b0",
        ),
    ],
)
@click.argument("in_dir", type=FOLDER)
@click.argument("out_dir", type=FOLDER)
@choice(
    Heading.MAIN,
    "--method",
    values=(*SECTIONS["Denoise"], "transform"),
    help="The command to run on each scan.",
)
@option(
    Heading.SCANS,
    "--participant-label",
    "--participant_label",
    multiple=True,
    metavar="LABEL...",
    help="Only these subjects, with or without sub-.",
)
@option(
    Heading.SCANS,
    "--glob",
    metavar="PATTERN",
    callback=_check_pattern,
    help="Take the images that match this, within IN_DIR, rather than a BIDS dataset's. A pattern "
    "without a slash matches file names at any depth.",
)
@option(
    Heading.SCANS,
    "--shard",
    type=_ShardType(),
    metavar="I/N|auto",
    help="Take share I of N, counting from 1. auto reads both from the scheduler's job array.",
)
@option(Heading.MAIN, "--dry-run", is_flag=True, help="List what would be done, and write nothing.")
@option(Heading.MAIN, "--report", is_flag=True, help="Write a page for each scan, and index.html.")
@option(
    Heading.MAIN,
    "--pool-noise",
    is_flag=True,
    help="Give all scans of a protocol one coil count, and so remove the same noise floor. It is "
    "kept in OUT_DIR/noise.tsv, which you may edit. σ stays each scan's own, and no scan gets "
    "more floor than it allows.",
)
@option(
    Heading.MAIN,
    "--join-runs",
    is_flag=True,
    help="Denoise a session's runs that share a grid, an echo time and a coil as one series, and "
    "write each to its own file. Runs that would not gain stay apart; --dry-run says why.",
)
@option(
    Heading.MAIN,
    "--as-raw",
    is_flag=True,
    help="Make OUT_DIR a whole dataset that stands in for IN_DIR, as for QSIPrep: the denoised "
    "series under their own names, and copies of all else. A scan that fails is left out.",
)
@option(
    Heading.OUTPUTS,
    "--replicates",
    type=Number(1, MOST_REPLICATES, whole=True),
    help="Also write N replicates of each result, for error bars. study.tsv then has the typical "
    "standard errors in white matter.",
)
@option(
    Heading.OUTPUTS,
    "--noise-left",
    is_flag=True,
    help="Also write a map of the noise that is left in each result.",
)
@option(
    Heading.RUNNING,
    "--jobs",
    type=Number(1, 4096, whole=True),
    help="Scans at a time. Default: as many as the CPUs and the memory hold.",
)
@option(
    Heading.RUNNING,
    "--threads",
    type=Number(1, 4096, whole=True),
    help="The number of threads, which the running scans share. The result does not depend on it. "
    "Default: the CPUs that this job was given.",
)
@option(Heading.MAIN, "-f", "--force", is_flag=True, help="Redo the scans that are finished, too.")
@options.nest_steps
@options.messages
def command(
    *,
    in_dir: Path,
    out_dir: Path,
    level: str,
    method: str,
    method_options: tuple[str, ...],
    participant_label: tuple[str, ...],
    more_labels: tuple[str, ...],
    glob: str | None,
    shard: Shard | None,
    dry_run: bool,
    report: bool,
    pool_noise: bool,
    join_runs: bool,
    as_raw: bool,
    replicates: int | None,
    noise_left: bool,
    jobs: int | None,
    threads: int | None,
    force: bool,
    nest_steps: bool,
) -> BatchRequest:
    """Denoise every scan of a study.

    OUT_DIR becomes a BIDS derivative, with a table of each scan's noise level and warnings in
    study.tsv. A broken scan fails alone, and the exit status is then 1. A rerun skips what is
    finished and redoes what has changed. Options after -- go to the method.

    As for a BIDS App, participant or group may follow OUT_DIR. participant is the default; group
    only rebuilds study.tsv and index.html.
    """
    from dmrinoise.workflows.requests import BatchRequest, RunOptions

    error_bars = _error_bar_arguments(method, replicates, noise_left)
    parsed = _parse_method(method, ("--nest-steps",) * nest_steps + error_bars + method_options)
    if pool_noise and parsed.request.options.series.coils is not None:
        raise click.UsageError(
            "Give either --pool-noise or --coils. To set one protocol's count, edit noise.tsv."
        )
    _refuse_other_results(parsed, join_runs=join_runs, as_raw=as_raw)
    return BatchRequest(
        in_dir=in_dir,
        out_dir=out_dir,
        method=parsed,
        participant_labels=participant_label + more_labels,
        glob=glob,
        shard=shard,
        dry_run=dry_run,
        report=report,
        run=RunOptions(threads=threads, force=force),
        level=level,
        pool_noise=pool_noise,
        jobs=jobs,
        join_runs=join_runs,
        as_raw=as_raw,
    )
