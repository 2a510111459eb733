"""``--pool-noise``: one coil count for each protocol.

The tasks of a job array agree on it without a lock. Each picks the same few scans of the whole
study, whatever its own share. A scan's reading is stored by whoever has it first and is never
replaced, so even nodes whose arithmetic differs pool the same figures.
"""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dmrinoise.evaluation.cohort import Floor, pooled_coils
from dmrinoise.io import names
from dmrinoise.io.ledger import Ledger
from dmrinoise.io.noise_table import NOISE_TABLE, PooledFloor, add_floors, read_floors
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.protocol import Protocol
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import Entry
from dmrinoise.workflows.batch.headers import Outlines
from dmrinoise.workflows.batch.scan_command import ScanCommand
from dmrinoise.workflows.batch.worker import Task
from dmrinoise.workflows.cleanup import on_signal
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import BatchRequest

_SAMPLE = 5  # scans of a protocol: their median stands two wild ones


def in_sampling_order(entries: list[Entry]) -> list[Entry]:
    """A few from all along the list, since names often follow the groups; then the others."""
    places = {len(entries) * (2 * n + 1) // (2 * _SAMPLE) for n in range(_SAMPLE)}
    return [entry for _, entry in sorted(enumerate(entries), key=lambda at: at[0] not in places)]


class Pool:
    """The protocols' coil counts, as in ``noise.tsv``, and the readings that make new ones."""

    def __init__(
        self, batch: BatchRequest, command: ScanCommand, outlines: Outlines, reporter: Reporter
    ) -> None:
        self._command, self._outlines, self._reporter = command, outlines, reporter
        self._ledger, self.path = Ledger(batch.out_dir), batch.out_dir / NOISE_TABLE
        self._coils = read_floors(self.path)
        self._scratch = Path()
        self._readings: dict[Entry, dict[str, Any]] = {}
        self.errors: dict[Entry, str] = {}  # why a scan has no reading

    def coils_of(self, entry: Entry) -> float | None:
        """None if its protocol has no count yet."""
        protocol = self._outlines[entry].protocol
        return self._coils.get(protocol.name) if protocol else None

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

    def unpooled(self, everyone: list[Entry]) -> dict[Protocol, list[Entry]]:
        """The scans of each protocol that lacks a count, in the order in which they are read."""
        protocols: dict[str, Protocol] = {}
        scans = defaultdict(list)
        for entry in everyone:
            if (protocol := self._outlines[entry].protocol) and protocol.name not in self._coils:
                scans[protocols.setdefault(protocol.name, protocol)].append(entry)
        return {protocol: in_sampling_order(alike) for protocol, alike in scans.items()}

    def _sample(self, scans: list[Entry]) -> list[Entry]:
        return [entry for entry in scans if entry not in self.errors][:_SAMPLE]

    def unread(self, unpooled: dict[Protocol, list[Entry]]) -> list[Entry]:
        """The scans to read next. One that could not be read has given its place to another."""
        samples = map(self._sample, unpooled.values())
        return [entry for sample in samples for entry in sample if entry not in self._readings]

    def sampling(self, entry: Entry, threads: int) -> Task:
        """The task of reading one scan for its protocol's count."""
        self._reporter.say(f"Reading the noise of {entry.image}")
        yield from self.read(entry, threads)

    def settle(self, unpooled: dict[Protocol, list[Entry]], outputs: Outputs) -> None:
        """Write the new counts. What the file then says holds, whichever task wrote it."""
        rows = []
        for protocol, scans in unpooled.items():
            read = {e: floor for e in self._sample(scans) if (floor := Floor.of(self._readings[e]))}
            if read:
                coils = round(pooled_coils(list(read.values())), 2)
                origin = " + ".join(f"{e.subject} ({f.coils:.3g})" for e, f in read.items())
                rows.append(PooledFloor(protocol.name, coils, protocol.description, origin))
        add_floors(self.path, rows, outputs)
        self._coils = read_floors(self.path)
        for row in rows:
            coils = self._coils.get(row.protocol, row.coils)
            self._reporter.say(f"Protocol {row.protocol} ({row.description}): coils {coils:g}.")
