"""The process that ``batch`` starts for each scan. It ends when the batch does.

It takes every command of ``dmrinoise``, and two more that are for ``batch`` alone. Those get whole
command lines of a method, each as a list in JSON, so that every option applies as it would alone.
"""

from __future__ import annotations

import json
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dmrinoise.cli import prepare_process
from dmrinoise.cli.base import Command
from dmrinoise.cli.console import Console
from dmrinoise.cli.group import Program, program
from dmrinoise.workflows.cleanup import run_signal_cleanups

if TYPE_CHECKING:
    from dmrinoise.workflows.requests import DenoiseRequest, EstimateNoiseRequest

_DEADLINE = 1.8  # seconds, for when a stuck disk holds up the clean-up


def _request_of(line: str) -> Any:
    name, *arguments = json.loads(line)
    root = click.get_current_context().find_root()
    command = program.get_command(root, name)
    assert isinstance(command, Command)
    return command.build_request(command.make_context(name, arguments, root))


def _denoise_joined(requests: list[DenoiseRequest], console: Console) -> None:
    from dmrinoise.workflows.joined import denoise_joined

    denoise_joined(requests, console)


@click.command("join-runs", cls=Command, run=_denoise_joined)
@click.argument("lines", nargs=-1)
def _join_runs(lines: tuple[str, ...]) -> list[DenoiseRequest]:
    return [_request_of(line) for line in lines]


def _estimate_noise(request: EstimateNoiseRequest, console: Console) -> None:
    from dmrinoise.workflows.estimate_noise import estimate_noise

    estimate_noise(request, console)


@click.command("read-noise", cls=Command, run=_estimate_noise)
@click.argument("line")
@click.argument("sigma")
def _read_noise(line: str, sigma: str) -> EstimateNoiseRequest:
    from dmrinoise.workflows.requests import EstimateNoiseRequest

    request = _request_of(line)
    options = request.options
    return EstimateNoiseRequest(request.input, Path(sigma), options.series, options.run)


class _Worker(Program):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self.commands, *super().list_commands(ctx)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return self.commands.get(cmd_name) or super().get_command(ctx, cmd_name)


def _end_with_the_batch() -> None:
    """Our input is a pipe that the batch holds open. However that ends, the system closes it."""
    with suppress(OSError):
        os.read(0, 1)
    threading.Timer(_DEADLINE, os._exit, [1]).start()
    run_signal_cleanups()
    os._exit(1)


def main() -> None:
    """Run one command for a batch."""
    threading.Thread(target=_end_with_the_batch, daemon=True).start()
    prepare_process()
    _Worker("dmrinoise", [_join_runs, _read_noise])(prog_name="dmrinoise")
