"""What a study's records say when they are laid side by side."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import TypeVar

from dmrinoise.evaluation.cohort import Floor, GroupComparison, outliers, pooled_coils
from dmrinoise.io.ledger import Record
from dmrinoise.io.protocol import Traits, sets_of_like
from dmrinoise.io.study import Entry

COLUMNS = (
    *("scan", "method", "status", "sigma", "snr", "coils", "outlier"),
    *("warnings", "error", "result", "report", "dropouts", "guard", "protocol", "own_coils"),
    *("acquisition", "joined", "se_fa", "se_md", "se_mk"),
)
Key = TypeVar("Key", bound=Hashable)


@dataclass
class ScanSummary:
    """One row of the study's table.

    protocol: its name. Records of the first versions have only an ``acq`` label.
    marks: "high" or "low" by the name of a figure.
    """

    record: Record
    protocol: str
    marks: dict[str, str] = field(default_factory=dict)

    @property
    def entry(self) -> Entry:
        return Entry(Path(self.record.scan))

    @property
    def kind(self) -> tuple[str, str]:
        """Scans are compared if this is the same."""
        return self.record.method, self.protocol

    @cached_property
    def traits(self) -> Traits | None:
        """None in the records of earlier versions."""
        try:
            return Traits(**self.record.traits)
        except TypeError:
            return None

    @property
    def holds_only_b0s(self) -> bool:
        if not (traits := self.traits):
            return self.record.acquisition.removesuffix(" / complex").endswith(" at b=0")
        return not any(b for b, _ in traits.shells) and bool(traits.shells or self.record.joined)

    @property
    def snr(self) -> float | None:
        """For comparing scans. A series of b0s has none: it is too short to read σ in well."""
        return None if self.holds_only_b0s else self.figure("SNR")

    def figure(self, name: str) -> float | None:
        """A field of the sidecar's ``Noise``, if it is a number."""
        value = self.record.noise.get(name)
        return value if isinstance(value, int | float) else None

    @property
    def own_floor(self) -> Floor | None:
        """What the scan itself shows, whatever count it was denoised with."""
        record = self.record
        if record.pooled_coils is not None:
            return Floor.of(record.own_noise)
        return None if record.noise.get("CoilsSource") == "given" else Floor.of(record.noise)

    @property
    def cells(self) -> dict[str, str]:
        """By column."""
        record, own = self.record, self.own_floor
        figures = [self.figure(name) for name in ("MedianSigma", "SNR", "Coils")]
        cells = (
            record.scan,
            record.method,
            record.status,
            *("" if figure is None else f"{figure:.5g}" for figure in figures),
            ", ".join(f"{side} {name}" for name, side in self.marks.items()),
            " ".join(record.warnings),
            record.error or record.skipped or "",
            record.result if record.status == "done" else "",
            record.report or "",
            "" if record.dropouts is None else str(record.dropouts),
            record.guard or "",
            self.protocol if record.protocol else "",
            f"{own.coils:.5g}" if own else "",
            record.acquisition,
            " + ".join(record.joined),
            *(str(record.standard_errors.get(name, "")) for name in ("FA", "MD", "MK")),
        )
        return dict(zip(COLUMNS, cells, strict=True))


def grouped(
    scans: Iterable[ScanSummary], key: Callable[[ScanSummary], Key]
) -> dict[Key, list[ScanSummary]]:
    """The finished scans, by a key."""
    groups = defaultdict(list)
    for scan in scans:
        if scan.record.status == "done":
            groups[key(scan)].append(scan)
    return groups


def _mark_levels(alike: list[ScanSummary]) -> None:
    sigmas, snrs = [scan.figure("MedianSigma") for scan in alike], [scan.snr for scan in alike]
    for label, values in (("sigma", sigmas), ("SNR", snrs)):
        for scan, side in zip(alike, outliers(values), strict=True):
            if side:
                scan.marks[label] = side


def _mark_floors(alike: list[ScanSummary]) -> None:
    """Against the count of its protocol, or else that which pooling would give."""
    read = [(scan, floor) for scan in alike if scan.record.protocol and (floor := scan.own_floor)]
    usual = pooled_coils([floor for _, floor in read]) if read else 0
    for scan, floor in read:
        given = scan.record.pooled_coils
        if side := floor.against(usual if given is None else given):
            scan.marks["coils"] = side


def _name_alike(scans: list[ScanSummary]) -> None:
    """Give like scans their commonest name. One that was pooled keeps that of its row."""
    known = [(scan, scan.traits) for scan in scans if scan.traits]
    for indices in sets_of_like([traits for _, traits in known]):
        alike = [known[index][0] for index in indices]
        pooled = [scan for scan in alike if scan.record.pooled_coils is not None]
        name = Counter(scan.protocol for scan in pooled or alike).most_common(1)[0][0]
        for scan in alike:
            if scan.record.pooled_coils is None:
                scan.protocol = name


def summarise_records(records: Iterable[Record]) -> list[ScanSummary]:
    """A summary of each record, marked where it differs from those of like scans."""
    scans = [ScanSummary(record, record.protocol or "") for record in records]
    for scan in scans:
        scan.protocol = scan.protocol or scan.entry.entities.get("acq", "")
    _name_alike(scans)
    for alike in grouped(scans, lambda scan: scan.kind).values():
        _mark_levels(alike)
        _mark_floors(alike)
    return scans


def compare_groups(scans: list[ScanSummary], groups: dict[str, str]) -> GroupComparison | None:
    """Each subject counts once, by its median SNR. None if no scan has both a group and an SNR."""
    snrs = defaultdict(list)
    for subject, own in grouped(scans, lambda scan: scan.entry.subject).items():
        if subject in groups and (values := [snr for s in own if (snr := s.snr)]):
            snrs[groups[subject]].append(median(values))
    return GroupComparison.of(dict(sorted(snrs.items()))) if snrs else None
