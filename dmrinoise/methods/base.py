"""What the pipeline asks of a method."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.noise.model import Noise

# The names that a method gives to ``Job.map``, in their order, each with its cost. That is in
# tenths of a second, on two threads and a brain of 128×128×60×33, and need only be roughly right.
Stages = Mapping[str, float]


class Description(NamedTuple):
    """A method's words for the sidecar, from which a report makes its methods paragraph.

    summary: completes "The diffusion data were ...".
    steps: any further whole sentences.
    """

    summary: str
    steps: str = ""


class Method(ABC):
    """A frozen dataclass of parameters that can filter a scan.

    Parameters out of range raise ``InputError`` on construction. One left at None is chosen from
    the data, and the choice is entered in ``job.resolved`` under the parameter's name.
    """

    needs_table: ClassVar[bool] = True  # whether it uses the gradient directions
    signed: ClassVar[bool] = False  # whether magnitude data may come out negative
    is_precise: ClassVar[bool] = False  # whether its result shows the sign of a signal of σ/2
    copies_scan: ClassVar[bool] = False  # whether it may hold more than an ``Estimate`` beside it

    @property
    def is_published(self) -> bool:
        """Whether this is a paper's method, to which nothing of ours is added."""
        return False

    @property
    @abstractmethod
    def references(self) -> tuple[str, ...]:
        """The papers to cite, from ``dmrinoise.references``."""

    @property
    @abstractmethod
    def stages(self) -> Stages:
        """What ``apply`` goes through, for the progress bar."""

    @abstractmethod
    def describe(self, noise: Noise) -> Description:
        """What ``apply`` does to a scan with this noise."""

    @property
    def flags(self) -> list[str]:
        """The options that differ from their defaults, and so could have spoilt a result."""
        return list(changed_options(self))

    def check(self, scheme: Scheme) -> None:  # noqa: B027
        """Raise ``InputError`` if the method cannot help on this scheme."""

    @abstractmethod
    def apply(self, scan: Scan, noise: Noise, job: Job) -> None:
        """Filter ``scan.data`` in place and take out its noise floor.

        The data come and go in units of σ. At most one more array of their size may be made.
        """


def changed_options(method: Any) -> dict[str, Any]:
    """The fields of a method's dataclass that differ from their defaults, by their flags."""
    return {
        field.metadata.get("flag", f"--{field.name.replace('_', '-')}"): value
        for field in dataclasses.fields(method)
        if (value := getattr(method, field.name)) != field.default
    }


def require(holds: bool, parameter: str, value: object, allowed: str) -> None:
    """Refuse a parameter that is out of range."""
    if not holds:
        raise InputError(f"{parameter} is {value}, but must be {allowed}.")


def require_positive(method: Method, *parameters: str) -> None:
    """Refuse any of these fields that is neither None nor a positive number."""
    for name in parameters:
        value = getattr(method, name)
        require(value is None or 0 < value < math.inf, name, value, "a positive number")
