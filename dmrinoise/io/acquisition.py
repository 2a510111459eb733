"""When and how a sidecar says that an image was acquired, which tells one run from another."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from dmrinoise.io.sidecar import Sidecar

_CLOCK = re.compile(r"(?:^|[T ])([0-9]{1,2}):([0-9]{1,2}):([0-9]{1,2}(?:\.[0-9]*)?)")
_DAY = 24 * 3600
# Seconds. The parts of one series may be stamped by different slices, up to a repetition apart.
# Two runs lie further apart: by the length of the first, and the preparation of the second.
SAME_TIME = 10
SAME_ECHO = 0.0005  # s; converters round it differently


def number_in(fields: dict[str, Any], name: str) -> float | None:
    """A field that is a plain number above zero."""
    value = fields.get(name)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if is_number and 0 < value < 1e15 else None  # type: ignore[arg-type,operator]


def _seconds(fields: dict[str, Any]) -> float | None:
    """Since midnight. Anonymisers write midnight itself, which says nothing."""
    for name in ("AcquisitionTime", "AcquisitionDateTime"):
        if found := _CLOCK.search(str(fields.get(name))):
            return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) or None
    return None


def _clock(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60 // 1:02.0f}"


@dataclass(frozen=True)
class Acquisition:
    """Each field is None where the sidecar is silent."""

    seconds: float | None = None
    series: float | None = None
    echo_time: float | None = None
    direction: str | None = None  # of the phase encoding
    examination: str | None = None

    @classmethod
    def of(cls, sidecar: Sidecar) -> Acquisition:
        fields = sidecar.fields
        texts = (fields.get(name) for name in ("PhaseEncodingDirection", "StudyInstanceUID"))
        return cls(
            _seconds(fields),
            number_in(fields, "SeriesNumber"),
            number_in(fields, "EchoTime"),
            *(text.strip(" +") if isinstance(text, str) else None for text in texts),
        )

    def is_simultaneous(self, other: Acquisition) -> bool:
        """False too if either has no time."""
        if not (self.seconds and other.seconds):
            return False
        apart = abs(self.seconds - other.seconds) % _DAY
        return min(apart, _DAY - apart) <= SAME_TIME

    def against(self, part: Acquisition) -> str | None:
        """Why that phase or imaginary part is not of this series; None if it may be."""
        if self.seconds and part.seconds:
            if not self.is_simultaneous(part):
                return f"it was acquired at {_clock(part.seconds)}, not {_clock(self.seconds)}"
        elif self.series and part.series and part.series < self.series:
            # A scanner stores the phase in its magnitude's series, or in a later one.
            return f"it is series {part.series:g}, which came before series {self.series:g}"
        if self.echo_time and part.echo_time and abs(self.echo_time - part.echo_time) > SAME_ECHO:
            return f"its EchoTime is {part.echo_time:g}, not {self.echo_time:g}"
        if self.direction and part.direction and self.direction != part.direction:
            return f"its PhaseEncodingDirection is {part.direction}, not {self.direction}"
        if self.examination and part.examination and self.examination != part.examination:
            return "it has another StudyInstanceUID"
        return None
