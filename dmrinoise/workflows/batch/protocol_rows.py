"""Which row of ``noise.tsv`` applies to which scan.

A row that version 0.3.0 wrote goes on applying to the scans that it was written for, and to those
like them. So the file is never rewritten, and a count that the user edited holds.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from dmrinoise.io.noise_table import NOISE_TABLE
from dmrinoise.io.protocol import Protocol, sets_of_like
from dmrinoise.io.study import Entry


def _commonest_first(names: list[str]) -> list[str]:
    counts = Counter(names)
    return sorted(counts, key=lambda name: (-counts[name], name))


class ProtocolRows:
    """coils, names: each scan's count, if it has a row, and the name of its protocol.
    lacking: the scans of each protocol that has no row, by the name that its row will have.
    """

    def __init__(self, protocols: dict[Entry, Protocol], floors: dict[str, float]) -> None:
        self._floors, self.lacking = floors, dict[str, list[Entry]]()
        self._rows_of: dict[str, set[str]] = defaultdict(set)  # by the protocol's name
        self._protocols_of: dict[str, set[str]] = defaultdict(set)  # by the row's
        entries, found = list(protocols), dict[Entry, tuple[str, str]]()
        for indices in sets_of_like([protocol.traits for protocol in protocols.values()]):
            found |= self._place({entries[n]: protocols[entries[n]] for n in indices})
        self.coils = {entry: floors[row] for entry, (_, row) in found.items()}
        self.names = {entry: name for name, alike in self.lacking.items() for entry in alike}
        for entry, (name, row) in found.items():
            self.names[entry] = row if len(self._protocols_of[row]) == 1 else name

    def _place(self, alike: dict[Entry, Protocol]) -> dict[Entry, tuple[str, str]]:
        """The protocol's name and the row, for each scan. A row of today's names comes first."""
        names = _commonest_first([protocol.name for protocol in alike.values()])
        former = _commonest_first([protocol.former_name for protocol in alike.values()])
        listed = [[name for name in each if name in self._floors] for each in (names, former)]
        if not (rows := listed[0] or listed[1]):
            self.lacking.setdefault(names[0], []).extend(alike)
            return {}
        found = {}
        for entry, protocol in alike.items():
            row = next((n for n in (protocol.name, protocol.former_name) if n in rows), rows[0])
            self._rows_of[names[0]].add(row)
            self._protocols_of[row].add(names[0])
            found[entry] = names[0], row
        return found

    def warnings(self) -> Iterator[str]:
        """Of rows and protocols that do not go one to one."""
        for row, protocols in self._protocols_of.items():
            if len(protocols) > 1:
                yield (
                    f"The row {row} of {NOISE_TABLE} covers scans that were acquired differently: "
                    f"{', '.join(sorted(protocols))}. Its count applies to them all. Delete it to "
                    "have each pooled by itself, or add rows with those names."
                )
        for rows in self._rows_of.values():
            if len({self._floors[row] for row in rows}) > 1:
                yield (
                    f"The rows {' and '.join(sorted(rows))} of {NOISE_TABLE} are of one protocol. "
                    "Each applies to its own scans. Keep only one to give them all its count."
                )
        if idle := [row for row in self._floors if row not in self._protocols_of]:
            yield f"These rows of {NOISE_TABLE} apply to no scan: {', '.join(idle)}."
