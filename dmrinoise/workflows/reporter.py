"""How a workflow speaks to its user, without knowing of a terminal."""

from __future__ import annotations

from typing import Protocol


class Reporter(Protocol):
    """Takes a workflow's messages and progress, from any thread. The command line's ``Console``
    is one."""

    def say(self, text: str) -> None:
        """Tell what is being done. ``--quiet`` hides it."""

    def detail(self, text: str) -> None:
        """Tell what only ``--verbose`` shows."""

    def warn(self, text: str) -> None:
        """Tell of something that may spoil the result."""

    def error(self, text: str) -> None:
        """Tell of a failure that does not end the workflow, such as one scan's in a study."""

    def progress(self, stage: str, done: int, total: int) -> None:
        """Name the stage, and show how far the work has come. A lower count starts new work."""

    def bar(self, label: str, done: int, total: int) -> None:
        """Like ``progress``, but write nothing to a log: the caller writes its own lines."""

    def close(self) -> None:
        """Take any progress bar off the screen."""

    def abandon(self) -> None:
        """Close, and show nothing more: the process is about to end."""


def count(number: int, noun: str) -> str:
    """Such as "1 scan" or "1,200 scans"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
