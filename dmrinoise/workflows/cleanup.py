"""Leaving nothing unfinished behind, even when a signal ends the process."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dmrinoise.io.outputs import Outputs
    from dmrinoise.workflows.reporter import Reporter

_cleanups: list[Callable[[], None]] = []


@contextmanager
def on_signal(cleanup: Callable[[], None]) -> Iterator[None]:
    """Call ``cleanup``, from another thread, if a signal ends the process within this block."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


def run_signal_cleanups() -> None:
    """Call all that ``on_signal`` holds, the latest first. For whoever catches the signal."""
    for cleanup in _cleanups[::-1]:
        with suppress(Exception):
            cleanup()


@contextmanager
def discarding_unfinished(outputs: Outputs, reporter: Reporter) -> Iterator[None]:
    """However the block ends, a signal included, no unfinished file or progress bar stays."""
    with on_signal(reporter.abandon), on_signal(outputs.abandon):
        try:
            yield
        finally:
            outputs.discard()
            reporter.close()
