"""The files that describe a whole study's results: BIDS metadata, the table and the index."""

from __future__ import annotations

import html
import math
import os
from collections import Counter, defaultdict
from pathlib import Path
from statistics import median
from urllib.parse import quote

from dmrinoise import __version__
from dmrinoise.io.ledger import Ledger, Record
from dmrinoise.io.links import DESCRIPTION, StudyLinks
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import read_json, to_json
from dmrinoise.io.study import Entry
from dmrinoise.io.text import printable

TABLE, INDEX = "study.tsv", "index.html"
# BIDS has no rule yet for a derived series' gradient tables, nor for tensors.
_NOT_IN_BIDS = (TABLE, "*.html", "*.bval", "*.bvec", "*_tensor.*", "*_tensor_*")
_COLUMNS = (
    *("scan", "method", "status", "sigma", "snr", "coils", "outlier"),
    *("warnings", "error", "result", "report", "dropouts", "guard"),
)
_FEWEST_TO_COMPARE = 4
_FAR = 3.5  # robust standard deviations
_LEAST_SPREAD = 0.05  # so that near-identical scans do not make a 1% difference stand out
_PAGE = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><title>dmrinoise: study</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body {{ font: 15px/1.4 system-ui, sans-serif; margin: 2em; color: #222; }}
table {{ border-collapse: collapse; }}
th, td {{ padding: .3em .7em; border-bottom: 1px solid #ddd; text-align: left; }}
th {{ position: sticky; top: 0; background: #fff; }}
.outlier {{ background: #fff3cd; }} .failed {{ background: #fde0e0; }} .skipped {{ color: #666; }}
</style>
<h1>{headline}</h1>
<p>sigma is the median noise level in the image's units, and snr the median b0 signal over it.
An outlier lies far from the other scans of its acquisition. dropouts counts the slices that had
lost signal, and guard is the outcome of the last check of the result against its input.</p>
<table><tr>{head}</tr>
{rows}
</table></html>
"""


def check_folder(study: Path, results: Path) -> None:
    """Results go into a new folder or an earlier run's, never into another dataset."""
    remedy = f"Give a folder of its own, such as {study / 'derivatives' / 'dmrinoise'}."
    if results.resolve() == study.resolve():
        raise FileError(results, f"is the input folder. {remedy}")
    if os.path.lexists(results / DESCRIPTION):
        makers = read_json(results / DESCRIPTION).get("GeneratedBy")
        first = makers[0] if isinstance(makers, list) and makers else None
        if not isinstance(first, dict) or first.get("Name") != "dmrinoise":
            raise FileError(results, f"holds another dataset. {remedy}")


def describe(results: Path, outputs: Outputs) -> None:
    """Make the folder a BIDS derivative. What a user has added to these files stays."""
    description = {
        "Name": "Diffusion MRI denoised with dmrinoise",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "dmrinoise", "Version": __version__}],
    }
    outputs.make_folder(results)
    for name, text in (
        (DESCRIPTION, to_json(description)),
        ("dwi.json", to_json({"SkullStripped": False})),  # required; a scan's own value overrides
        (".bidsignore", "\n".join(_NOT_IN_BIDS) + "\n"),
    ):
        if not (results / name).exists():
            outputs.write_text(results / name, text)
            outputs.commit()


def link_to_study(results: Path, links: StudyLinks, outputs: Outputs) -> None:
    """Add to the folder's description the links that it lacks. One that is there stays."""
    description = read_json(results / DESCRIPTION)
    present = description.get("DatasetLinks", {})
    if isinstance(present, dict) and links.places.keys() - present.keys():
        description["DatasetLinks"] = links.places | present
        outputs.write_text(results / DESCRIPTION, to_json(description))
        outputs.commit()


def name_sources(sidecar: Path, sources: list[Path], links: StudyLinks, outputs: Outputs) -> None:
    """Make a result's sidecar point at the study's files, its own scan among them."""
    outputs.write_text(sidecar, to_json(links.relink(read_json(sidecar), sources)))
    outputs.commit()


def _figure(record: Record, name: str) -> float | None:
    value = record.noise.get(name)
    return value if isinstance(value, int | float) else None


def _outliers(records: list[Record]) -> dict[int, list[str]]:
    """By position in the list, how a scan differs from the others of its method and ``acq``."""
    marks = defaultdict(list)
    kinds = [(record.method, Entry(Path(record.scan)).entities.get("acq")) for record in records]
    for name, label in (("MedianSigma", "sigma"), ("SNR", "SNR")):
        groups: dict[tuple, dict[int, float]] = defaultdict(dict)
        for position, record in enumerate(records):
            if (value := _figure(record, name) or 0) > 0:
                groups[kinds[position]][position] = math.log(value)
        for logs in (logs for logs in groups.values() if len(logs) >= _FEWEST_TO_COMPARE):
            centre = median(logs.values())
            spread = max(1.4826 * median(abs(x - centre) for x in logs.values()), _LEAST_SPREAD)
            for position, x in logs.items():
                if abs(x - centre) > _FAR * spread:
                    marks[position].append(f"{'high' if x > centre else 'low'} {label}")
    return marks


def _row(record: Record, marks: list[str]) -> dict[str, str]:
    figures = [_figure(record, name) for name in ("MedianSigma", "SNR", "Coils")]
    cells = (
        record.scan,
        record.method,
        record.status,
        *("" if figure is None else f"{figure:.5g}" for figure in figures),
        ", ".join(marks),
        " ".join(record.warnings),
        record.error or record.skipped or "",
        record.result if record.status == "done" else "",
        record.report or "",
        "" if record.dropouts is None else str(record.dropouts),
        record.guard or "",
    )
    return dict(zip(_COLUMNS, cells, strict=True))


def _cell(text: str) -> str:
    """Text that a spreadsheet takes for neither a formula nor the start of a quotation."""
    text = printable(text) or "n/a"
    return "'" + text if text.lstrip().startswith(tuple('=+-@"')) else text


def _table(rows: list[dict[str, str]]) -> str:
    lines = [_COLUMNS, *(map(_cell, row.values()) for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


def _index(rows: list[dict[str, str]]) -> str:
    shown = [name for name in _COLUMNS if name not in ("result", "report")]
    lines = []
    for row in rows:
        cells = {name: html.escape(printable(row[name])) for name in shown}
        if row["report"]:
            cells["scan"] = f'<a href="{quote(os.fsencode(row["report"]))}">{cells["scan"]}</a>'
        style = "outlier" if row["outlier"] else row["status"]
        lines.append(f'<tr class="{style}"><td>{"</td><td>".join(cells.values())}</td></tr>')
    counts, outliers = Counter(row["status"] for row in rows), sum(bool(r["outlier"]) for r in rows)
    tally = [f"{counts[status]} {status}" for status in ("done", "failed")]
    tally += [f"{counts['skipped']} skipped"] if counts["skipped"] else []
    return _PAGE.format(
        headline=f"{', '.join(tally)}, {outliers} marked as outlying",
        head="".join(f"<th>{name}</th>" for name in shown),
        rows="\n".join(lines),
    )


def summarise(study: Path, results: Path, outputs: Outputs, *, index: bool) -> None:
    """Write the table of every scan that any task has finished, and perhaps the index page.

    Another task may write at the same moment, from older records. So each task reads the records
    again after writing and repeats until they stand still: the last to write has seen them all.
    """
    written = None
    while (records := Ledger(results).records()) != written:
        written = records
        present = [
            record
            for record in records
            if os.path.lexists(
                results / record.result if record.status == "done" else study / record.scan
            )
        ]
        marks = _outliers(present)
        rows = [_row(record, marks[position]) for position, record in enumerate(present)]
        outputs.write_text(results / TABLE, _table(rows))
        outputs.commit()
        if index or any(record.report for record in present):
            outputs.write_text(results / INDEX, _index(rows))
            outputs.commit()
