"""Denoising every scan of a study that is not yet finished."""

from __future__ import annotations

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dmrinoise.errors import InputError
from dmrinoise.io import derivative, names
from dmrinoise.io.finder import Finder
from dmrinoise.io.ledger import Ledger, Record, confirm, fingerprint
from dmrinoise.io.links import StudyLinks
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import Entry, find_scans, of_subjects
from dmrinoise.workflows.batch.scan_command import ScanCommand
from dmrinoise.workflows.batch.skipping import reason_to_skip
from dmrinoise.workflows.batch.worker import Worker
from dmrinoise.workflows.cleanup import discarding_unfinished, on_signal
from dmrinoise.workflows.report import require_report_extra
from dmrinoise.workflows.reporter import Reporter, count
from dmrinoise.workflows.requests import BatchRequest, UsageError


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

    with discarding_unfinished(study.outputs, reporter), on_signal(study.worker.stop):
        # Denoise those that are not finished.
        derivative.describe(request.out_dir, study.outputs)
        derivative.link_to_study(request.out_dir, study.links, study.outputs)
        pending = [entry for entry in entries if not study.is_finished(entry)]
        by_status: dict[str, list[str]] = defaultdict(list)
        for number, entry in enumerate(pending):
            reporter.say(f"[{number + 1}/{len(pending)}] {entry.image}")
            reporter.bar(request.method.name, number, len(pending))
            by_status[study.attempt(entry).status].append(str(entry.image))
        done, skipped, failed = (by_status[status] for status in ("done", "skipped", "failed"))

        # Write the study's table.
        derivative.summarise(request.in_dir, request.out_dir, study.outputs, index=request.report)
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
        derivative.summarise(request.in_dir, request.out_dir, outputs, index=True)
    reporter.say(f"Wrote {request.out_dir / derivative.TABLE} and {derivative.INDEX}.")


def plan_study(request: BatchRequest, reporter: Reporter) -> Iterator[PlannedScan]:
    """What ``denoise_study`` would do with each scan: the work of ``--dry-run``."""
    study = _Study(request, reporter)
    for entry in study.select_scans():
        unsuited = reason_to_skip(request, entry, study.finder)
        action = (
            "fail" if entry.problem else "skip" if unsuited or study.is_finished(entry) else "run"
        )
        outcome = entry.problem or unsuited or request.out_dir / entry.result(request.method.name)
        yield PlannedScan(action, request.in_dir / entry.image, outcome)


class _Study:
    """A study's scans, and the record of what has been done to each."""

    def __init__(self, request: BatchRequest, reporter: Reporter) -> None:
        self.request, self.reporter = request, reporter
        self.finder = Finder()
        self.command = ScanCommand(request, self.finder)
        self.ledger = Ledger(request.out_dir)
        self.links = StudyLinks.between(request.in_dir, request.out_dir)
        self.outputs = Outputs(force=True)
        self.worker = Worker(request.method.program)
        self._scans_per_subject: Counter[str] = Counter()

    def select_scans(self) -> list[Entry]:
        """The scans of the chosen subjects that fall to this task of a job array."""
        request = self.request
        entries = find_scans(request.in_dir, request.out_dir, request.glob)
        derivative.check_folder(request.in_dir, request.out_dir)
        self._scans_per_subject.update(part for entry in entries for part in entry.image.parts[:1])
        if labels := " ".join(request.participant_labels).replace(",", " ").split():
            entries = of_subjects(entries, labels, request.in_dir)
        elif request.participant_labels:
            raise UsageError("--participant-label is empty. Is a shell variable not set?")
        if shard := request.shard:
            everyone, entries = len(entries), shard.take(entries)
            self.reporter.say(f"Shard {shard.number}/{shard.count}: {len(entries)} of {everyone}.")
        return entries

    def is_finished(self, entry: Entry) -> bool:
        """Whether the same request was met from the same inputs."""
        request = self.request
        done = self.ledger.success(str(entry.image), request.method.name)
        if not done or done.request != self.command.summary or entry.problem or request.run.force:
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

    def attempt(self, entry: Entry) -> Record:
        """Denoise one scan, and store the record of its success or failure."""
        method = self.request.method.name
        record = Record(str(entry.image), method, str(entry.result(method)), self.command.summary)
        try:
            self._denoise(entry, record)
        except (InputError, OSError) as error:
            record.error = str(error).removeprefix(f"{self.request.in_dir / entry.image}: ")
            self.reporter.error(f"{entry.image}: {record.error}")
            self.outputs.discard()
        for warning in record.warnings:
            self.reporter.warn(f"{entry.image}: {warning}")
        self.ledger.write(record, self.outputs)
        return record

    def _denoise(self, entry: Entry, record: Record) -> None:
        if entry.problem:
            raise InputError(entry.problem)
        if reason := reason_to_skip(self.request, entry, self.finder):
            record.skipped = reason
            self.reporter.warn(f"{entry.image} was skipped: it {reason}")
            return
        results = self.request.out_dir
        record.inputs = [fingerprint(path) for path in self.command.inputs(entry)]
        result = results / record.result
        self.outputs.make_folder(result.parent)
        if self._scans_per_subject[entry.image.parts[0]] > 1:
            self.outputs.commit()  # keeps the folder after a failure: another task may count on it
        arguments = self.command.arguments(entry)
        self.reporter.detail(f"Running: dmrinoise {shlex.join(arguments)}")
        if error := self.worker.run(arguments):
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
