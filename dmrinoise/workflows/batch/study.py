"""Denoising every scan of a study that is not yet finished."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dmrinoise import resources
from dmrinoise.io import derivative, replicates, stand_in
from dmrinoise.io.finder import Finder
from dmrinoise.io.ledger import Ledger
from dmrinoise.io.links import StudyLinks
from dmrinoise.io.noise_table import NOISE_TABLE
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError
from dmrinoise.io.study import Entry, find_scans
from dmrinoise.workflows.batch.copying import copy_the_rest
from dmrinoise.workflows.batch.floor_warnings import floor_warnings
from dmrinoise.workflows.batch.headers import Outlines, memory_for
from dmrinoise.workflows.batch.pooling import Pool
from dmrinoise.workflows.batch.scan_command import ScanCommand
from dmrinoise.workflows.batch.scans import Runs, Scans
from dmrinoise.workflows.batch.selection import select
from dmrinoise.workflows.batch.visits import like_runs, visits
from dmrinoise.workflows.batch.worker import Task, Workers
from dmrinoise.workflows.cleanup import discarding_unfinished, on_signal
from dmrinoise.workflows.compiling import compile_for_command
from dmrinoise.workflows.report import require_report_extra
from dmrinoise.workflows.reporter import Reporter, count
from dmrinoise.workflows.requests import BatchRequest


class PlannedScan(NamedTuple):
    """What a batch would do with one scan."""

    action: str  # "run", "skip" or "fail"
    image: Path
    outcome: Path | str  # the result's file, or why the scan would have none
    joining: str  # its group under --join-runs, or why it has none


def denoise_study(request: BatchRequest, reporter: Reporter) -> bool:
    """Write a derivative of the study, or a stand-in for it. Returns whether nothing failed."""
    # Find the scans, and check what can be checked.
    study = _Study(request, reporter)
    if request.report:
        require_report_extra()

    with discarding_unfinished(study.outputs, reporter), study.running():
        # Denoise those that are not finished.
        study.describe()
        study.pool_noise()
        study.denoise()
        by_status: dict[str, list[str]] = defaultdict(list)
        for record in study.scans.records.values():
            by_status[record.status].append(record.scan)
        done, skipped, failed = (by_status[status] for status in ("done", "skipped", "failed"))
        is_whole = study.copy_the_rest() if request.as_raw else True

        # Write the study's table.
        _summarise(request, study.outputs, reporter, index=request.report)
        finished = len(study.entries) - len(study.scans.records)
        unsuited = f"{len(skipped)} skipped as unsuited, " if skipped else ""
        reporter.say(
            f"{len(done)} done, {finished} skipped as finished, "
            f"{unsuited}{len(failed)} failed. See {request.out_dir / derivative.TABLE}."
        )
        if failed:
            left_out = f", and left out of {request.out_dir}" if request.as_raw else ""
            reporter.error(f"{count(len(failed), 'scan')} failed{left_out}: {', '.join(failed)}")
    return is_whole and not failed


def summarise_study(request: BatchRequest, reporter: Reporter) -> None:
    """Rebuild the study's table and page from the scans' records: a BIDS App's group level."""
    if not request.in_dir.is_dir():
        raise FileError(request.in_dir, "is not a folder. Give the study's folder.")
    derivative.check_folder(request.in_dir, request.out_dir)
    if not Ledger(request.out_dir).records():
        raise FileError(
            request.out_dir, "holds no results of batch. Run it with participant first."
        )
    if request.dry_run:
        return
    with discarding_unfinished(outputs := Outputs(force=True), reporter):
        _summarise(request, outputs, reporter, index=True)
    reporter.say(f"Wrote {request.out_dir / derivative.TABLE} and {derivative.INDEX}.")


def _summarise(request: BatchRequest, outputs: Outputs, reporter: Reporter, *, index: bool) -> None:
    scans = derivative.summarise(request.in_dir, request.out_dir, outputs, index=index)
    if request.level != "group":
        scans = [scan for scan in scans if scan.record.method == request.method.name]
    for warning in floor_warnings(scans):
        reporter.warn(warning)


def plan_study(request: BatchRequest, reporter: Reporter) -> Iterator[PlannedScan]:
    """What ``denoise_study`` would do with each scan: the work of ``--dry-run``."""
    study = _Study(request, reporter)
    planned, groups = {}, 0
    for runs in study.sets_of_runs():
        unfinished, plan = study.scans.unfinished(runs), study.scans.plan(runs)
        joining = {e: f"alone: {why}" if why else "alone" for e, why in plan.apart.items()}
        for group in plan.groups:
            groups += 1
            members = " + ".join(entry.image.name for entry in group)
            joining |= dict.fromkeys(group, f"group {groups}: {members}")
        for entry in runs:
            unsuited = study.outlines[entry].unsuited if entry in plan.apart else None
            is_idle = unsuited or entry not in unfinished
            planned[entry] = PlannedScan(
                "fail" if entry.problem else "skip" if is_idle else "run",
                request.in_dir / entry.image,
                entry.problem or unsuited or request.out_dir / study.command.layout.series(entry),
                joining[entry],
            )
    return (planned[entry] for entry in study.entries)


def _find(request: BatchRequest, finder: Finder) -> list[Entry]:
    entries = find_scans(request.in_dir, request.out_dir, request.glob, finder)
    derivative.check_folder(request.in_dir, request.out_dir)
    stand_in.check_folder(request.in_dir, request.out_dir, as_raw=request.as_raw)
    if not request.as_raw:
        return entries
    return [
        replace(e, problem=e.problem or stand_in.obstacle(request.out_dir, e.image))
        for e in entries
    ]


class _Study:
    """A study's scans, and the work on those that fall to this task."""

    def __init__(self, request: BatchRequest, reporter: Reporter) -> None:
        self.request, self.reporter = request, reporter
        finder, self.outputs = Finder(), Outputs(force=True)
        self.command, self.outlines = ScanCommand(request, finder), Outlines(request, finder)
        self._everyone = _find(request, finder)
        self.entries = select(self._everyone, request, reporter)
        self._workers, self._pool = Workers(request.method.program), None
        if request.pool_noise:
            self._pool = Pool(request, self.command, self.outlines, self._everyone, reporter)
        elif (table := request.out_dir / NOISE_TABLE).exists():
            reporter.warn(f"{table} is not used without --pool-noise.")
        self.scans = Scans(request, self.command, self.outlines, self._pool, self.outputs, reporter)
        self.scans.per_subject.update(
            entry.image.parts[0] for entry in self._everyone if entry.image.parts
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        """Scans are run within this block. A signal ends their processes."""
        with self._pool.reading() if self._pool else nullcontext(), on_signal(self._stop):
            yield

    def _stop(self) -> None:
        self._workers.stop()
        self.scans.abandon()

    def describe(self) -> None:
        """Write the files that say what the results' folder is."""
        study, results = self.request.in_dir, self.request.out_dir
        links = StudyLinks.between(study, results)
        if self.request.as_raw:
            stand_in.describe(study, results, links, self.outputs)
        else:
            derivative.describe(results, self.outputs)
            derivative.link_to_study(results, links, self.outputs)
            if self.request.method.request.options.has_error_bars:
                derivative.hide(results, replicates.NOT_IN_BIDS, self.outputs)

    def sets_of_runs(self) -> list[Runs]:
        """This task's scans: each by itself, or with the runs that it may be joined with."""
        first_of: dict[Entry, Runs] = {}
        for visit in visits(self.entries) if self.request.join_runs else ():
            plan = like_runs(visit, self.outlines)
            self.scans.apart |= plan.apart
            first_of |= {entry: tuple(group) for group in plan.groups for entry in group}
        return list(dict.fromkeys(first_of.get(entry, (entry,)) for entry in self.entries))

    def _run(self, label: str, sets: Sequence[Runs], work: Callable[[Runs, int], Task]) -> None:
        """Do a task, which is told its threads, for each set. They run side by side."""
        request, finished = self.request, 0
        outlines = ([self.outlines[entry] for entry in runs] for runs in sets)
        jobs, threads, fewer = resources.share_out(
            [
                partial(
                    memory_for, each, error_bars=self.request.method.request.options.has_error_bars
                )
                for each in outlines
                if each[0].shape and not each[0].unsuited
            ],
            request.jobs,
            request.run.threads,
        )
        if jobs > 1 or fewer:
            each = f"{count(jobs, 'scan')} at a time, on {count(threads, 'thread')} each"
            self.reporter.say(f"Running {each}{', to fit the memory' * fewer}.")
        if jobs > 1:
            compile_for_command(request.method.name, jobs * threads, self.reporter)

        def counted(runs: Runs) -> Task:
            nonlocal finished
            self.reporter.bar(label, finished, len(sets))
            yield from work(runs, threads)
            finished += 1
            self.reporter.bar(label, finished, len(sets))

        self._workers.run(map(counted, sets), jobs)

    def pool_noise(self) -> None:
        """Under ``--pool-noise``, give each of the whole study's protocols its coil count."""
        if not (pool := self._pool):
            return
        derivative.hide_noise_table(self.request.out_dir, self.outputs)
        unpooled = pool.unpooled()
        while unread := [(entry,) for entry in pool.unread(unpooled)]:
            # Each task of an array starts elsewhere, and then finds the others' readings.
            shard = self.request.shard
            first = len(unread) * (shard.number - 1) // shard.count if shard else 0
            turn = unread[first:] + unread[:first]
            self._run("pooling the noise", turn, lambda runs, n: pool.sampling(runs[0], n))
        pool.settle(unpooled, self.outputs)

    def denoise(self) -> None:
        """Denoise the scans that are not finished."""
        pending = {
            runs: left for runs in self.sets_of_runs() if (left := self.scans.unfinished(runs))
        }
        started, total = 0, sum(map(len, pending.values()))

        def attempt(runs: Runs, threads: int) -> Task:
            nonlocal started
            for entry in pending[runs]:
                started += 1
                self.reporter.say(f"[{started}/{total}] {entry.image}")
            yield from self.scans.denoise(runs, pending[runs], threads)

        self._run(self.request.method.name, list(pending), attempt)

    def copy_the_rest(self) -> bool:
        """Complete a stand-in. Returns whether every file could be copied."""
        records = self.scans.records
        statuses = {e: records[e].status if e in records else "done" for e in self.entries}
        return copy_the_rest(
            self.request, self._everyone, statuses, self.outlines, self.outputs, self.reporter
        )
