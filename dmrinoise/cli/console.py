"""Messages and progress, on stderr: a bar on a terminal, a few plain lines in a log."""

from __future__ import annotations

import os
import sys
import threading
import time
from typing import Any

import click

from dmrinoise.io.text import printable

_LOG_INTERVAL = 60  # seconds between a long stage's lines in a log


class Console:
    """The ``Reporter`` of the command line; that protocol explains the methods.

    ``quiet`` leaves only warnings and errors; ``verbose`` adds details. Any thread may call.
    """

    def __init__(self) -> None:
        self.quiet = self.verbose = False
        self._on_terminal = os.isatty(2) and os.environ.get("TERM") != "dumb"
        self._bar: Any = None
        self._stage, self._logged = "", 0.0
        self._lock = threading.RLock()

    def _line(self, text: str, label: str = "", colour: str | None = None) -> None:
        with self._lock:
            self.close()
            if label and self._on_terminal and not os.environ.get("NO_COLOR"):
                label = click.style(label, fg=colour, bold=True)
            try:
                click.echo(label + printable(text), err=True)
            except OSError:  # a closed pipe or a full log must not cost the result
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())

    def say(self, text: str) -> None:
        if not self.quiet:
            self._line(text)

    def detail(self, text: str) -> None:
        if self.verbose:
            self._line(text)

    def warn(self, text: str) -> None:
        self._line(text, "Warning: ", "yellow")

    def error(self, text: str) -> None:
        self._line(text, "Error: ", "red")

    def progress(self, stage: str, done: int, total: int) -> None:
        if self.quiet:
            return
        stage = stage[:1].upper() + stage[1:]
        with self._lock:
            if self._on_terminal:
                self._draw(stage, done, total)
            elif stage != self._stage or time.monotonic() - self._logged > _LOG_INTERVAL:
                self._line(
                    f"{stage}: {done / total:.0%}" if stage == self._stage else f"{stage}..."
                )
                self._logged = time.monotonic()
            self._stage = stage

    def bar(self, label: str, done: int, total: int) -> None:
        """Progress for a terminal alone, where the caller writes its own lines."""
        if self._on_terminal:
            self.progress(label, done, total)

    def _draw(self, stage: str, done: int, total: int) -> None:
        if self._bar is None:
            self._bar = _start_bar()
        task = self._bar.task_ids[0]
        if stage != self._stage:
            self._bar.reset(task, total=total)
        self._bar.update(task, description=printable(stage), completed=done, total=total)

    def close(self) -> None:
        """Take the bar off the screen. The next progress brings it back."""
        with self._lock:
            if self._bar is not None:
                self._bar.stop()
                self._bar = None

    def abandon(self) -> None:
        """Close, and let no other thread draw again: the process is about to end."""
        self._lock.acquire()
        self.close()


def _start_bar() -> Any:
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        refresh_per_second=5,
    )
    bar.add_task("")
    bar.start()
    return bar
