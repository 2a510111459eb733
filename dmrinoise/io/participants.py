"""The groups of a study's subjects, from BIDS's ``participants.tsv``."""

from __future__ import annotations

import os
from pathlib import Path

from dmrinoise.io.reading import FileError
from dmrinoise.io.tsv import read_table

PARTICIPANTS = "participants.tsv"


def read_groups(study: Path) -> dict[str, str]:
    """The group by the subject's label. Empty without the file, or without a ``group`` column.

    "Patient" and "patient" are one group, which is spelt as it first was.
    """
    path, groups, spellings = study / PARTICIPANTS, dict[str, str](), dict[str, str]()
    table = read_table(path, ("participant_id", "group")) if os.path.lexists(path) else None
    for row in table.rows if table else ():
        subject = row.cells["participant_id"].removeprefix("sub-")
        written = " ".join(row.cells["group"].split())
        group = spellings.setdefault(written.casefold(), written)
        is_given = subject and group.lower() not in ("", "n/a", "na")
        if is_given and groups.setdefault(subject, group) != group:
            raise FileError(path, f"line {row.line} puts {subject} in a second group. Keep one.")
    return groups
