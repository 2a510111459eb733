"""``--pool-noise``: one coil count for each protocol.

The tasks of a job array agree on it without a lock. Each picks the same few scans of the whole
study, whatever its own share. A scan's reading is stored by whoever has it first and is never
replaced, so even nodes whose arithmetic differs pool the same figures.
"""

from __future__ import annotations

import tempfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dmrinoise.errors import InputError
from dmrinoise.evaluation.cohort import Floor, pooled_coils
from dmrinoise.io import names
from dmrinoise.io.ledger import Ledger, Record
from dmrinoise.io.noise_table import NOISE_TABLE, PooledFloor, add_floors, read_floors
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import Entry
from dmrinoise.workflows.batch.headers import Outlines
from dmrinoise.workflows.batch.protocol_rows import ProtocolRows
from dmrinoise.workflows.batch.scan_command import ScanCommand
from dmrinoise.workflows.batch.worker import Task
from dmrinoise.workflows.cleanup import on_signal
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import BatchRequest

_SAMPLE = 5  # scans of a protocol: their median stands two wild ones
_NOT_POOLED = f"its protocol has no coil count in {NOISE_TABLE}. Run the batch again."


def in_sampling_order(entries: list[Entry]) -> list[Entry]:
    """A few from all along the list, since names often follow the groups; then the others."""
    places = {len(entries) * (2 * n + 1) // (2 * _SAMPLE) for n in range(_SAMPLE)}
    return [entry for _, entry in sorted(enumerate(entries), key=lambda at: at[0] not in places)]


class Pool:
    """The protocols' coil counts, as in ``noise.tsv``, and the readings that make new ones."""

    def __init__(
        self,
        batch: BatchRequest,
        command: ScanCommand,
        outlines: Outlines,
        everyone: list[Entry],
        reporter: Reporter,
    ) -> None:
        self._command, self._outlines, self._reporter = command, outlines, reporter
        self._ledger, self.path = Ledger(batch.out_dir), batch.out_dir / NOISE_TABLE
        found = {e: outlines[e].protocol for e in everyone if not outlines[e].unsuited}
        self._protocols = {entry: protocol for entry, protocol in found.items() if protocol}
        self._rows = ProtocolRows(self._protocols, read_floors(self.path))
        for warning in self._rows.warnings():
            reporter.warn(warning)
        self._scratch = Path()
        self._readings: dict[Entry, dict[str, Any]] = {}
        self.errors: dict[Entry, str] = {}  # why a scan has no reading

    def coils_of(self, entry: Entry) -> float | None:
        """None if its protocol has no count yet."""
        return self._rows.coils.get(entry)

    def name_of(self, entry: Entry) -> str | None:
        """Its protocol's name, which is that of its row unless other protocols share that."""
        return self._rows.names.get(entry)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Readings are taken within this block. Their σ maps are not kept."""
        folder = tempfile.TemporaryDirectory(prefix="dmrinoise-", ignore_cleanup_errors=True)
        with folder, on_signal(folder.cleanup):
            self._scratch = Path(folder.name)
            yield

    def read(
        self, entry: Entry, threads: int
    ) -> Generator[list[str], str | None, dict[str, Any] | None]:
        """Part of a task: the scan's own ``Noise``, or None with an entry in ``errors``."""
        if entry in self.errors:
            return None
        key = self._command.reading_key(entry)
        if (noise := self._ledger.reading(key)) is None:
            sigma = self._scratch / f"{key}.nii"
            if error := (yield self._command.reading_arguments(entry, sigma, threads)):
                self.errors[entry] = error
                return None
            noise = self._ledger.keep_reading(
                key, Sidecar.read([names.beside(sigma, ".json")]).noise
            )
            sigma.unlink()
        self._readings[entry] = noise
        return noise

    def allot(
        self, records: dict[Entry, Record], threads: int
    ) -> Generator[list[str], str | None, float]:
        """Part of a task: the count for these runs, which is no more than any of them allows.

        Runs of b0s have no faint tissue to read, and follow those that they are joined with.
        """
        counts = []
        for entry, record in records.items():
            run = self._outlines[entry].run
            if len(records) > 1 and run and not run.is_weighted:
                continue
            record.own_noise = (yield from self.read(entry, threads)) or {}
            record.pooled_coils = pooled = self.coils_of(entry)
            if pooled is None or not (own := Floor.of(record.own_noise)):
                raise InputError(self.errors.get(entry, _NOT_POOLED))
            counts.append(own.limit(pooled))
        for record in records.values():
            if not record.own_noise:
                record.pooled_coils = min(counts)
        return min(counts)

    def unpooled(self) -> dict[str, list[Entry]]:
        """The scans of each protocol that lacks a count, in the order in which they are read."""
        return {name: in_sampling_order(alike) for name, alike in self._rows.lacking.items()}

    def _sample(self, scans: list[Entry]) -> list[Entry]:
        return [entry for entry in scans if entry not in self.errors][:_SAMPLE]

    def unread(self, unpooled: dict[str, list[Entry]]) -> list[Entry]:
        """The scans to read next. One that could not be read has given its place to another."""
        samples = map(self._sample, unpooled.values())
        return [entry for sample in samples for entry in sample if entry not in self._readings]

    def sampling(self, entry: Entry, threads: int) -> Task:
        """The task of reading one scan for its protocol's count."""
        self._reporter.say(f"Reading the noise of {entry.image}")
        yield from self.read(entry, threads)

    def settle(self, unpooled: dict[str, list[Entry]], outputs: Outputs) -> None:
        """Write the new counts. What the file then says holds, whichever task wrote it."""
        rows = []
        for name, scans in unpooled.items():
            read = {e: floor for e in self._sample(scans) if (floor := Floor.of(self._readings[e]))}
            if read:
                coils = round(pooled_coils(list(read.values())), 2)
                origin = " + ".join(f"{e.subject} ({f.coils:.3g})" for e, f in read.items())
                description = self._protocols[next(iter(read))].description
                rows.append(PooledFloor(name, coils, description, origin))
        add_floors(self.path, rows, outputs)
        self._rows = ProtocolRows(self._protocols, floors := read_floors(self.path))
        for row in rows:
            coils = floors.get(row.protocol, row.coils)
            self._reporter.say(f"Protocol {row.protocol} ({row.description}): coils {coils:g}.")
