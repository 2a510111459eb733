"""How far a whole run has come, from the stage that it is in."""

from __future__ import annotations

from collections.abc import Mapping

Stages = Mapping[str, float]

# Each stage's cost, in tenths of a second on two threads and a brain of 128×128×60×33.
# Only the ratios matter, and they need only be roughly right for other scans.
_READING = {"Reading": 3, "Removing the phase": 0}
_NOISE = {"Checking the voxels": 3, "Measuring the noise": 3, "Refining the noise level": 2}
_FLOOR = {"Estimating the signal": 8, "Removing the noise floor": 2}
_LOCAL = _FLOOR | {"Filtering patches": 4}
_GROUPS = {"Describing the patches in q-space": 2, "Filtering groups of similar patches": 10}
_DETAIL = {"Keeping the anisotropy": 3, "Keeping the shell means": 1}
_MATCHING = {"Matching in x-q space": 200, "Matching the b0 volumes": 5}
_VARIATION = {"Minimising the total variation": 70}
_METHODS: dict[str, Stages] = {
    "xqnlm": _LOCAL | _GROUPS | _DETAIL,
    "chen2019": _FLOOR | _MATCHING,
    "chen2016": _MATCHING,
    "lowrank": _FLOOR | {"Filtering patches": 10} | _DETAIL,
    "gtv": _FLOOR | {"Filtering patches": 10} | _VARIATION,
    "wu2021": _FLOOR | _VARIATION,
    "lopdwi": {"Low-pass filtering": 5},
    "transform": _FLOOR,
    "tensor-nlm": {"Fitting tensors": 15, "Filtering tensors": 20},
    "estimate-noise": {},
}
_WRITING = {"Writing": 5, "Drawing the report": 0}


def stages_of(command: str, variant: str = "") -> Stages:
    """The stages of a command that reads a series, in their order, with their costs."""
    return {**_READING, **_NOISE, **_METHODS.get(variant, _METHODS[command]), **_WRITING}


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
