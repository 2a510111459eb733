"""Denoising one scan, or the like runs of a visit, and keeping the record of each."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path

from dmrinoise.errors import InputError
from dmrinoise.io import derivative, stand_in
from dmrinoise.io.ledger import Ledger, Record, confirm, fingerprint
from dmrinoise.io.links import StudyLinks
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import Entry
from dmrinoise.workflows.batch.headers import Outlines
from dmrinoise.workflows.batch.pooling import Pool
from dmrinoise.workflows.batch.scan_command import ScanCommand
from dmrinoise.workflows.batch.visits import Plan, aligned_runs
from dmrinoise.workflows.batch.worker import Task
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import BatchRequest

# One scan, or runs that their headers allow to be joined. They are finished, and redone, together.
Runs = tuple[Entry, ...]
_Records = dict[Entry, Record]


class Scans:
    """Tells which scans are finished, and gives the tasks that denoise the others.

    apart: why a scan has no partner under ``--join-runs``, as far as its header tells.
    records: of the scans that were attempted.
    """

    def __init__(
        self,
        request: BatchRequest,
        command: ScanCommand,
        outlines: Outlines,
        pool: Pool | None,
        outputs: Outputs,
        reporter: Reporter,
    ) -> None:
        self._request, self._command, self._outlines, self._pool = request, command, outlines, pool
        self._outputs, self._reporter, self._layout = outputs, reporter, command.layout
        self._ledger = Ledger(request.out_dir, one_per_scan=request.as_raw)
        self._links = StudyLinks.between(request.in_dir, request.out_dir)
        self._folders: dict[Runs, Outputs] = {}  # those made for the scans that are running
        self.per_subject: Counter[str] = Counter()
        self.apart: dict[Entry, str] = {}
        self.records: _Records = {}

    def abandon(self) -> None:
        """Take away the folders that were made for the running scans: the batch is ending."""
        for folders in list(self._folders.values()):
            folders.abandon()

    def _summary(self, entry: Entry, runs: Runs) -> dict:
        counts = {run: self._pool.coils_of(run) if self._pool else None for run in runs}
        return self._command.summary(entry, counts)

    def _inputs(self, entry: Entry, runs: Runs) -> list[Path]:
        return [file for run in dict.fromkeys((entry, *runs)) for file in self._command.inputs(run)]

    def _unchanged(self, entry: Entry, runs: Runs) -> Record | None:
        """Its last record, if that was made by the same request from the same inputs."""
        last = self._ledger.last(str(entry.image), self._request.method.name)
        if not last or entry.problem or self._request.run.force:
            return None
        if last.request != self._summary(entry, runs):
            return None
        try:
            confirmed = confirm(last, self._inputs(entry, runs))
        except InputError:
            return None
        if confirmed and confirmed != last and not self._request.dry_run:
            self._ledger.write(confirmed, self._outputs)  # spares the next run the checksums
        return confirmed

    def _stands(self, record: Record) -> bool:
        has_report = record.report and (self._request.out_dir / record.report).exists()
        return self._ledger.stands(record) and bool(has_report or not self._request.report)

    def unfinished(self, runs: Runs) -> Runs:
        """Those to attempt. A run that failed before does not have its partners redone."""
        last = {entry: self._unchanged(entry, runs) for entry in runs}
        if all(r and (r.status != "done" or self._stands(r)) for r in last.values()):
            return tuple(entry for entry, r in last.items() if r and r.status != "done")
        return runs

    def plan(self, runs: Runs) -> Plan:
        """Which of them are joined. That takes a look at each one's b0."""
        if len(runs) > 1:
            return aligned_runs(list(runs), self._outlines)
        return Plan([], {entry: self.apart.get(entry, "") for entry in runs})

    def denoise(self, runs: Runs, unfinished: Runs, threads: int) -> Task:
        """Attempt the unfinished ones, and store each one's record."""
        self._folders[runs] = Outputs()  # their own, so that a failure takes away no other's folder
        records = self._new_records(unfinished, runs)
        if unfinished != runs:
            yield from self._each_alone(records, runs, threads)
            if any(record.status == "done" for record in records.values()):
                records = self._new_records(unfinished := runs, runs)  # it can join them now
        if unfinished == runs:
            plan = self.plan(runs)
            for group in plan.groups:
                yield from self._together({entry: records[entry] for entry in group}, runs, threads)
            for entry, reason in plan.apart.items():
                records[entry].apart = reason
            yield from self._each_alone({e: records[e] for e in plan.apart}, runs, threads)
        folders = self._folders.pop(runs)
        if not any(record.status == "done" for record in records.values()):
            folders.discard()
        for entry, record in records.items():
            self._keep(entry, record)

    def _new_records(self, entries: Runs, runs: Runs) -> _Records:
        records, marks = {}, dict[Path, list]()
        for entry in entries:
            outline, result = self._outlines[entry], self._layout.series(entry)
            record = records[entry] = Record(
                str(entry.image), self._request.method.name, str(result), self._summary(entry, runs)
            )
            record.imaginary = str(entry.imaginary) if entry.imaginary else None
            if protocol := outline.protocol:
                record.protocol = (self._pool and self._pool.name_of(entry)) or protocol.name
                record.acquisition, record.traits = protocol.description, vars(protocol.traits)
                record.shown = outline.first_weighted
            if entry.problem or (outline.unsuited and len(runs) == 1):
                continue
            try:
                for path in self._inputs(entry, runs):
                    marks[path] = marks.get(path) or fingerprint(path)
                    record.inputs.append(marks[path])
            except InputError as error:
                record.error = str(error)
        return records

    def _each_alone(self, records: _Records, runs: Runs, threads: int) -> Task:
        for entry, record in records.items():
            record.error = record.error or entry.problem
            record.skipped = None if record.error else self._outlines[entry].unsuited
            if record.status == "done":
                record.error = yield from self._attempt({entry: record}, runs, threads)

    def _together(self, records: _Records, runs: Runs, threads: int) -> Task:
        """If that fails, each run is tried alone, and those that are sound are joined again."""
        if not (error := (yield from self._attempt(records, runs, threads))):
            return
        yield from self._each_alone(records, runs, threads)
        sound = {entry: record for entry, record in records.items() if not record.error}
        for record in sound.values():
            record.apart = f"joining its runs failed ({error.rstrip('.')})"
        # A lone b0 cannot be tried alone. It is to blame if no other run is.
        suspects = records.keys() - sound.keys() or {e for e in sound if sound[e].skipped}
        if suspects:
            for group in aligned_runs(
                [e for e in sound if e not in suspects], self._outlines
            ).groups:
                yield from self._attempt({entry: sound[entry] for entry in group}, runs, threads)
        for record in sound.values():
            if record.apart and record.status == "done":
                record.warnings.append(f"It was denoised alone, since {record.apart}.")

    def _attempt(
        self, records: _Records, runs: Runs, threads: int
    ) -> Generator[list[str], str | None, str | None]:
        """Denoise these as one series, and fill in their records. Returns any error."""
        try:
            coils = (yield from self._pool.allot(records, threads)) if self._pool else None
            for entry in records:
                self._folders[runs].make_folder(
                    self._request.out_dir / self._layout.series(entry).parent
                )
                if self.per_subject[entry.image.parts[0]] > 1:
                    self._folders[runs].commit()  # another scan may count on the folder
            arguments = self._command.arguments(list(records), threads, coils)
            self._reporter.detail(f"Running: dmrinoise {shlex.join(arguments)}")
            if error := (yield arguments):
                return error
            for entry, record in records.items():
                self._note_success(entry, record, [other for other in records if other != entry])
        except (InputError, OSError) as error:
            self._outputs.discard()
            return str(error)
        return None

    def _note_success(self, entry: Entry, record: Record, partners: list[Entry]) -> None:
        request, layout = self._request, self._layout
        sources = [file for run in (entry, *partners) for file in self._command.sources(run)]
        sidecars = [request.out_dir / path for path in layout.sidecars(entry)]
        if request.as_raw:
            stand_in.declare(sidecars[0], sources, self._links, self._outputs)
            stand_in.drop_new_tables(request.in_dir, request.out_dir, entry.image)
        for path in [] if request.as_raw else sidecars:
            derivative.name_sources(path, sources, self._links, self._outputs)
        sidecar = Sidecar.read(sidecars[:1])
        step = sidecar.steps[-1]
        record.noise, record.warnings = sidecar.noise, step["Warnings"]
        record.dropouts = len(step["Dropouts"]) if "Dropouts" in step else None
        record.guard = step.get("Guard", {}).get("Outcome")
        errors = step.get("Replicates", {}).get("WhiteMatterStandardErrors")
        record.standard_errors = errors["Denoised"] if errors else {}
        record.report = str(report) if (report := layout.report(entry)) else None
        record.outputs, record.skipped = layout.written(entry), None
        if partners:
            record.joined, record.apart = [str(other.image) for other in partners], ""

    def _keep(self, entry: Entry, record: Record) -> None:
        if record.error:
            error = record.error.removeprefix(f"{self._request.in_dir / entry.image}: ")
            record = replace(record, error=error)
            self._reporter.error(f"{entry.image}: {error}")
        elif record.skipped:
            self._reporter.warn(f"{entry.image} was skipped: it {record.skipped}")
        if record.apart and not record.error:
            self._reporter.say(f"{entry.image} was not joined: {record.apart.rstrip('.')}.")
        for warning in record.warnings:
            self._reporter.warn(f"{entry.image}: {warning}")
        self._ledger.write(record, self._outputs)
        self.records[entry] = record
