"""Leaving at once, and tidily, on Ctrl-C or a scheduler's SIGTERM.

Python runs a handler only when the main thread is between two bytecodes, and a kernel or the
compiler can hold that off for long. So a thread of its own waits for the signal and cleans up.
"""

from __future__ import annotations

import os
import signal
import threading
from contextlib import suppress

from dmrinoise.workflows.cleanup import run_signal_cleanups

_DEADLINE = 1.8  # seconds; for when a stuck disk or a full pipe holds up the clean-up


def _die_of(number: int) -> None:
    """A shell breaks off a loop only if its child died of the Ctrl-C. It still reports 130."""
    import ctypes

    ctypes.CDLL(None).signal(number, None)  # the default action; Python lets no thread set it
    os.kill(os.getpid(), number)


def _leave(number: int) -> None:
    threading.Timer(_DEADLINE, os._exit, [128 + number]).start()
    run_signal_cleanups()
    with suppress(OSError):
        os.write(2, b"Interrupted.\n" if number == signal.SIGINT else b"Terminated.\n")
        if number == signal.SIGINT and os.tcgetpgrp(2) == os.getpgrp():
            _die_of(number)
    os._exit(128 + number)


def install() -> None:
    """From now on, SIGINT, SIGTERM and SIGHUP end the process after its clean-ups have run."""
    if os.name != "posix":
        return
    listening, ringing = os.pipe()
    os.set_blocking(ringing, False)
    signal.set_wakeup_fd(ringing)
    # One that we were started to ignore stays so: SIGINT in a background job, SIGHUP under nohup.
    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    numbers = [number for number in endings if signal.getsignal(number) != signal.SIG_IGN]
    for number in numbers:
        signal.signal(number, lambda *_: None)

    def watch() -> None:
        while (number := os.read(listening, 1)[0]) not in numbers:
            pass
        _leave(number)

    threading.Thread(target=watch, daemon=True).start()
