"""The report as one HTML page that loads nothing and runs no script."""

from __future__ import annotations

from collections.abc import Sequence

from dmrinoise.evaluation.report.fields import listed
from dmrinoise.evaluation.report.findings_text import findings
from dmrinoise.evaluation.report.images import gradient, histogram_uri, picture_uri
from dmrinoise.evaluation.report.methods_text import methods_paragraph
from dmrinoise.evaluation.report.sections import Section, side_by_side
from dmrinoise.evaluation.report.templates import fill_template
from dmrinoise.evaluation.table import VERDICT_WORDS, row_groups

_PICTURE_BUDGET = 4_500_000  # characters; the rest of 5 MB is for the text
_HISTOGRAM_SIZE = 30_000  # characters that one takes, at most
_PLANES = 3  # axial, coronal and sagittal


def render(title: str, sections: Sequence[Section], warnings: Sequence[str] = ()) -> str:
    """The page for one result, or for several side by side."""
    rows = side_by_side(sections)
    pictures = _PLANES * sum(len(row.strips) for row in rows)
    plots = sum(len(panel.plot or "") for section in sections for panel in section.panels)
    return fill_template(
        "page.html",
        title=title,
        sections=sections,
        rows=rows,
        warnings=warnings,
        groups=row_groups([section.figures for section in sections]),
        budget=(_PICTURE_BUDGET - plots - _HISTOGRAM_SIZE * len(sections)) // max(pictures, 1),
        words=VERDICT_WORDS,
        findings=findings,
        gradient=gradient,
        histogram_uri=histogram_uri,
        listed=listed,
        methods_paragraph=methods_paragraph,
        picture_uri=picture_uri,
    )
