"""Every variant of a kernel that the commands call. ``make catalogue`` finds them by small runs.

The catalogue only lets kernels be compiled ahead. One that it lacks is compiled when it is called.
"""

from __future__ import annotations

import json
from pathlib import Path

from dmrinoise.compute.compiling.variants import Variant

PATH = Path(__file__).with_suffix(".jsonl")
# In the order of first use, each with the commands that call it when they are given no options.
Catalogue = dict[Variant, list[str]]


def read_catalogue() -> Catalogue:
    rows = map(json.loads, PATH.read_text(encoding="utf-8").splitlines())
    return {Variant(row["kernel"], json.dumps(row["arguments"])): row["commands"] for row in rows}


def write_catalogue(catalogue: Catalogue) -> None:
    rows = (
        {"kernel": kernel, "arguments": json.loads(arguments), "commands": commands}
        for (kernel, arguments), commands in catalogue.items()
    )
    PATH.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
