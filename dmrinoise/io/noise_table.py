"""``noise.tsv``: the coil count of each of a study's protocols. The user may edit it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

from dmrinoise.io.outputs import Outputs
from dmrinoise.io.protocol import NAME
from dmrinoise.io.reading import FileError
from dmrinoise.io.tsv import Row, Table, read_table, to_tsv
from dmrinoise.noise.model import MOST_COILS

NOISE_TABLE = "noise.tsv"
_NEEDED = ("protocol", "coils")
_NUMBER = re.compile(r"\+?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,2})?")
_FEWEST_COILS = 0.5  # as for --coils
_REMEDY = "Correct it, or delete the file to have the noise read again."


@dataclass(frozen=True)
class PooledFloor:
    """One row. Only ``protocol`` and ``coils`` are ever read back."""

    protocol: str
    coils: float
    description: str
    read_from: str


def _parse(path: Path, row: Row) -> tuple[str, float]:
    name, text = (row.cells[column].strip("'") for column in _NEEDED)
    if not NAME.fullmatch(name.lower()):
        raise FileError(path, f"line {row.line}: {name[:40]!r} is not a protocol's name. {_REMEDY}")
    coils = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
    if coils is None or (coils and not _FEWEST_COILS <= coils <= MOST_COILS):
        raise FileError(
            path,
            f"line {row.line}: coils is {text[:40]!r}, but must be 0 or a number from "
            f"{_FEWEST_COILS} to {MOST_COILS:g}. {_REMEDY}",
        )
    return name.lower(), coils


def _read(path: Path) -> Table | None:
    if not os.path.lexists(path):
        return None
    if (table := read_table(path, _NEEDED)) is None:
        raise FileError(path, f"is not a text table with the columns protocol and coils. {_REMEDY}")
    return table


def _floors(path: Path, table: Table | None) -> dict[str, float]:
    floors: dict[str, float] = {}
    for row in table.rows if table else ():
        name, coils = _parse(path, row)
        if floors.setdefault(name, coils) != coils:
            raise FileError(
                path, f"line {row.line} gives {name} a second coil count. Remove one of its rows."
            )
    return floors


def read_floors(path: Path) -> dict[str, float]:
    """The coil count by the protocol's name. Empty if there is no file."""
    return _floors(path, _read(path))


def add_floors(path: Path, floors: list[PooledFloor], outputs: Outputs) -> None:
    """Add a row for each of these protocols that has none."""
    table = _read(path)
    known = _floors(path, table)
    if new := [vars(f) | {"coils": f"{f.coils:g}"} for f in floors if f.protocol not in known]:
        text = table.extended(new) if table else to_tsv(list(new[0]), map(dict.values, new))
        outputs.write_text(path, text)
        outputs.commit()
