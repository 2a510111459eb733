"""Running each scan in a process of its own, several side by side.

So nothing carries over from one scan to the next, and one that crashes or is killed for its
memory fails alone.
"""

from __future__ import annotations

import os
import queue
import signal
import subprocess
import threading
import time
from collections.abc import Generator, Iterable, Sequence
from contextlib import suppress

# The work on one scan. It yields each command to run, and is sent its error message or None.
# All tasks take turns on the caller's thread, so they share their files without locks.
Task = Generator[list[str], "str | None", None]

_PATIENCE = 1.5  # seconds for the scans' processes to clean up after a signal
# Ctrl-C and schedulers signal the scans' processes too. Ours has this long, in seconds, to hear of
# it before a scan that ended so is recorded as failed.
_SIGNAL_LAG = 0.3
_ENDINGS = {status for n in (signal.SIGINT, signal.SIGTERM) for status in (-n, 128 + n)}


def _error(status: int, said: str) -> str | None:
    if status < 0:
        hint = " It may have run out of memory." if status == -signal.SIGKILL else ""
        return f"its process was ended by a signal ({signal.strsignal(-status)}).{hint}"
    last_line = said.strip().rpartition("\n")[2].removeprefix("Error: ")
    return last_line or f"its process exited with status {status}." if status else None


class Workers:
    """Runs tasks' commands. ``program`` holds the words that start ``cli/worker.py``."""

    def __init__(self, program: Sequence[str]) -> None:
        self._program = program
        self._lifeline = subprocess.DEVNULL
        self._running: dict[subprocess.Popen, Task] = {}
        self._ended: queue.SimpleQueue[tuple[subprocess.Popen, str]] = queue.SimpleQueue()
        self._lock = threading.RLock()  # a signal's ``stop`` comes from another thread

    def run(self, tasks: Iterable[Task], jobs: int) -> None:
        """Take each task to its end, in order and ``jobs`` at a time."""
        # The commands read this pipe, and end when it closes: even a SIGKILL of ours does that.
        self._lifeline, held = os.pipe()
        try:
            for task in tasks:
                self._advance(task, None)
                while len(self._running) >= jobs:
                    self._wait_for_one()
            while self._running:
                self._wait_for_one()
        except BaseException:
            self.stop()
            raise
        finally:
            os.close(self._lifeline)
            os.close(held)

    def _advance(self, task: Task, error: str | None) -> None:
        try:
            arguments = task.send(error)
        except StopIteration:
            return
        try:
            self._start(task, arguments)
        except OSError as failure:
            self._advance(task, f"its process could not be started ({failure.strerror}).")

    def _start(self, task: Task, arguments: list[str]) -> None:
        with self._lock:
            process = subprocess.Popen(
                [*self._program, *arguments],
                stdin=self._lifeline,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                errors="replace",
            )
            self._running[process] = task
        threading.Thread(target=self._listen, args=[process], daemon=True).start()

    def _listen(self, process: subprocess.Popen) -> None:
        said = process.communicate()[1]
        if process.returncode in _ENDINGS:
            time.sleep(_SIGNAL_LAG)
        self._ended.put((process, said))

    def _wait_for_one(self) -> None:
        process, said = self._ended.get()
        with self._lock:  # a scan that ``stop`` ended has not failed
            task = self._running.pop(process)
        self._advance(task, _error(process.returncode, said))

    def stop(self) -> None:
        """End the running commands, and let no other thread start one: the batch is ending."""
        self._lock.acquire()
        deadline = time.monotonic() + _PATIENCE
        for process in self._running:
            process.terminate()
        for process in self._running:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))
            process.kill()
