"""One run's threads, progress, warnings and resolved settings."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from threading import Event
from typing import Generic, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]  # stage, steps done, steps in all
_SECONDS_BETWEEN_REPORTS = 0.1


class _Tasks(Generic[Item, Result]):
    """Tasks that the threads take for themselves, in order. Handing them out one by one would wake
    the main thread for each, and it would compete with the workers for the GIL."""

    def __init__(self, task: Callable[[Item], Result], items: list[Item]) -> None:
        self._task, self._waiting = task, deque(enumerate(items))
        self.count, self.stopped = len(items), False
        self.results: dict[int, Result] = {}
        self.errors: dict[int, BaseException] = {}

    def work(self) -> None:
        while not self.stopped:
            try:
                index, item = self._waiting.popleft()
            except IndexError:
                return
            try:
                self.results[index] = self._task(item)
            except BaseException as error:
                self.errors[index], self.stopped = error, True


class _Turns:
    """Which commits are over. Tasks start in order and wait only for earlier ones: none hangs."""

    def __init__(self, count: int) -> None:
        self._over, self._abandoned = [False] * count, False
        self._awaited: dict[int, Event] = {}  # few tasks ever have to wait

    def wait_for(self, earlier: Iterable[int]) -> bool:
        """Returns False if the work was abandoned meanwhile."""
        for index in earlier:
            if not self._over[index]:
                event = self._awaited.setdefault(index, Event())
                if not self._over[index]:  # or it may have ended before the event was there
                    event.wait()
        return not self._abandoned

    def finish(self, index: int) -> None:
        self._over[index] = True
        if event := self._awaited.get(index):
            event.set()

    def abandon(self) -> None:
        self._abandoned = True
        for index in range(len(self._over)):
            self.finish(index)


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

    def start(self, task: Callable[[], Result]) -> Callable[[], Result]:
        """Begin a task beside whatever follows. The function that is returned waits for it."""
        return self._pool.submit(task).result if self._pool else task

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item], stage: str | None = None
    ) -> list[Result]:
        """``task`` of each item, in order. A task must not call ``map`` itself."""
        tasks = _Tasks(task, list(items))

        def report() -> None:
            if stage and tasks.count:
                self.progress(stage, len(tasks.results), tasks.count)

        report()
        if self._pool is None:
            tasks.work()
        else:
            workers = [self._pool.submit(tasks.work) for _ in range(min(self.threads, tasks.count))]
            try:
                while wait(workers, _SECONDS_BETWEEN_REPORTS).not_done:
                    report()
            finally:  # after a signal, the tasks that have not started never will
                tasks.stopped = True
        if tasks.errors:
            raise tasks.errors[min(tasks.errors)]
        report()
        return [tasks.results[index] for index in range(tasks.count)]

    def map_in_turn(
        self,
        task: Callable[[Item], Result],
        commit: Callable[[Item, Result], None],
        items: Iterable[Item],
        stage: str | None = None,
        after: Sequence[Iterable[int]] | None = None,
    ) -> None:
        """Run the tasks side by side, and commit each result when it is its turn.

        That is when the earlier items whose indices are in ``after[index]`` have been committed.
        By default each item waits for the one before it.
        """
        items = list(items)
        turns = _Turns(len(items))

        def run(index: int) -> None:
            try:
                result = task(items[index])
                if turns.wait_for(range(index)[-1:] if after is None else after[index]):
                    commit(items[index], result)
            except BaseException:
                turns.abandon()
                raise
            turns.finish(index)

        try:
            self.map(run, range(len(items)), stage)
        except BaseException:  # a signal cancels the tasks that have not started
            turns.abandon()
            raise
