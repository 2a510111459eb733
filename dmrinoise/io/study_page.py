"""A study's ``index.html``: its cohort as plots, then a row for each scan. It runs no script."""

from __future__ import annotations

import html
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

from dmrinoise.errors import InputError
from dmrinoise.evaluation.report.dot_plot import Dot, dot_plot
from dmrinoise.io.participants import PARTICIPANTS, read_groups
from dmrinoise.io.summary import COLUMNS, ScanSummary, compare_groups, grouped
from dmrinoise.io.text import printable

_PAGE = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><title>dmrinoise: study</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body {{ font: 15px/1.4 system-ui, sans-serif; margin: 2em; color: #222; background: #fff; }}
h2 {{ font-size: 1.2em; margin-top: 1.6em; }} p {{ max-width: 70em; }}
table {{ border-collapse: collapse; }}
th, td {{ padding: .3em .7em; border-bottom: 1px solid #ddd; text-align: left; }}
#scans td:is(:first-child, :nth-last-child(2)) {{ white-space: nowrap; }}
th {{ position: sticky; top: 0; background: #fff; }}
.outlier {{ background: #fff3cd; }} .failed {{ background: #fde0e0; }} .skipped {{ color: #666; }}
.plots {{ display: flex; flex-wrap: wrap; gap: 1em 2em; max-width: 1100px; }}
figure {{ margin: 0; flex: 0 1 520px; }} figcaption {{ font-weight: 600; }}
svg {{ width: 100%; font-size: 12px; }} .grid {{ stroke: #e3e3e3; }}
.median {{ stroke: #222; stroke-width: 2; }} .near {{ fill: #2b6cb0; opacity: .55; }}
.far, .name {{ fill: #c2410c; }} .name {{ font-size: 11px; }}
.tick, .name {{ text-anchor: middle; }} .row {{ text-anchor: end; }}
</style>
<h1>{headline}</h1>
{sections}
</html>
"""
_PLOTS_NOTE = (
    "A dot is a scan, and a bar the median. σ is the noise level in the image's units, and the SNR "
    "is the b0 signal over it. The coil count is each scan's own reading, which sets its noise "
    "floor (Rician bias). Drop-outs are slices that had lost signal."
)
_GROUPS_NOTE = "Run dmrinoise sensitivity on a scan to see how far that alone moves its maps."
_MOST_DROPOUTS_NAMED = 3  # in a protocol
Figure = Callable[[ScanSummary], float | None]


def _escaped(text: object) -> str:
    return html.escape(printable(text))


def _table(columns: Iterable[str], rows: Iterable[tuple[str, Iterable[str]]]) -> str:
    """From rows of a class and cells of markup."""
    lines = [f'<tr class="{kind}"><td>{"</td><td>".join(cells)}</td></tr>' for kind, cells in rows]
    return "\n".join([f"<table><tr><th>{'</th><th>'.join(columns)}</th></tr>", *lines, "</table>"])


def _link(scan: ScanSummary) -> str:
    name, report = _escaped(scan.record.scan), scan.record.report
    return f'<a href="{quote(os.fsencode(report))}">{name}</a>' if report else name


def _by_protocol(scans: list[ScanSummary]) -> dict[str, list[ScanSummary]]:
    """Under labels for the plots, the largest first. A label names the method if there are two."""
    kinds = grouped(scans, lambda scan: scan.kind)
    several = len({method for method, _ in kinds}) > 1
    return {
        f"{method} " * several + (protocol or "unknown"): alike
        for (method, protocol), alike in sorted(kinds.items(), key=lambda item: -len(item[1]))
    }


def _dot(scan: ScanSummary, value: float, is_named: bool) -> Dot:
    entities = scan.entry.entities
    parts = [f"{key}-{entities[key]}" for key in ("sub", "ses", "run") if key in entities]
    name = printable("_".join(parts) or scan.entry.subject) if is_named else None
    return Dot(value, printable(f"{scan.record.scan}: {value:.3g}"), name)


def _dots(scans: list[ScanSummary], figure: Figure, mark: str) -> list[Dot]:
    return [_dot(s, value, mark in s.marks) for s in scans if (value := figure(s)) is not None]


def _dropout_dots(scans: list[ScanSummary]) -> list[Dot]:
    """Most scans have none, so there is no spread to go by: the worst few are named."""
    counts = [(scan, count) for scan in scans if (count := scan.record.dropouts) is not None]
    ranked = sorted((count for _, count in counts), reverse=True)
    usual = ranked[min(_MOST_DROPOUTS_NAMED, len(ranked) // 2)] if ranked else 0
    return [_dot(scan, count, count > 2 * usual) for scan, count in counts]


def _snr(scan: ScanSummary) -> float | None:
    return scan.figure("SNR")


def _own_coils(scan: ScanSummary) -> float | None:
    return floor.coils if (floor := scan.own_floor) else None


def _protocols(protocols: dict[str, list[ScanSummary]]) -> Iterator[str]:
    rows = []
    for label, alike in protocols.items():
        pooled = sorted({n for scan in alike if (n := scan.record.pooled_coils) is not None})
        counts = ", ".join(f"{n:g}" for n in pooled) or "not pooled"
        rows.append(("", map(_escaped, (label, len(alike), counts, alike[0].record.acquisition))))
    yield "<h2>Protocols</h2>" + _table(("protocol", "scans", "pooled coils", "acquisition"), rows)
    figures: list[tuple[str, Figure, str]] = [
        ("σ", lambda scan: scan.figure("MedianSigma"), "sigma"),
        ("SNR", _snr, "SNR"),
        ("Coils", _own_coils, "coils"),
    ]
    labelled = {printable(label): alike for label, alike in protocols.items()}
    plots = [
        dot_plot(title, {label: _dots(alike, figure, mark) for label, alike in labelled.items()})
        for title, figure, mark in figures
    ]
    dropouts = {label: _dropout_dots(alike) for label, alike in labelled.items()}
    plots.append(dot_plot("Drop-outs", dropouts, whole=True))
    yield f'<p>{_PLOTS_NOTE}</p><div class="plots">{"".join(plots)}</div>'


def _outliers(scans: list[ScanSummary]) -> Iterator[str]:
    if items := [f"<li>{_link(s)}: {s.cells['outlier']}</li>" for s in scans if s.marks]:
        yield f"<h2>Outliers</h2><ul>{''.join(items)}</ul>"


def _groups(study: Path, protocols: dict[str, list[ScanSummary]]) -> Iterator[str]:
    """Within each protocol, and over all: groups that were scanned differently differ only so."""
    try:
        groups = read_groups(study)
    except InputError as error:
        yield f'<h2>Groups</h2><p class="failed">{_escaped(error)}</p>'
        return
    if not groups:
        return
    yield "<h2>Groups</h2>"
    everyone = [scan for alike in protocols.values() for scan in alike]
    parts = {"All protocols": everyone} | protocols if len(protocols) > 1 else protocols
    found = {label: c for label, scans in parts.items() if (c := compare_groups(scans, groups))}
    if not found:
        yield f"<p>No scan with an SNR belongs to a subject that {PARTICIPANTS} gives a group.</p>"
    for label, comparison in found.items():
        kind, advice = ("outlier", f" {_GROUPS_NOTE}") if comparison.differ else ("", "")
        sentence = _escaped(comparison.sentence)
        yield f'<p class="{kind}"><b>{_escaped(label)}.</b> {sentence}{advice}</p>'
    members = grouped(everyone, lambda scan: printable(groups.get(scan.entry.subject, "")))
    rows = {group: _dots(members[group], _snr, "SNR") for group in sorted(members) if group}
    yield f'<div class="plots">{dot_plot("SNR by group", rows)}</div>'


def _scans(scans: list[ScanSummary]) -> str:
    shown = [name for name in COLUMNS if name not in ("result", "report")]
    rows = []
    for scan in scans:
        cells = scan.cells
        markup = [_link(scan), *(_escaped(cells[name]) for name in shown[1:])]
        rows.append(("outlier" if scan.marks else scan.record.status, markup))
    note = "guard is the outcome of the last check of the result against its input."
    return f'<h2>Scans</h2><p>{note}</p><div id="scans">{_table(shown, rows)}</div>'


def study_page(study: Path, scans: list[ScanSummary]) -> str:
    """The page of these scans. The groups are those of the study's ``participants.tsv``."""
    counts = Counter(scan.record.status for scan in scans)
    tally = [f"{counts[status]} {status}" for status in ("done", "failed")]
    tally += [f"{counts['skipped']} skipped"] if counts["skipped"] else []
    tally.append(f"{sum(bool(scan.marks) for scan in scans)} marked as outlying")
    sections = []
    if protocols := _by_protocol(scans):
        sections += [*_protocols(protocols), *_outliers(scans), *_groups(study, protocols)]
    return _PAGE.format(headline=", ".join(tally), sections="\n".join([*sections, _scans(scans)]))
