"""Denoising every scan of a study that is not yet finished."""

from __future__ import annotations

import shlex
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

from dmrinoise import resources
from dmrinoise.errors import InputError
from dmrinoise.io import derivative, names
from dmrinoise.io.finder import Finder
from dmrinoise.io.ledger import Ledger, Record, confirm, fingerprint
from dmrinoise.io.links import StudyLinks
from dmrinoise.io.noise_table import NOISE_TABLE
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import Entry, find_scans, of_subjects
from dmrinoise.workflows.batch.floor_warnings import floor_warnings
from dmrinoise.workflows.batch.headers import Outlines
from dmrinoise.workflows.batch.pooling import Pool
from dmrinoise.workflows.batch.scan_command import ScanCommand
from dmrinoise.workflows.batch.worker import Task, Workers
from dmrinoise.workflows.cleanup import discarding_unfinished, on_signal
from dmrinoise.workflows.compiling import compile_for_command
from dmrinoise.workflows.report import require_report_extra
from dmrinoise.workflows.reporter import Reporter, count
from dmrinoise.workflows.requests import BatchRequest, UsageError

_NOT_POOLED = f"its protocol has no coil count in {NOISE_TABLE}. Run the batch again."


class PlannedScan(NamedTuple):
    """What a batch would do with one scan."""

    action: str  # "run", "skip" or "fail"
    image: Path
    outcome: Path | str  # the result's file, or why the scan would have none


def denoise_study(request: BatchRequest, reporter: Reporter) -> bool:
    """Write a BIDS derivative of the study. Returns whether every scan is now finished."""
    # Find the scans, and check what can be checked.
    study = _Study(request, reporter)
    entries = study.select_scans()
    if request.report:
        require_report_extra()

    with discarding_unfinished(study.outputs, reporter), study.running():
        # Denoise those that are not finished.
        derivative.describe(request.out_dir, study.outputs)
        derivative.link_to_study(request.out_dir, study.links, study.outputs)
        study.pool_noise()
        pending = [entry for entry in entries if not study.is_finished(entry)]
        by_status: dict[str, list[str]] = defaultdict(list)
        for record in study.denoise(pending):
            by_status[record.status].append(record.scan)
        done, skipped, failed = (by_status[status] for status in ("done", "skipped", "failed"))

        # Write the study's table.
        _summarise(request, study.outputs, reporter, index=request.report)
        unsuited = f"{len(skipped)} skipped as unsuited, " if skipped else ""
        reporter.say(
            f"{len(done)} done, {len(entries) - len(pending)} skipped as finished, "
            f"{unsuited}{len(failed)} failed. See {request.out_dir / derivative.TABLE}."
        )
        if failed:
            reporter.error(f"{count(len(failed), 'scan')} failed: {', '.join(failed)}")
    return not failed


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
    for entry in study.select_scans():
        unsuited = study.outlines[entry].unsuited
        action = (
            "fail" if entry.problem else "skip" if unsuited or study.is_finished(entry) else "run"
        )
        outcome = entry.problem or unsuited or request.out_dir / entry.result(request.method.name)
        yield PlannedScan(action, request.in_dir / entry.image, outcome)


class _Study:
    """A study's scans, and the record of what has been done to each."""

    def __init__(self, request: BatchRequest, reporter: Reporter) -> None:
        self.request, self.reporter = request, reporter
        finder = Finder()
        self.command, self.outlines = ScanCommand(request, finder), Outlines(request, finder)
        self.ledger = Ledger(request.out_dir)
        self.links = StudyLinks.between(request.in_dir, request.out_dir)
        self.outputs = Outputs(force=True)
        self._workers = Workers(request.method.program)
        self._pool = (
            Pool(request, self.command, self.outlines, reporter) if request.pool_noise else None
        )
        self._everyone: list[Entry] = []
        self._folders: dict[Entry, Outputs] = {}  # those made for the scans that are running
        self._scans_per_subject: Counter[str] = Counter()

    def select_scans(self) -> list[Entry]:
        """The scans of the chosen subjects that fall to this task of a job array."""
        request = self.request
        entries = self._everyone = find_scans(request.in_dir, request.out_dir, request.glob)
        derivative.check_folder(request.in_dir, request.out_dir)
        self._scans_per_subject.update(part for entry in entries for part in entry.image.parts[:1])
        if labels := " ".join(request.participant_labels).replace(",", " ").split():
            entries = of_subjects(entries, labels, request.in_dir)
        elif request.participant_labels:
            raise UsageError("--participant-label is empty. Is a shell variable not set?")
        if shard := request.shard:
            everyone, entries = len(entries), shard.take(entries)
            self.reporter.say(f"Shard {shard.number}/{shard.count}: {len(entries)} of {everyone}.")
        if not request.pool_noise and (table := request.out_dir / NOISE_TABLE).exists():
            self.reporter.warn(f"{table} is not used without --pool-noise.")
        return entries

    @contextmanager
    def running(self) -> Iterator[None]:
        """Scans are run within this block. A signal ends their processes."""
        with self._pool.reading() if self._pool else nullcontext(), on_signal(self._stop):
            yield

    def _stop(self) -> None:
        self._workers.stop()
        for folders in list(self._folders.values()):
            folders.abandon()

    def _run(self, label: str, entries: list[Entry], work: Callable[[Entry, int], Task]) -> None:
        """Do a task, which is told its threads, for each scan. They run side by side."""
        request, finished = self.request, 0
        outlines = [self.outlines[entry] for entry in entries]
        jobs, threads, fewer = resources.share_out(
            [outline.memory for outline in outlines if outline.shape],
            request.jobs,
            request.run.threads,
        )
        if jobs > 1 or fewer:
            each = f"{count(jobs, 'scan')} at a time, on {count(threads, 'thread')} each"
            self.reporter.say(f"Running {each}{', to fit the memory' * fewer}.")
        if jobs > 1:
            compile_for_command(request.method.name, jobs * threads, self.reporter)

        def counted(entry: Entry) -> Task:
            nonlocal finished
            self.reporter.bar(label, finished, len(entries))
            yield from work(entry, threads)
            finished += 1
            self.reporter.bar(label, finished, len(entries))

        self._workers.run(map(counted, entries), jobs)

    def pool_noise(self) -> None:
        """Under ``--pool-noise``, give each of the whole study's protocols its coil count."""
        if not (pool := self._pool):
            return
        derivative.hide_noise_table(self.request.out_dir, self.outputs)
        unpooled = pool.unpooled(self._everyone)
        while unread := pool.unread(unpooled):
            # Each task of an array starts elsewhere, and then finds the others' readings.
            shard = self.request.shard
            first = len(unread) * (shard.number - 1) // shard.count if shard else 0
            self._run("pooling the noise", unread[first:] + unread[:first], pool.sampling)
        pool.settle(unpooled, self.outputs)

    def _pooled_coils(self, entry: Entry) -> float | None:
        return self._pool.coils_of(entry) if self._pool else None

    def is_finished(self, entry: Entry) -> bool:
        """Whether the same request was met from the same inputs."""
        request = self.request
        done = self.ledger.success(str(entry.image), request.method.name)
        if not done or entry.problem or request.run.force:
            return False
        if done.request != self.command.summary(self._pooled_coils(entry)):
            return False
        if request.report and not (done.report and (request.out_dir / done.report).exists()):
            return False
        try:
            confirmed = confirm(done, self.command.inputs(entry))
        except InputError:
            return False
        if confirmed and confirmed != done and not request.dry_run:
            self.ledger.write(confirmed, self.outputs)  # spares the next run the checksums
        return confirmed is not None

    def denoise(self, entries: list[Entry]) -> list[Record]:
        """Denoise the scans, and store the record of each one's success or failure."""
        method, records = self.request.method.name, list[Record]()

        def attempt(entry: Entry, threads: int) -> Task:
            summary = self.command.summary(self._pooled_coils(entry))
            records.append(Record(str(entry.image), method, str(entry.result(method)), summary))
            self.reporter.say(f"[{len(records)}/{len(entries)}] {entry.image}")
            yield from self._attempt(entry, records[-1], threads)

        self._run(method, entries, attempt)
        return records

    def _attempt(self, entry: Entry, record: Record, threads: int) -> Task:
        folders = Outputs()  # its own, so that its failure takes away no other scan's folder
        self._folders[entry] = folders
        try:
            yield from self._denoise(entry, record, folders, threads)
        except (InputError, OSError) as error:
            record.error = str(error).removeprefix(f"{self.request.in_dir / entry.image}: ")
            self.reporter.error(f"{entry.image}: {record.error}")
            self.outputs.discard()
            folders.discard()
        del self._folders[entry]
        for warning in record.warnings:
            self.reporter.warn(f"{entry.image}: {warning}")
        self.ledger.write(record, self.outputs)

    def _denoise(self, entry: Entry, record: Record, folders: Outputs, threads: int) -> Task:
        outline, results = self.outlines[entry], self.request.out_dir
        if entry.problem:
            raise InputError(entry.problem)
        if outline.unsuited:
            record.skipped = outline.unsuited
            self.reporter.warn(f"{entry.image} was skipped: it {outline.unsuited}")
            return
        if protocol := outline.protocol:
            record.protocol, record.acquisition = protocol.name, protocol.description
        record.inputs = [fingerprint(path) for path in self.command.inputs(entry)]
        if pool := self._pool:
            record.own_noise = (yield from pool.read(entry, threads)) or {}
            if (coils := pool.coils_of(entry)) is None:
                raise InputError(pool.errors.get(entry, _NOT_POOLED))
            record.pooled_coils = coils
        result = results / record.result
        folders.make_folder(result.parent)
        if self._scans_per_subject[entry.image.parts[0]] > 1:
            folders.commit()  # keeps the folder after a failure: another scan may count on it
        arguments = self.command.arguments(entry, threads, record.pooled_coils)
        self.reporter.detail(f"Running: dmrinoise {shlex.join(arguments)}")
        if error := (yield arguments):
            raise InputError(error)
        for path in self.command.sidecars(entry):
            derivative.name_sources(
                results / path, self.command.sources(entry), self.links, self.outputs
            )
        sidecar = Sidecar.read([names.beside(result, ".json")])
        step = sidecar.steps[-1]
        record.noise, record.warnings = sidecar.noise, step["Warnings"]
        record.dropouts = len(step["Dropouts"]) if "Dropouts" in step else None
        record.guard = step.get("Guard", {}).get("Outcome")
        record.report = str(report) if (report := self.command.report(entry)) else None
        record.outputs = {
            str(file): (results / file).stat().st_size for file in self.command.outputs(entry)
        }
