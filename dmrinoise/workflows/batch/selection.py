"""Which scans of a study fall to this run: those of the chosen subjects, and of its shard."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from dmrinoise.io.study import Entry, of_subjects
from dmrinoise.workflows.batch.visits import visits
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import BatchRequest, UsageError


def subject_folder(file: Path) -> str | None:
    """The BIDS subject's folder that a path within the study starts with."""
    return file.parts[0] if len(file.parts) > 1 and file.parts[0].startswith("sub-") else None


def _indivisible(entries: list[Entry], request: BatchRequest) -> list[list[Entry]]:
    """The scans that one task must take together.

    In a stand-in that is a whole subject, whose other files must not point at a scan that failed.
    """
    units = visits(entries) if request.join_runs else [[entry] for entry in entries]
    merged: dict[str | int, list[Entry]] = defaultdict(list)
    for number, unit in enumerate(units):
        subject = subject_folder(unit[0].image) if request.as_raw else None
        merged[subject or number] += unit
    return list(merged.values())


def select(everyone: list[Entry], request: BatchRequest, reporter: Reporter) -> list[Entry]:
    """In the order of ``everyone``."""
    entries = everyone
    if labels := " ".join(request.participant_labels).replace(",", " ").split():
        entries = of_subjects(entries, labels, request.in_dir)
    elif request.participant_labels:
        raise UsageError("--participant-label is empty. Is a shell variable not set?")
    if not (shard := request.shard):
        return entries
    ours = {entry for unit in shard.take(_indivisible(entries, request)) for entry in unit}
    reporter.say(f"Shard {shard.number}/{shard.count}: {len(ours)} of {len(entries)}.")
    return [entry for entry in entries if entry in ours]
