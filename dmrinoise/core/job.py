"""One run's threads, progress, warnings and resolved settings."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from threading import Condition
from typing import Generic, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]  # stage, steps done, steps in all


class _Turns(Generic[Result]):
    """Results that wait for their turn. Whoever brings the next one commits all that are ready."""

    def __init__(self, commit: Callable[[int, Result], None], most_waiting: int) -> None:
        self._commit, self._most_waiting = commit, most_waiting
        self._waiting: dict[int, Result] = {}
        self._next, self._abandoned, self._changed = 0, False, Condition()

    def hand_in(self, index: int, result: Result) -> None:
        with self._changed:
            self._changed.wait_for(
                lambda: index <= self._next + self._most_waiting or self._abandoned
            )
            if index != self._next:
                self._waiting[index] = result
                return
        while not self._abandoned:
            self._commit(index, result)
            with self._changed:
                self._next = index = index + 1
                self._changed.notify_all()
                if index not in self._waiting:
                    return
                result = self._waiting.pop(index)

    def abandon(self) -> None:
        with self._changed:
            self._abandoned = True
            self._changed.notify_all()


class Job:
    """Runs tasks on ``threads`` threads while it is open as a context manager.

    Work is cut into tasks by the data's shape alone and BLAS is held to one thread, so results
    do not depend on the thread count. The caller's thread only waits, and so hears signals.
    """

    def __init__(self, threads: int = 1, progress: Progress | None = None) -> None:
        self.threads = threads
        self.progress: Progress = progress or (lambda stage, done, total: None)
        self.warnings: list[str] = []
        self.resolved: dict[str, object] = {}  # settings chosen from the data; JSON values
        self._pool: ThreadPoolExecutor | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Job:
        self._libraries = ThreadpoolController()
        self._cleanup.enter_context(self._libraries.limit(limits=1))
        self._start_pool()
        return self

    def _start_pool(self) -> None:
        # A BLAS that is built on OpenMP keeps a limit for each thread that calls it.
        hold_blas = partial(self._libraries.limit, limits=1)
        self._pool = ThreadPoolExecutor(self.threads, initializer=hold_blas)
        self._cleanup.callback(self._pool.shutdown, wait=False, cancel_futures=True)

    def use_threads(self, threads: int) -> None:
        """Go on with another number of threads. Call it between two ``map`` calls."""
        self.threads = threads
        if self._pool:
            self._pool.shutdown()
            self._start_pool()

    def __exit__(self, *_: object) -> None:
        self._pool = None
        self._cleanup.close()

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item], stage: str | None = None
    ) -> list[Result]:
        """``task`` of each item, in order. A task must not call ``map`` itself."""
        items = list(items)
        results = []
        for result in self._pool.map(task, items) if self._pool else map(task, items):
            results.append(result)
            if stage:
                self.progress(stage, len(results), len(items))
        return results

    def map_in_turn(
        self,
        task: Callable[[Item], Result],
        commit: Callable[[Item, Result], None],
        items: Iterable[Item],
        stage: str | None = None,
    ) -> None:
        """Run the tasks side by side and their commits one at a time, in the items' order."""
        items = list(items)
        turns: _Turns[Result] = _Turns(lambda i, result: commit(items[i], result), self.threads)

        def run(index: int) -> None:
            try:
                turns.hand_in(index, task(items[index]))
            except BaseException:
                turns.abandon()
                raise

        self.map(run, range(len(items)), stage)
