"""Telling the user why kernels are compiled anew: once for each cause, however many there are."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[str], None]] = []
_first_words: dict[str, object] = {}


def tell_once(cause: str, text: str) -> None:
    """Give the text to the newest listener. If there is none, it is a warning of Python's."""
    if _first_words.setdefault(cause, mine := object()) is mine:  # of several threads, one wins
        (_listeners[-1] if _listeners else warnings.warn)(text)


@contextmanager
def on_notice(listener: Callable[[str], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
