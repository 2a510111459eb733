"""The page of ``sensitivity``. It loads nothing and runs no script."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dmrinoise.evaluation.report.images import svg_uri
from dmrinoise.evaluation.report.templates import fill_template
from dmrinoise.evaluation.sensitivity import STATES, TISSUES, Figures, change, table_rows

_LINES = {"Raw": ("#6b7280", "--"), "Denoised": ("#1d5fa8", "-")}
_LEAST_REACH = 2.0  # %; a closer view would make a steady map look as if it moved


def _plot(steps: list[Figures]) -> str:
    """A chart for each tissue and map."""
    medians, changes = steps[0]["Raw"], [change(steps[0], step) for step in steps]
    names, snrs = list(next(iter(medians.values()))), [step["SNR"] for step in steps]
    figure = Figure(figsize=(3.3 * len(names), 0.3 + 2.5 * len(medians)), layout="constrained")
    charts = figure.subplots(len(medians), len(names), sharex=True, squeeze=False)
    for row, tissue in zip(charts, medians, strict=True):
        for axes, name in zip(row, names, strict=True):
            axes.axhline(0, color="0.85", linewidth=1)
            for state in STATES:
                percents = np.array([each[state][tissue][name] for each in changes], float)
                colour, dashes = _LINES[state]
                axes.plot(snrs, percents, f"o{dashes}", color=colour, label=state.lower())
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, -_LEAST_REACH), max(high, _LEAST_REACH))
            axes.set_title(f"{name} in {TISSUES[tissue]}", fontsize="medium")
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel("change (%)")
    for axes in charts[-1]:
        axes.set_xlabel("SNR of the b0")
    charts[0, 0].invert_xaxis()
    charts[0, 0].legend(frameon=False)
    return svg_uri(figure)


def render(title: str, figures: Figures, warnings: Sequence[str]) -> str:
    """From the figures as ``--json`` prints them."""
    return fill_template(
        "sensitivity.html",
        title=title,
        figures=figures,
        tissues=TISSUES,
        warnings=warnings,
        plot=_plot(figures["Steps"]),
        rows=table_rows(figures["Steps"]),
    )
