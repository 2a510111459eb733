"""The text at the start of a .mif file: its ``key: value`` lines, and these as sidecar fields.

A key may come several times. MRtrix3 keeps a list as one line with commas if it holds numbers, and
otherwise as a line for each item, so fields are stored in the same way here.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any, BinaryIO

from dmrinoise.errors import InputError
from dmrinoise.io.compression import CUT_SHORT
from dmrinoise.io.reading import decode_line
from dmrinoise.io.sidecar import plain
from dmrinoise.io.text import printable

MAGIC = b"mrtrix image"
MOST_MEGABYTES = 16
MOST_LINES = 200_000  # the longest series has a tenth of that in each of its tables
Entries = dict[str, list[str]]  # the values of each key, in the order of their lines

_ALIGNMENT = 16  # bytes; MRtrix3 maps the voxels into memory where they lie
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,30})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
_SHOWN = 40  # characters of a faulty entry


def corrupt(problem: str) -> InputError:
    """The error for a header that breaks the format's rules."""
    return InputError(f"has a corrupt MRtrix header: {problem}. Copy or convert it again.")


def excerpt(text: str) -> str:
    """The start of a header's text, fit for a message."""
    # The fault may be a character that cannot be seen, such as a no-break space.
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text[:_SHOWN])
    return f"'{shown}{'...' * (len(text) > _SHOWN)}'"


def read_entries(stream: BinaryIO) -> tuple[Entries, int]:
    """The lines from ``MAGIC``, which has been read, up to ``END``; and the header's size."""
    entries: Entries = {}
    size, limit = len(MAGIC), MOST_MEGABYTES * 2**20
    for number in range(1, MOST_LINES + 1):
        size += len(raw := stream.readline(limit + 1 - size))
        if size > limit:
            break
        if not raw.endswith(b"\n"):
            raise InputError(CUT_SHORT)
        line = decode_line(raw.strip())
        if line.partition("#")[0].strip() == "END":
            return entries, size
        if number == 1 or not line or line.startswith("#"):
            continue
        key, colon, value = line.partition(":")
        if not (colon and key.strip()):
            raise corrupt(f"line {number}, {excerpt(line)}, is neither 'key: value' nor 'END'")
        entries.setdefault(key.strip(), []).append(value.strip())
    raise InputError(
        f"has an MRtrix header past the limit of {MOST_MEGABYTES} MB and {MOST_LINES:,} lines. If "
        "it is not corrupt, remove the long entries with `mrconvert -clear_property`."
    )


def header_bytes(entries: Entries) -> bytes:
    """A whole header, which says that the voxels follow it."""
    lines = [
        f"{re.sub('[:#]', '_', printable(key)).strip() or '_'}: {printable(value)}\n"
        for key, values in entries.items()
        for value in values
    ]
    text = MAGIC + b"\n" + "".join(lines).encode()
    ending = "file: . {}\nEND\n"
    offset = -(-(len(text) + len(ending.format(10**12))) // _ALIGNMENT) * _ALIGNMENT
    return (text + ending.format(offset).encode()).ljust(offset, b"\0")


def _value_of(line: str) -> Any:
    if all(map(_NUMBER.fullmatch, cells := [cell.strip() for cell in line.split(",")])):
        numbers = list(map(json.loads, cells))
        return numbers if len(numbers) > 1 else numbers[0]
    if line in ("true", "false") or line.startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            return plain(json.loads(line))
    return line


def to_field(lines: list[str]) -> Any:
    """A key's lines as the value of a JSON field."""
    return _value_of(lines[0]) if len(lines) == 1 else list(map(_value_of, lines))


def _are_numbers(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(type(x) in (int, float) for x in value)


def _line_of(value: Any) -> str:
    if isinstance(value, str):
        return value
    if _are_numbers(value):
        return ",".join(map(repr, value))
    # MRtrix3 takes # for the start of a comment. In JSON it can only be within a string.
    return json.dumps(value, separators=(",", ":")).replace("#", r"\u0023")


def to_lines(value: Any) -> list[str]:
    """The value of a JSON field as a key's lines; none for null."""
    if isinstance(value, str):
        return value.splitlines()
    if isinstance(value, list) and not _are_numbers(value):
        return list(map(_line_of, value))
    return [] if value is None else [_line_of(value)]
