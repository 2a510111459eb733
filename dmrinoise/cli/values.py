"""The kinds of value that options and arguments take: files and numbers."""

from __future__ import annotations

import math
import re
from enum import Enum
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

_FEWEST_LINES = 4  # as in dmri/grid.py, which would load NumPy


class Pipe(Enum):
    """What ``-`` stands for, until ``piping`` puts a file in its place."""

    IN = "stdin"
    OUT = "stdout"


class File(click.ParamType):
    """A path, completed by its ``endings``. ``io`` checks it, so that a missing file exits 1."""

    def __init__(
        self, name: str, *endings: str, strict: bool = False, pipe: Pipe | None = None
    ) -> None:
        self.name, self.endings, self._strict, self._pipe = name, endings, strict, pipe

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        text = str(value)
        if text == "-" and self._pipe:
            return self._pipe
        if not text:
            self.fail("the name is empty. Is a shell variable not set?", param, ctx)
        if self._strict and not text.lower().endswith(self.endings):
            self.fail(f"{text!r} must end in {' or '.join(self.endings)}.", param, ctx)
        return Path(text)

    def shell_complete(self, ctx: Any, param: Any, incomplete: str) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type="dir" if self.name == "folder" else "file")]


class Number(click.ParamType):
    """A finite number from ``low`` (or just ``above`` it) to ``high``. With ``auto``, that word
    is accepted too, and gives None."""

    def __init__(
        self,
        low: float = 0,
        high: float = math.inf,
        *,
        above: bool = False,
        whole: bool = False,
        auto: bool = False,
    ) -> None:
        self.name = "n" if whole else "x"
        self.low, self.high, self.above, self.whole, self.auto = low, high, above, whole, auto

    def get_metavar(self, param: click.Parameter, ctx: Any = None) -> str:
        return "auto|" * self.auto + self.name.upper()

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if self.auto and value == "auto":
            return None
        try:
            number = int(value) if self.whole else float(value)
        except ValueError:
            number = math.nan
        if not self.low <= number <= min(self.high, 1e30) or (self.above and number == self.low):
            kind = "auto or " * self.auto + ("a whole number" if self.whole else "a number")
            start = f"above {self.low:g}" if self.above else f"of at least {self.low:g}"
            end = f" and at most {self.high:g}" if self.high < math.inf else ""
            self.fail(f"{value!r} is not {kind} {start}{end}.", param, ctx)
        return number

    @property
    def words(self) -> tuple[str, ...]:
        """What a shell offers."""
        return ("auto",) * self.auto


class NumberOrImage(File):
    """A positive number or a path; "auto" gives None."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value == "auto":
            return None
        try:
            float(str(value).replace(",", "."))
        except ValueError:
            return super().convert(value, param, ctx)
        return POSITIVE.convert(value, param, ctx)


class Matrix(click.ParamType):
    """Two counts of samples, such as 110,110 or 110x110."""

    name = "x,y"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        counts = re.fullmatch(r"\s*(\d{1,6})\s*[,x×]\s*(\d{1,6})\s*", str(value), re.ASCII)
        if not counts or min(map(int, counts.groups())) < _FEWEST_LINES:
            self.fail(
                f"{value!r} is not two whole numbers of at least {_FEWEST_LINES}, such as 110,110.",
                param,
                ctx,
            )
        return tuple(map(int, counts.groups()))


POSITIVE = Number(0, above=True)
IMAGE = File("image", ".nii", ".nii.gz", ".mif", ".mif.gz", ".mih", ".hdr", ".img", pipe=Pipe.IN)
NEW_IMAGE = File("image", ".nii", ".nii.gz", ".mif", ".mif.gz", strict=True, pipe=Pipe.OUT)
NEW_PAGE = File("file.html", ".html", ".htm", strict=True)
FOLDER = File("folder")
TENSOR_FORMAT = click.Choice(("fsl", "mrtrix", "ants", "dipy"))
