"""``-`` for an image, which then comes from or goes to an MRtrix3 command.

It is replaced by the name of a file before the request is made, so no workflow knows of pipes.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from dmrinoise.cli.values import Pipe
from dmrinoise.errors import InputError
from dmrinoise.io import pipes
from dmrinoise.workflows.cleanup import on_signal


def _items(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def count_pipes(ctx: click.Context, end: Pipe) -> int:
    """How many of a command's images are to be read from the pipe, or written to it."""
    return sum(item is end for value in ctx.params.values() for item in _items(value))


def _replace(ctx: click.Context, end: Pipe, path: Path) -> None:
    for name, value in ctx.params.items():
        items = tuple(path if item is end else item for item in _items(value))
        ctx.params[name] = items if isinstance(value, tuple) else items[0]


def _receive(ctx: click.Context, stack: ExitStack) -> None:
    if sys.stdin is None or sys.stdin.isatty():
        ctx.fail(
            "- reads an image from a pipe, and there is none. Give a file, or a command and |."
        )
    image = pipes.receive(sys.stdin.buffer)
    stack.callback(pipes.release, image)
    stack.enter_context(on_signal(partial(pipes.release, image)))
    if count_pipes(ctx, Pipe.IN) > 1:
        ctx.fail("Only one input can be -. Give files for the others.")
    _replace(ctx, Pipe.IN, image)


def _check_output(ctx: click.Context) -> None:
    if count_pipes(ctx, Pipe.OUT) > 1:
        ctx.fail("Only one output can be -. Give files for the others.")
    if ctx.params.get("maps") and ctx.params.get("output") is Pipe.OUT:
        ctx.fail("--maps are named after OUTPUT, so that cannot be -. Give a file.")
    if ctx.params.get("replicates") and ctx.params.get("output") is Pipe.OUT:
        ctx.fail("--replicates go in a folder named after OUTPUT, so it cannot be -. Give a file.")
    if sys.stdout is None or sys.stdout.isatty():
        ctx.fail("- writes an image to a pipe, and there is none. Give a file, or | and a command.")


def _send(image: Path) -> None:
    try:
        sys.stdout.buffer.write(os.fsencode(image) + b"\n")
        sys.stdout.buffer.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python tries again
        raise InputError(
            "the command after the pipe ended without taking the result. See its error."
        ) from None


@contextmanager
def through_pipes(ctx: click.Context) -> Iterator[None]:
    """Within the block, ``ctx.params`` names files in place of ``-``.

    However it ends, no temporary image stays but the one that the next command was told of.
    """
    with ExitStack() as stack:
        if count_pipes(ctx, Pipe.IN):
            _receive(ctx, stack)
        if not count_pipes(ctx, Pipe.OUT):
            yield
            return
        _check_output(ctx)
        _replace(ctx, Pipe.OUT, image := pipes.new_name())
        discard = partial(image.unlink, missing_ok=True)
        try:
            with on_signal(discard):
                with redirect_stdout(sys.stderr):  # the pipe carries the name alone
                    yield
                _send(image)
        except BaseException:
            with suppress(OSError):
                discard()
            raise


def drain(command: click.Command, args: list[str]) -> None:
    """After wrong usage, take the image that is on its way, since nobody else will delete it."""
    if "-" not in args:
        return
    with suppress(click.ClickException, InputError), ExitStack() as stack:
        ctx = command.make_context(
            command.name, list(args), resilient_parsing=True, ignore_unknown_options=True
        )
        if count_pipes(ctx, Pipe.IN):
            _receive(ctx, stack)
