"""The headings under which ``--help`` and the man pages list a command's options."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import Any

import click

Decorator = Callable[[Any], Any]


class Heading(Enum):
    """In the order of the help: what most people need first, the papers' parameters last."""

    MAIN = "Main options"
    OUTPUTS = "Further outputs"
    SCANS = "Choice of scans"
    TABLE = "Gradient table"
    NOISE = "Noise"
    MODELS = "Fibres and tensors"
    RUNNING = "Running"
    METHOD = "Parameters of the method"


class _ListedOption(click.Option):
    def __init__(self, *args: Any, heading: Heading, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.heading = heading


def option(heading: Heading, *declarations: str, **attributes: Any) -> Decorator:
    """``click.option``, listed under a heading."""
    return click.option(*declarations, cls=_ListedOption, heading=heading, **attributes)


def choice(heading: Heading, *declarations: str, values: tuple[str, ...], help: str) -> Decorator:
    """An option that takes one of some words. The first is its default."""
    kind = click.Choice(values)
    return option(
        heading, *declarations, type=kind, default=values[0], show_default=True, help=help
    )


def heading_of(parameter: click.Parameter) -> Heading:
    """Where an option is listed. Click's own, such as ``--help``, have no heading of their own."""
    return parameter.heading if isinstance(parameter, _ListedOption) else Heading.RUNNING
