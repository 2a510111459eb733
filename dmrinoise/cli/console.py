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
_ENOUGH_DONE = 0.02  # of the work, to guess the time left from


class Console:
    """The ``Reporter`` of the command line; that protocol explains the methods.

    ``quiet`` leaves only warnings and errors; ``verbose`` adds details. Any thread may call.
    """

    def __init__(self) -> None:
        self.quiet = self.verbose = False
        self._on_terminal = os.isatty(2) and os.environ.get("TERM") != "dumb"
        self._bar: Any = None
        self._stage, self._logged = "", 0.0
        self._started: float | None = None
        self._share = self._share_at_start = 0.0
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
            share, now = done / total, time.monotonic()
            if share < self._share or self._started is None:
                self._started, self._share_at_start = now, share
            self._share, gained = share, share - self._share_at_start
            left = (now - self._started) * (1 - share) / gained if gained > _ENOUGH_DONE else None
            if self._on_terminal:
                self._draw(stage, share, left)
            elif stage != self._stage or now - self._logged > _LOG_INTERVAL:
                how_far = f": {share:.0%}{_time_left(left, ', ')}"
                self._line(stage + (how_far if stage == self._stage else "..."))
                self._logged = now
            self._stage = stage

    def bar(self, label: str, done: int, total: int) -> None:
        """Progress for a terminal alone, where the caller writes its own lines."""
        if self._on_terminal:
            self.progress(label, done, total)

    def _draw(self, stage: str, share: float, left: float | None) -> None:
        if self._bar is None:
            self._bar = _start_bar()
        task, label = self._bar.task_ids[0], printable(stage)
        self._bar.update(task, description=label, completed=share, left=_time_left(left))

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


def _time_left(seconds: float | None, prefix: str = "") -> str:
    if seconds is None:
        return ""
    amount = f"{seconds / 60:.0f} min" if seconds > 100 else f"{seconds:.0f} s"
    return f"{prefix}about {amount} left"


def _start_bar() -> Any:
    from rich import console, progress

    bar = progress.Progress(
        progress.BarColumn(bar_width=24),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[left]:18}"),
        progress.TextColumn("{task.description}", markup=False),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        refresh_per_second=5,
    )
    bar.add_task("", total=1, left="")
    bar.start()
    return bar
