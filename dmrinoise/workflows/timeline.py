"""How far a whole run has come, from the stage that it is in."""

from __future__ import annotations

from dmrinoise.methods.base import Stages

_READING = {"Reading": 3, "Removing the phase": 0}
_NOISE = {
    "Checking the voxels": 3,
    "Sampling the acquired grid": 0,
    "Measuring the noise": 3,
    "Refining the noise level": 2,
}
_WRITING = {"Returning to the stored grid": 0, "Writing": 5, "Drawing the report": 0}


def stages_around(method: Stages) -> Stages:
    """The stages of a command that reads a series, given those of its method."""
    return {**_READING, **_NOISE, **method, **_WRITING}


class Timeline:
    """Turns the progress of each stage into that of the run. It never runs backwards."""

    def __init__(self, stages: Stages) -> None:
        self._spans: dict[str, tuple[float, float]] = {}
        self._reached, start, total = 0.0, 0.0, sum(stages.values())
        for stage, cost in stages.items():
            self._spans[stage], start = (start / total, cost / total), start + cost

    def share_done(self, stage: str, done: int, total: int) -> float:
        """From 0 to 1. A stage that was not foreseen, or that comes again, leaves it as it was."""
        start, length = self._spans.get(stage, (0.0, 0.0))
        self._reached = max(self._reached, start + length * done / total)
        return self._reached
