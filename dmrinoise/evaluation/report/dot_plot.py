"""A figure of many scans as rows of dots, in SVG. It needs no plotting package."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from statistics import median
from typing import NamedTuple

_WIDTH, _LEFT, _RIGHT, _ROW, _AXIS = 290, 8, 22, 58, 22  # pixels
_DOTS_HEIGHT, _NAME_HEIGHT, _LETTER_WIDTH = 22, 11, 6.2
_LONGEST_LABEL, _LONGEST_NAME = 24, 24  # characters; the whole is in the tooltip
_MOST_TICKS = 5
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread any number of dots evenly over a row


class Dot(NamedTuple):
    """``tip`` shows under the pointer. A dot with a ``name`` stands out, and is labelled."""

    value: float
    tip: str
    name: str | None = None


def _ticks(top: float, whole: bool) -> list[float]:
    """Round numbers from zero to ``top`` or just beyond."""
    top = top if top > 0 else 1
    power = 10.0 ** math.floor(math.log10(top / _MOST_TICKS))
    step = next(power * n for n in (1, 2, 5, 10) if power * n * _MOST_TICKS >= top)
    step = max(step, 1) if whole else step
    return [step * n for n in range(math.ceil(top / step) + 1)]


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _text(kind: str, x: float, y: float, text: str, tip: str = "") -> str:
    title = f"<title>{html.escape(tip)}</title>" if tip else ""
    return f'<text class="{kind}" x="{x:.1f}" y="{y:.1f}">{html.escape(text)}{title}</text>'


def _row(label: str, dots: Sequence[Dot], top: float, scale: float) -> list[str]:
    """Names go on two lines above the dots. One that finds no room has only its tooltip."""
    middle = top + _ROW - _DOTS_HEIGHT / 2 - 6
    parts = [f'<path class="grid" d="M{_LEFT} {top + _ROW}H{_WIDTH - _RIGHT}"/>']
    if label:  # towards zero, where there is seldom a dot
        parts.append(_text("row", _LEFT + 3, middle + 4, _shortened(label, _LONGEST_LABEL), label))
    for number, dot in sorted(enumerate(dots), key=lambda pair: bool(pair[1].name)):
        y = middle + _DOTS_HEIGHT * ((number * _GOLDEN + 0.5) % 1 - 0.5)
        parts.append(
            f'<circle class="{"far" if dot.name else "near"}" cx="{_LEFT + scale * dot.value:.1f}" '
            f'cy="{y:.1f}" r="3.5"><title>{html.escape(dot.tip)}</title></circle>'
        )
    x = _LEFT + scale * median(dot.value for dot in dots)
    parts.append(f'<path class="median" d="M{x:.1f} {middle - 14:.1f}v28"/>')
    taken = [0.0, 0.0]  # how far each line of names is filled
    for value, name in sorted((dot.value, dot.name) for dot in dots if dot.name):
        name = _shortened(name, _LONGEST_NAME)
        width = _LETTER_WIDTH * len(name)
        start = min(max(_LEFT + scale * value - width / 2, 0), _WIDTH - width)
        if (line := next((n for n, end in enumerate(taken) if end <= start), None)) is not None:
            taken[line] = start + width + _LETTER_WIDTH
            parts.append(_text("name", start + width / 2, middle - 17 - _NAME_HEIGHT * line, name))
    return parts


def dot_plot(
    title: str, rows: Mapping[str, Sequence[Dot]], *, whole: bool = False, reach: float = 0
) -> str:
    """A row for each label, with a bar at its median. Empty if there is no dot.

    The page styles it. With ``whole``, the axis has only whole numbers. It goes at least as far
    as ``reach``, so that several plots can share it.
    """
    if not (rows := {label: dots for label, dots in rows.items() if dots}):
        return ""
    ticks = _ticks(max(reach, *(dot.value for dots in rows.values() for dot in dots)), whole)
    scale, height = (_WIDTH - _LEFT - _RIGHT) / ticks[-1], _ROW * len(rows)
    caption, parts = html.escape(title), []
    for tick in ticks:
        x = _LEFT + scale * tick
        parts.append(f'<path class="grid" d="M{x:.1f} 0v{height}"/>')
        parts.append(_text("tick", x, height + 15, f"{tick:g}"))
    for number, (label, dots) in enumerate(rows.items()):
        parts += _row(label, dots, _ROW * number, scale)
    return (
        f"<figure><figcaption>{caption}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {height + _AXIS}" role="img" aria-label="{caption}">'
        f"{''.join(parts)}</svg></figure>"
    )
