"""A sidecar's fields as the keys of a .mif's header, and back.

MRtrix3 keeps a list as one line with commas if it holds numbers, and otherwise as a line for each
item, so fields are stored in the same way here. Such lines have no types: "5.10" looks like a
number. A field that would not come back as it was is therefore also kept as JSON, under ``EXACT``.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

from dmrinoise.io.mif_text import STRUCTURE, Entries
from dmrinoise.io.sidecar import plain
from dmrinoise.io.text import printable

EXACT = "DmrinoiseExact"
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,30})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
# Text by BIDS or dcm2niix, though it is often all digits. For the files that others have written.
_ALWAYS_TEXT = (
    "DeviceSerialNumber",
    "InstitutionAddress",
    "PatientID",
    "ProtocolName",
    "SeriesDescription",
    "SoftwareVersions",
    "StationName",
    "StudyID",
)


def _value_of(line: str) -> Any:
    if all(map(_NUMBER.fullmatch, cells := [cell.strip() for cell in line.split(",")])):
        numbers = list(map(json.loads, cells))
        return numbers if len(numbers) > 1 else numbers[0]
    if line in ("true", "false") or line.startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            return plain(json.loads(line))
    return line


def _guess(key: str, lines: list[str]) -> Any:
    values = lines if key in _ALWAYS_TEXT else list(map(_value_of, lines))
    return values[0] if len(values) == 1 else values


def _are_numbers(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(type(x) in (int, float) for x in value)


def _json_line(value: Any) -> str:
    # MRtrix3 takes # for the start of a comment. In JSON it can only be within a string.
    return json.dumps(value, separators=(",", ":")).replace("#", r"\u0023")


def _line_of(value: Any) -> str:
    if isinstance(value, str):
        return value
    return ",".join(map(repr, value)) if _are_numbers(value) else _json_line(value)


def _can_be_key(name: str) -> bool:
    is_taken = name.lower() in STRUCTURE or name == EXACT
    is_plain = name.isprintable() and name == name.strip() and re.fullmatch(r"[^:#]+", name)
    return bool(is_plain) and not is_taken


def _lines_of(name: str, value: Any) -> list[str]:
    """What stands for a field in the header: nothing for null, or under a name that is no key."""
    if value is None or not _can_be_key(name):
        return []
    if isinstance(value, str):
        items = value.splitlines()
    else:
        items = value if isinstance(value, list) and not _are_numbers(value) else [value]
    lines = (printable(_line_of(item)).strip() for item in items)
    return [line for line in lines if line]


def _as_mrtrix_reads(lines: list[str]) -> list[str]:
    return [kept for line in lines if (kept := line.partition("#")[0].strip())]


def to_entries(fields: dict[str, Any]) -> Entries:
    """The header's lines for these fields."""
    entries, exact = {}, {}
    for name, value in fields.items():
        if lines := _lines_of(name, value):
            entries[name] = lines
        # Compared as JSON, since 1 equals 1.0 and True.
        if not lines or _json_line(_guess(name, _as_mrtrix_reads(lines))) != _json_line(value):
            exact[name] = value
    return entries | ({EXACT: [_json_line(exact)]} if exact else {})


def to_fields(entries: Entries) -> dict[str, Any]:
    """The fields that these lines stand for. A key that another program has changed stays so."""
    fields = {key: _guess(key, lines) for key, lines in entries.items() if key != EXACT}
    exact = _guess(EXACT, entries.get(EXACT, []))  # MRtrix3 blanks it in joining unlike images
    for name, value in exact.items() if isinstance(exact, dict) else ():
        found = [] if name == EXACT else entries.get(name, [])
        if _as_mrtrix_reads(found) == _as_mrtrix_reads(_lines_of(name, value)):
            fields[name] = value
    return fields
