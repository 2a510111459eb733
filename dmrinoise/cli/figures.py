"""The figures and verdicts of ``evaluate``, as a table on stdout."""

from __future__ import annotations

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dmrinoise.evaluation.table import VERDICT_WORDS, Figures, row_groups
from dmrinoise.io.text import printable

_STYLES = {True: "green", False: "bold red", None: "yellow"}
_NARROWEST_COLUMN, _LABEL_COLUMN = 12, 36


def print_figures(results: Sequence[Figures]) -> None:
    """Names are given as ``Text``, so rich reads no markup in them. No figure is ever cut."""
    console = Console(highlight=False)
    fitting = console.width if console.is_terminal else 10_000
    console.width = max(fitting, _LABEL_COLUMN + _NARROWEST_COLUMN * len(results))
    names = [Text(printable(figures["Path"])) for figures in results]
    table = Table(box=box.HORIZONTALS, show_edge=False)
    table.add_column(no_wrap=True)
    for name in names:
        table.add_column(name, justify="right", overflow="fold")
    for group in row_groups(results):
        for row in group:
            table.add_row(*map(Text, row))
        table.add_section()
    console.print(table)
    for name, figures in zip(names, results, strict=True):
        if verdicts := figures.get("Verdicts"):
            console.print("\n", name, sep="", style="bold")
            for verdict in verdicts.values():
                word = f"  {VERDICT_WORDS[verdict['Passed']]:9}", _STYLES[verdict["Passed"]]
                console.print(Text.assemble(word, verdict["Text"]))
