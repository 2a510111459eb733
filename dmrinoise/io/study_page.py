"""A study's ``index.html``: its cohort as plots, then a row for each scan. It runs no script."""

from __future__ import annotations

import base64
import html
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

from dmrinoise.errors import InputError
from dmrinoise.evaluation.report.dot_plot import Dot, dot_plot
from dmrinoise.evaluation.report.thumbnail import RESIDUAL_WINDOW, SIDE
from dmrinoise.io.ledger import Record
from dmrinoise.io.participants import PARTICIPANTS, read_groups
from dmrinoise.io.protocol_names import protocol_names
from dmrinoise.io.summary import ScanSummary, compare_groups, grouped
from dmrinoise.io.text import printable

_PAGE = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><title>dmrinoise: study</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<style>
body {{ font: 15px/1.4 system-ui, sans-serif; margin: 2em auto; padding: 0 1.5em; }}
body {{ max-width: 1180px; color: #222; background: #fff; }}
h2 {{ font-size: 1.25em; margin-top: 1.8em; }} h3 {{ font-size: 1em; margin: 1.4em 0 .4em; }}
table {{ border-collapse: collapse; width: 100%; }} small {{ color: #555; }}
th, td {{ padding: .3em .6em; border-bottom: 1px solid #ddd; text-align: left; }}
th {{ position: sticky; top: 0; background: #fff; }} td img {{ display: block; }}
#scans td:is(:nth-child(2), :last-child) {{ overflow-wrap: anywhere; min-width: 13em; }}
#scans td:last-child {{ width: 28%; }} tr {{ scroll-margin-top: 3em; }}
summary {{ cursor: pointer; }} details p {{ margin: .4em 0; }} :target {{ outline: 2px solid; }}
.outlier {{ background: #fff3cd; }} .failed {{ background: #fde0e0; }} .skipped {{ color: #666; }}
.plots {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(260px, 1fr)); gap: 1em; }}
figure {{ margin: 0; }} figcaption {{ color: #555; }} .about {{ margin: 0 0 .5em; }}
svg {{ width: 100%; font-size: 12px; }} .grid {{ stroke: #e3e3e3; }}
.median {{ stroke: #222; stroke-width: 2; }} .near {{ fill: #2b6cb0; opacity: .55; }}
.far, .name {{ fill: #c2410c; }} .name {{ font-size: 11px; }}
.tick, .name {{ text-anchor: middle; }} .row {{ fill: #444; }}
</style>
<h1>{headline}</h1>
{sections}
</html>
"""
_PLOTS_NOTE = (
    "A dot is a scan, and a bar the median. The SNR is the median over the subject of the b0 "
    "signal over σ; series of b0s alone are left out. The coil count is each scan's own reading, "
    "which sets its noise floor (Rician bias). Drop-outs are slices that had lost signal."
)
_SIGMA_NOTE = (
    "σ is in each scanner's own units, so each protocol has its own axis for it. The other axes "
    "are the same for all."
)
_GROUPS_NOTE = (
    "Groups are compared within each protocol, so that a difference between sites cannot pass for "
    "one between groups."
)
_GROUPS_ADVICE = "Run dmrinoise sensitivity on a scan to see how far that alone moves its maps."
_SCANS_NOTE = (
    "Each picture shows the first weighted volume of the result, and beside it what was removed, "
    f"from −{RESIDUAL_WINDOW}σ to +{RESIDUAL_WINDOW}σ. That should be grain without anatomy. The "
    "noise floor is left out of it."
)
_MOST_DROPOUTS_NAMED = 3  # in a protocol
_MOST_LISTED = 12  # scans that need a look; the rest are folded
_LONGEST_OPEN = 90  # characters of a note; a longer one is folded
Figure = Callable[[ScanSummary], float | None]
Protocols = dict[str, list[ScanSummary]]
Picture = Callable[[Record], bytes | None]


def _escaped(text: object) -> str:
    return html.escape(printable(text))


def _table(columns: Iterable[str], rows: Iterable[tuple[str, Iterable[str]]]) -> str:
    """From rows of attributes and cells, both as markup."""
    lines = [f"<tr {given}><td>{'</td><td>'.join(cells)}</td></tr>" for given, cells in rows]
    return "\n".join([f"<table><tr><th>{'</th><th>'.join(columns)}</th></tr>", *lines, "</table>"])


def _folded(summary: str, markup: str) -> str:
    return f"<details><summary>{summary}</summary>{markup}</details>"


def _plots(plots: Iterable[str]) -> str:
    return f'<div class="plots">{"".join(plots)}</div>'


def _by_protocol(scans: list[ScanSummary]) -> Protocols:
    """By their names in words, the largest first and those of b0s last."""
    kinds = grouped(scans, lambda scan: scan.kind).values()
    ordered = sorted(kinds, key=lambda alike: (alike[0].holds_only_b0s, -len(alike)))
    names = protocol_names([alike[0] for alike in ordered])
    return dict(zip(map(printable, names), ordered, strict=True))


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


def _snr_dots(scans: list[ScanSummary]) -> list[Dot]:
    return _dots(scans, lambda scan: scan.snr, "SNR")


def _own_coils(scan: ScanSummary) -> float | None:
    return floor.coils if (floor := scan.own_floor) else None


def _concern(scan: ScanSummary) -> str:
    """Why it needs a look; empty if it does not."""
    record = scan.record
    guard = f"guard {record.guard}" if record.guard not in (None, "passed") else ""
    return "failed" if record.error else ", ".join(filter(None, [scan.cells["outlier"], guard]))


def _concerns(scans: list[ScanSummary]) -> Iterator[str]:
    found = [(n, scan, concern) for n, scan in enumerate(scans) if (concern := _concern(scan))]
    items = [
        f'<li><a href="#scan-{number}">{_escaped(scan.record.scan)}</a>: {_escaped(concern)}</li>'
        for number, scan, concern in sorted(found, key=lambda item: not item[1].record.error)
    ]
    if items:
        yield f"<h2>Look at these first</h2><ul>{''.join(items[:_MOST_LISTED])}</ul>"
    if more := items[_MOST_LISTED:]:
        yield _folded(f"{len(more)} more", f"<ul>{''.join(more)}</ul>")


def _about(alike: list[ScanSummary]) -> str:
    pooled = sorted({n for scan in alike if (n := scan.record.pooled_coils) is not None})
    counts = f"pooled coils {', '.join(f'{n:g}' for n in pooled)}" if pooled else "not pooled"
    first, scans = alike[0], f"{len(alike)} scan{'s' * (len(alike) > 1)}"
    words = (
        scans,
        counts,
        first.record.acquisition,
        first.protocol and f"in the tables {first.protocol}",
    )
    return f'<p class="about"><small>{_escaped(" · ".join(filter(None, words)))}</small></p>'


def _protocols(protocols: Protocols) -> Iterator[str]:
    """A row of plots for each."""
    dots = {
        name: {
            "σ": _dots(alike, lambda scan: scan.figure("MedianSigma"), "sigma"),
            "SNR": _snr_dots(alike),
            "Coils": _dots(alike, _own_coils, "coils"),
            "Drop-outs": _dropout_dots(alike),
        }
        for name, alike in protocols.items()
    }
    reach = {
        title: max((dot.value for each in dots.values() for dot in each[title]), default=0)
        for title in ("SNR", "Coils", "Drop-outs")
    }
    yield f"<h2>Protocols</h2><p>{_PLOTS_NOTE} {_SIGMA_NOTE}</p>"
    for name, alike in protocols.items():
        yield f"<h3>{_escaped(name)}</h3>{_about(alike)}"
        yield _plots(
            dot_plot(title, {"": row}, whole=title == "Drop-outs", reach=reach.get(title, 0))
            for title, row in dots[name].items()
        )


def _groups(study: Path, protocols: Protocols) -> Iterator[str]:
    try:
        groups = read_groups(study)
    except InputError as error:
        yield f'<h2>Groups</h2><p class="failed">{_escaped(error)}</p>'
        return
    if not groups:
        return
    yield f"<h2>Groups</h2><p>{_GROUPS_NOTE}</p>"
    found = {name: c for name, alike in protocols.items() if (c := compare_groups(alike, groups))}
    if not found:
        yield f"<p>No scan with an SNR belongs to a subject that {PARTICIPANTS} gives a group.</p>"
    panels = []
    for name, comparison in found.items():
        kind, advice = ("outlier", f" {_GROUPS_ADVICE}") if comparison.differ else ("", "")
        members = grouped(protocols[name], lambda s: printable(groups.get(s.entry.subject, "")))
        rows = {group: _snr_dots(members[group]) for group in sorted(members) if group}
        sentence = f'<p class="{kind}">{_escaped(comparison.sentence)}{advice}</p>'
        plot = dot_plot("SNR by group", rows)
        panels.append(f"<div><h3>{_escaped(name)}</h3>{plot}{sentence}</div>")
    yield _plots(panels)


def _note(texts: list[str]) -> str:
    """Short ones stand open. Of the others only the start shows, until it is clicked."""
    paragraphs, whole = "".join(f"<p>{_escaped(text)}</p>" for text in texts), " ".join(texts)
    if len(whole) <= _LONGEST_OPEN:
        return _escaped(whole)
    number = f"{len(texts)} notes: " if len(texts) > 1 else ""
    return _folded(f"{number}{_escaped(whole[: _LONGEST_OPEN // 2].rstrip())}…", paragraphs)


def _scan_cells(scan: ScanSummary, protocol: str, picture: bytes | None) -> list[str]:
    record, name = scan.record, _escaped(scan.entry.image.name)
    image = (
        f'<img alt="Result and residual" width="{2 * SIDE}" height="{SIDE}" '
        f'src="data:image/png;base64,{base64.b64encode(picture).decode()}">'
        if picture
        else ""
    )
    if record.report:
        name = f'<a href="{quote(os.fsencode(record.report))}">{name}</a>'
    folder = "" if "sub" in scan.entry.entities else str(scan.entry.image.parent).strip(".")
    others = len(record.joined)
    joined = f"joined with {others} other run{'s' * (others > 1)}" if others else ""
    lines = [f"<br><small>{_escaped(line)}</small>" for line in (folder, protocol, joined) if line]
    figures = [scan.figure(figure) for figure in ("MedianSigma", "SNR", "Coils")]
    notes = [record.error or record.skipped, *record.warnings]
    notes += [f"Not joined: {record.apart.rstrip('.')}."] if record.apart else []
    return [
        image,
        name + "".join(lines),
        _escaped(_concern(scan) or record.status),
        *("" if value is None else f"{float(f'{value:.3g}'):g}" for value in figures),
        scan.cells["dropouts"],
        _note([text for text in notes if text]),
    ]


def _scans(scans: list[ScanSummary], protocols: Protocols, picture_of: Picture) -> str:
    names = {alike[0].kind: name for name, alike in protocols.items()}
    rows = []
    for number, scan in enumerate(scans):
        is_done, kind = scan.record.status == "done", scan.record.status
        cells = _scan_cells(
            scan, names.get(scan.kind, ""), picture_of(scan.record) if is_done else None
        )
        kind = "outlier" if is_done and _concern(scan) else kind
        rows.append((f'class="{kind}" id="scan-{number}"', cells))
    columns = "result, residual", "scan", "status", "σ", "SNR", "coils", "drop-outs", "notes"
    return f'<h2>Scans</h2><p>{_SCANS_NOTE}</p><div id="scans">{_table(columns, rows)}</div>'


def study_page(study: Path, scans: list[ScanSummary], picture_of: Picture = lambda _: None) -> str:
    """The page of these scans. The groups are those of the study's ``participants.tsv``."""
    counts = Counter(scan.record.status for scan in scans)
    tally = [f"{counts[status]} {status}" for status in ("done", "failed")]
    tally += [f"{counts['skipped']} skipped"] if counts["skipped"] else []
    tally.append(f"{sum(bool(scan.marks) for scan in scans)} marked as outlying")
    sections = list(_concerns(scans))
    if protocols := _by_protocol(scans):
        sections += [*_protocols(protocols), *_groups(study, protocols)]
    sections.append(_scans(scans, protocols, picture_of))
    return _PAGE.format(headline=", ".join(tally), sections="\n".join(sections))
