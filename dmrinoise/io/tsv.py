"""Tables with a header row: written with tabs, and read as a spreadsheet may have saved them."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dmrinoise.io.reading import FileError, read_text
from dmrinoise.io.text import printable

_SEPARATORS = "\t;,| "  # in the order in which they are tried
_MOST_MEGABYTES = 64
_END = "\ufeff"  # marks the end of a text, from which it was taken out
_REMEDY = "Save it as tab-separated text."
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def _cell(text: str) -> str:
    """Text that a spreadsheet takes for neither a formula nor the start of a quotation."""
    text = printable(text) or "n/a"
    return "'" + text if text.lstrip().startswith(tuple('=+-@"')) else text


def to_tsv(columns: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    """An empty cell says n/a, as in BIDS."""
    return "".join("\t".join(map(_cell, line)) + "\n" for line in (columns, *rows))


@dataclass(frozen=True)
class Row:
    """A row's cells by their column, and its line in the file, counting from 1."""

    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Table:
    """A file's text, and what was found in it. Columns are named in lower case."""

    text: str
    separator: str
    columns: list[str]
    rows: list[Row]

    def extended(self, rows: Iterable[Mapping[str, str]]) -> str:
        """The text with more rows in its own form, so that all that a user has added stays."""
        more = io.StringIO()
        writer = csv.writer(more, delimiter=self.separator, lineterminator="\n")
        writer.writerows([_cell(row.get(name, "")) for name in self.columns] for row in rows)
        return self.text.rstrip("\n") + "\n" + more.getvalue()


def _split(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line. A quotation mark that is left open would swallow all later rows."""
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error:
        raise FileError(path, f"line {line} is not text in cells. {_REMEDY}") from None
    raise FileError(path, f"line {line} opens a quotation mark that is never closed. Remove it.")


def _column_name(cell: str) -> str:
    return "_".join(cell.lstrip("#").lower().split())


def read_table(path: Path, needed: Sequence[str]) -> Table | None:
    """The rows below the first line that names the needed columns; None if no line does.

    Empty rows, comments and repeats of the header are left out.
    """
    text = read_text(path, _MOST_MEGABYTES, "a table").translate(_INVISIBLE)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    for separator in _SEPARATORS:
        lines = _split(path, text, separator)
        for _, header in lines:
            columns = list(map(_column_name, header))
            if not set(needed) <= set(columns):
                continue
            if twice := [name for name in needed if columns.count(name) > 1]:
                raise FileError(path, f"has two columns named {twice[0]}. Remove or rename one.")
            rows = [
                _row(path, line, cells, columns, separator)
                for line, cells in lines
                if any(cells) and cells != header and not cells[0].startswith("#")
            ]
            return Table(text, separator, columns, rows)
    return None


def _row(path: Path, line: int, cells: list[str], columns: list[str], separator: str) -> Row:
    if separator == "," and any(cells[len(columns) :]):  # as where 3,5 stands for 3.5
        raise FileError(path, f"line {line} has more cells than the header. {_REMEDY}")
    return Row(line, dict(zip(columns, cells + [""] * len(columns), strict=False)))
