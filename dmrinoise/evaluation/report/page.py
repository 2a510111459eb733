"""The report as one HTML page that loads nothing and runs no script."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import resources

import jinja2

from dmrinoise import __version__
from dmrinoise.evaluation.report.fields import listed
from dmrinoise.evaluation.report.findings_text import findings
from dmrinoise.evaluation.report.images import gradient, histogram_uri, picture_uri
from dmrinoise.evaluation.report.methods_text import methods_paragraph
from dmrinoise.evaluation.report.sections import Section, side_by_side
from dmrinoise.evaluation.table import VERDICT_WORDS, row_groups

_PICTURE_BUDGET = 4_500_000  # characters; the rest of 5 MB is for the text
_HISTOGRAM_SIZE = 30_000  # characters that one takes, at most
_PLANES = 3  # axial, coronal and sagittal


def render(title: str, sections: Sequence[Section], warnings: Sequence[str] = ()) -> str:
    """The page for one result, or for several side by side."""
    rows = side_by_side(sections)
    pictures = _PLANES * sum(len(row.strips) for row in rows)
    plots = sum(len(panel.plot or "") for section in sections for panel in section.panels)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(source).render(
        title=title,
        version=__version__,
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
    return page.encode("utf-8", "replace").decode()  # a file's name need not be valid UTF-8
