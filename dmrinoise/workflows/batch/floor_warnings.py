"""Telling the user that like scans do not agree on their noise floor."""

from __future__ import annotations

from collections.abc import Iterator

from dmrinoise.io.derivative import TABLE
from dmrinoise.io.noise_table import NOISE_TABLE
from dmrinoise.io.summary import ScanSummary, grouped
from dmrinoise.workflows.reporter import count

_MOST_NAMED = 3  # the table has them all


def some(items: list[str]) -> str:
    """The first few, and how many more there are."""
    more = f", and {len(items) - _MOST_NAMED} more" if items[_MOST_NAMED:] else ""
    return ", ".join(items[:_MOST_NAMED]) + more


def floor_warnings(scans: list[ScanSummary]) -> Iterator[str]:
    """At most one each for scans that were not pooled, and for those given less or more floor."""
    spans, spared, against_pool = [], list[str](), list[str]()
    for (_, protocol), alike in grouped(scans, lambda scan: scan.kind).items():
        marked = [scan.record for scan in alike if "coils" in scan.marks]
        for scan in alike:
            if "coils" in scan.marks and (pooled := scan.record.pooled_coils) is not None:
                is_spared = scan.marks["coils"] == "low" and scan.figure("Coils") != pooled
                (spared if is_spared else against_pool).append(scan.record.scan)
        if any(record.pooled_coils is None for record in marked):
            counts = [floor.coils for scan in alike if (floor := scan.own_floor)]
            spans.append(f"from {min(counts):.3g} to {max(counts):.3g} in {protocol}")
    if spans:
        yield (
            f"Scans of one protocol lost different noise floors: their coil counts run "
            f"{some(spans)}. That can pass for a difference between subjects. Add --pool-noise to "
            f"give each protocol one count. {TABLE} marks the scans."
        )
    if spared:
        yield (
            f"The count in {NOISE_TABLE} is more than the tissue of {count(len(spared), 'scan')} "
            f"allows: {some(spared)}. It would have removed signal, so each kept its own. See "
            f"own_coils in {TABLE}, and check how they were reconstructed."
        )
    if against_pool:
        yield (
            f"The noise of {count(len(against_pool), 'scan')} contradicts the coil count in "
            f"{NOISE_TABLE}: {some(against_pool)}. That count was used all the same. See "
            f"own_coils in {TABLE}, and check how they were reconstructed."
        )
