"""Compiling kernels before they are called: all of them on request, or a first run's own."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dmrinoise import resources
from dmrinoise.compute.compiling.cache import Cache, cache_for
from dmrinoise.compute.compiling.catalogue import read_catalogue
from dmrinoise.compute.compiling.compilers import BYTES_EACH, Compilers
from dmrinoise.compute.compiling.keys import Entry
from dmrinoise.compute.compiling.levels import LEVELS
from dmrinoise.compute.compiling.notices import on_notice
from dmrinoise.compute.compiling.target import Target, own_target
from dmrinoise.compute.compiling.tidying import record_with_the_package
from dmrinoise.compute.compiling.trust import doubt_about_folder
from dmrinoise.compute.compiling.variants import Variant
from dmrinoise.compute.jit import can_keep_kernels, on_cache_miss
from dmrinoise.compute.job import Progress
from dmrinoise.errors import InputError
from dmrinoise.workflows.cleanup import on_signal
from dmrinoise.workflows.reporter import Reporter, count
from dmrinoise.workflows.requests import CompileRequest, UsageError

# A process takes as long to start as a few kernels take to compile.
_KERNELS_WORTH_A_PROCESS = 4


def fill_cache(request: CompileRequest, reporter: Reporter) -> list[Path]:
    """Compile what the cache lacks of the catalogue. Returns the folders that hold the kernels."""
    levels = LEVELS if "all" in request.levels else dict.fromkeys(request.levels)
    if foreign := [level for level in levels if level not in LEVELS]:
        raise UsageError(
            f"This machine cannot compile for {foreign[0]}. Leave out --level, or run this on one "
            "with an x86-64 processor."
        )
    targets = [Target(level) for level in levels] or [own_target()]
    threads = request.threads or resources.default_threads()
    with on_notice(reporter.warn):
        try:
            return [folder for target in targets for folder in _fill(target, threads, reporter)]
        except InputError:
            if can_keep_kernels():
                raise
            return []  # the commands work all the same, so an install need not fail
        finally:
            record_with_the_package()
            reporter.close()


def _fill(target: Target, threads: int, reporter: Reporter) -> list[Path]:
    cache = cache_for(target, for_all_users=True)
    entries = {variant: Entry.of_variant(variant) for variant in read_catalogue()}
    if missing := [variant for variant, entry in entries.items() if cache.read(entry) is None]:
        folder = _writable_folder(cache, reporter)
        with on_signal(reporter.abandon):
            _compile_all(missing, target, folder, threads, reporter.progress)
    reporter.say(f"{target.name}: {count(len(entries), 'kernel')}, {len(missing)} of them new.")
    kept = entries.values()
    return [folder for folder in cache.folders if any(map(Cache((folder,), None).read, kept))]


def compile_for_command(command: str, threads: int, reporter: Reporter) -> None:
    """Compile what a command usually calls, before several runs of it would each do so."""
    # After a failure, the runs compile for themselves, or say what is wrong.
    with suppress(InputError, OSError), on_notice(reporter.warn):
        target = own_target()
        cache = cache_for(target)
        if cache.writable and (missing := _missing_for(command, cache)):
            _compile_all(missing, target, cache.writable, threads, reporter.bar)


def _missing_for(command: str, cache: Cache) -> list[Variant]:
    usual = [variant for variant, commands in read_catalogue().items() if command in commands]
    return [variant for variant in usual if cache.read(Entry.of_variant(variant)) is None]


def _compile_all(
    variants: list[Variant], target: Target, folder: Path, threads: int, progress: Progress
) -> None:
    compilers, left = Compilers(variants, target, folder), len(variants)
    wanted = min(threads, left // _KERNELS_WORTH_A_PROCESS)
    with _stopping(compilers):
        compilers.start(max(resources.processes_that_fit(BYTES_EACH, wanted), 1))
        while left and not compilers.failures:
            progress(f"Compiling for {target.name}", len(variants) - left, len(variants))
            left = compilers.wait(left - 1)
        for variant, reason in compilers.failures.copy().items():
            raise InputError(
                f"{variant.kernel} was not compiled: {reason}. Mend that and run this again."
            )


def _writable_folder(cache: Cache, reporter: Reporter) -> Path:
    if cache.writable is None:
        raise InputError(
            "no folder for compiled kernels can be written. Set NUMBA_CACHE_DIR to one that can."
        )
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen and cache.read_only and not doubt_about_folder(cache.read_only[0]):
        reporter.warn(f"{chosen} (NUMBA_CACHE_DIR) cannot be written. Using {cache.writable}.")
    return cache.writable


@contextmanager
def _stopping(compilers: Compilers) -> Iterator[None]:
    try:
        with on_signal(compilers.kill):
            yield
    finally:
        compilers.stop()


@contextmanager
def compiling_ahead(
    command: str, spare: Callable[[int], int], reporter: Reporter
) -> Iterator[None]:
    """If a kernel is not in the cache, say so, and compile the command's later ones meanwhile.

    ``spare`` tells how many processes of so many bytes may be started.
    """
    compilers: Compilers | None = None
    announced = False

    def start(first: Variant) -> Compilers | None:
        target = own_target()
        if (cache := cache_for(target)).writable is None:
            return None
        later = [variant for variant in _missing_for(command, cache) if variant != first]
        started = Compilers(later, target, cache.writable)
        stack.enter_context(_stopping(started))
        with suppress(OSError, RuntimeError):  # no more processes, or threads: the run does it all
            started.start(min(spare(BYTES_EACH), len(later) // _KERNELS_WORTH_A_PROCESS))
        return started

    def on_miss(variant: Variant) -> None:
        nonlocal compilers, announced
        if not announced:
            announced = True
            reporter.say("Compiling for this processor; later runs will skip this.")
            compilers = start(variant)
        elif compilers:
            compilers.take_over(variant)

    with ExitStack() as stack, on_cache_miss(on_miss), on_notice(reporter.warn):
        yield
