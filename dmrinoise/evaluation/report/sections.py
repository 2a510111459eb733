"""What the report shows, and how the panels of several results are put side by side."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmrinoise.evaluation.report.planes import Picture


@dataclass(frozen=True, eq=False)
class Strip:
    """Three planes of one image, with the values that are drawn darkest and brightest."""

    label: str
    pictures: list[Picture]
    window: tuple[float, float] = (0.0, 1.0)
    colours: str = "gray"


@dataclass(frozen=True, eq=False)
class Panel:
    """One kind of picture of one result.

    before, after: the two images that the page's switch flips between.
    other: what else depends on the result, such as its residual.
    shared: an image that is the same for all results.
    plot: a chart, as a data URI.
    """

    title: str
    note: str
    before: Strip | None = None
    after: Strip | None = None
    other: Strip | None = None
    shared: Strip | None = None
    plot: str | None = None


@dataclass(eq=False)
class Section:
    """One result: its figures as ``evaluate`` gives them, its pictures and its sidecar's steps.

    Only planes are kept, so the series can be let go.
    """

    name: str
    figures: dict[str, Any]
    panels: list[Panel] = field(default_factory=list)
    histogram: np.ndarray | None = None
    steps: Sequence[Any] = ()


@dataclass(frozen=True, eq=False)
class Row:
    """The panels of one title, by the number of their result. ``first`` gives what they share."""

    first: Panel
    panels: dict[int, Panel]

    @property
    def strips(self) -> list[Strip]:
        """Every strip that the row shows."""
        own = (strip for panel in self.panels.values() for strip in (panel.after, panel.other))
        return [strip for strip in (self.first.before, self.first.shared, *own) if strip]


def _in_one_window(panels: dict[int, Panel]) -> dict[int, Panel]:
    """Equal shades must mean equal values, or the results could not be compared by eye."""
    windows = [panel.other.window for panel in panels.values() if panel.other]
    widest = max(windows, key=lambda window: window[1], default=(0.0, 1.0))
    return {
        number: dataclasses.replace(
            panel, other=panel.other and dataclasses.replace(panel.other, window=widest)
        )
        for number, panel in panels.items()
    }


def side_by_side(sections: Sequence[Section]) -> list[Row]:
    """One row for each title among the sections' panels."""
    by_title: dict[str, dict[int, Panel]] = {}
    for number, section in enumerate(sections):
        for panel in section.panels:
            by_title.setdefault(panel.title, {})[number] = panel
    return [Row(next(iter(row.values())), _in_one_window(row)) for row in by_title.values()]
