"""Processes that compile kernels into the cache. Threads would not do: numba takes one lock."""

from __future__ import annotations

import gc
import json
import os
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from threading import Condition, Thread

from dmrinoise.compute.compiling.cache import Cache
from dmrinoise.compute.compiling.keys import Entry
from dmrinoise.compute.compiling.target import Target
from dmrinoise.compute.compiling.variants import Variant

BYTES_EACH = 400 * 2**20  # the peak of one that compiles the whole catalogue
# It takes our import path before it imports anything, so that it runs this very copy of the code.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[4:]; from {__name__} import serve; serve()"
_REPLY = "reply: "  # a site's start-up files may print lines of their own


class Compilers:
    """Compiles variants into a folder in the background, from the last to the first.

    A run needs them from the first to the last. It compiles those itself, until the two meet.

    failures: for each variant that a process failed at, the reason.
    """

    def __init__(self, variants: Iterable[Variant], target: Target, folder: Path) -> None:
        self._waiting = list(variants)
        self._line = [sys.executable, "-c", _PROGRAM, *target, str(folder), *sys.path]
        self._under_way: set[Variant] = set()
        self._processes: list[subprocess.Popen[str]] = []
        self._threads: list[Thread] = []
        self._changed = Condition()
        self.failures: dict[Variant, str] = {}

    def start(self, count: int) -> None:
        for _ in range(min(count, len(self._waiting))):
            process = subprocess.Popen(
                self._line,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                start_new_session=True,  # Ctrl-C is for us, and we end it
            )
            self._processes.append(process)
            thread = Thread(target=self._feed, args=[process], daemon=True)
            thread.start()
            self._threads.append(thread)

    def take_over(self, variant: Variant) -> None:
        """Leave a variant to the caller. If a process is at it already, wait for that."""
        with self._changed:
            with suppress(ValueError):
                self._waiting.remove(variant)
            self._changed.wait_for(lambda: variant not in self._under_way)

    def wait(self, most_left: int) -> int:
        """Wait until no more than so many variants are left, or one fails. Returns how many are."""

        def left() -> int:
            return len(self._waiting) + len(self._under_way)

        with self._changed:
            self._changed.wait_for(lambda: left() <= most_left or self.failures)
            return left()

    def kill(self) -> None:
        """End the processes at once, whatever is left."""
        for process in self._processes:
            process.kill()

    def stop(self) -> None:
        """Kill the processes, and wait until they are gone."""
        self.kill()
        for thread in self._threads:
            thread.join()

    def _feed(self, process: subprocess.Popen[str]) -> None:
        with suppress(OSError), process:
            while process.returncode is None and (variant := self._take_last()):
                failure = _ask(process, variant)
                with self._changed:
                    self._under_way.remove(variant)
                    if failure:
                        self.failures[variant] = failure
                    self._changed.notify_all()

    def _take_last(self) -> Variant | None:
        with self._changed:
            if not self._waiting:
                return None
            self._under_way.add(variant := self._waiting.pop())
            return variant


def _ask(process: subprocess.Popen[str], variant: Variant) -> str | None:
    """Have a process compile a variant. Returns the reason if it did not."""
    assert process.stdin and process.stdout
    with suppress(OSError, ValueError):
        print(json.dumps(variant), file=process.stdin, flush=True)
        for line in process.stdout:
            if line.startswith(_REPLY):
                return json.loads(line.removeprefix(_REPLY))
    process.kill()
    return f"its process ended with status {process.wait()}, perhaps for want of memory"


def serve() -> None:
    """Compile the variant on each line of stdin, and reply with null or the reason for failing."""
    name, features, folder = sys.argv[1:4]
    target, cache = Target(name, features), Cache((), Path(folder))
    gc.disable()  # it would take a tenth of the time, and free little
    for line in sys.stdin:
        variant, failure = Variant(*json.loads(line)), None
        try:
            kernel, signature = variant.resolve()
            cache.write(Entry.of_variant(variant), kernel.compile_to_bytes(signature, target))
        except OSError as error:
            failure = f"{folder} cannot be written ({error.strerror})"
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
        print(f"\n{_REPLY}{json.dumps(failure)}", flush=True)
    os._exit(0)  # freeing numba's objects one by one takes long
