"""Running each scan in a process of its own.

So nothing carries over from one scan to the next, and one that crashes or is killed for its
memory fails alone.
"""

from __future__ import annotations

import signal
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress

_PATIENCE = 1.5  # seconds for a scan's process to clean up after a signal


class Worker:
    """Runs commands one at a time. ``program`` holds the words that start dmrinoise."""

    def __init__(self, program: Sequence[str]) -> None:
        self._program = program
        self._process: subprocess.Popen | None = None
        self._lock = threading.Lock()

    def run(self, arguments: list[str]) -> str | None:
        """Run a command to its end. Returns its error message if it fails."""
        with self._lock:
            self._process = process = subprocess.Popen(
                [*self._program, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                errors="replace",
            )
        said = process.communicate()[1].strip()
        with self._lock:  # a scan that ``stop`` ended has not failed
            status = process.returncode
        if status < 0:
            hint = " It may have run out of memory." if status == -signal.SIGKILL else ""
            return f"its process was ended by a signal ({signal.strsignal(-status)}).{hint}"
        last_line = said.rpartition("\n")[2].removeprefix("Error: ")
        return last_line or f"its process exited with status {status}." if status else None

    def stop(self) -> None:
        """End the running command and start no other: this process is about to end."""
        self._lock.acquire()
        if self._process:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_PATIENCE)
            self._process.kill()
