"""The text at the start of a .mif file: ``key: value`` lines, in which a key may come again."""

from __future__ import annotations

from typing import BinaryIO

from dmrinoise.errors import InputError
from dmrinoise.io.compression import CUT_SHORT
from dmrinoise.io.reading import decode_line

MAGIC = b"mrtrix image"
STRUCTURE = ("dim", "vox", "layout", "datatype", "transform", "scaling", "file", "dw_scheme")
MOST_MEGABYTES = 16
MOST_LINES = 200_000  # the longest series has a tenth of that in each of its tables
Entries = dict[str, list[str]]  # the values of each key, in the order of their lines

_ALIGNMENT = 16  # bytes; MRtrix3 maps the voxels into memory where they lie
_SHOWN = 40  # characters of a faulty entry


def corrupt(problem: str) -> InputError:
    """The error for a header that breaks the format's rules."""
    return InputError(f"has a corrupt MRtrix header: {problem}. Copy or convert it again.")


def excerpt(text: str) -> str:
    """The start of a header's text, fit for a message."""
    # The fault may be a character that cannot be seen, such as a no-break space.
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text[:_SHOWN])
    return f"'{shown}{'...' * (len(text) > _SHOWN)}'"


def _names_a_data_file(entries: Entries) -> bool:
    lines = [line for key in entries if key.lower() == "file" for line in entries[key]]
    return any(line.split()[:1] not in ([], ["."]) for line in lines)


def read_entries(stream: BinaryIO) -> tuple[Entries, int]:
    """The lines from ``MAGIC``, which has been read, up to ``END``; and the header's size.

    A .mih holds no voxels, so it needs no ``END``.
    """
    entries: Entries = {}
    size, limit = len(MAGIC), MOST_MEGABYTES * 2**20
    for number in range(1, MOST_LINES + 1):
        size += len(raw := stream.readline(limit + 1 - size))
        if size > limit:
            break
        line, is_last = decode_line(raw.strip()), not raw.endswith(b"\n")
        if line.partition("#")[0].strip() == "END":
            return entries, size
        key, colon, value = line.partition(":")
        if number > 1 and line and not line.startswith("#"):
            if colon and key.strip():
                entries.setdefault(key.strip(), []).append(value.strip())
            elif not is_last:
                raise corrupt(f"line {number}, {excerpt(line)}, is neither 'key: value' nor 'END'")
        if is_last:
            if _names_a_data_file(entries):
                return entries, size
            raise InputError(CUT_SHORT)
    raise InputError(
        f"has an MRtrix header past the limit of {MOST_MEGABYTES} MB and {MOST_LINES:,} lines. If "
        "it is not corrupt, remove the long entries with `mrconvert -clear_property`."
    )


def header_bytes(entries: Entries) -> bytes:
    """A whole header, which says that the voxels follow it."""
    lines = [f"{key}: {value}\n" for key, values in entries.items() for value in values]
    text = MAGIC + b"\n" + "".join(lines).encode()
    ending = "file: . {}\nEND\n"
    offset = -(-(len(text) + len(ending.format(10**12))) // _ALIGNMENT) * _ALIGNMENT
    return (text + ending.format(offset).encode()).ljust(offset, b"\0")
