"""Comparing a study's scans: their noise floors, their outliers, and the SNR of their groups."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median, median_low
from typing import Any

# The floor's height goes with the root of the coil count. A count that is off by this factor puts
# it off by 12%, which at one coil moves a signal of 3σ by 3%.
_FLOORS_ALIKE = 1.25
_FEWEST_TO_COMPARE = 4
_FAR = 3.5  # robust standard deviations
_LEAST_SPREAD = 0.05  # so that near-identical scans do not make a 1% difference stand out
_FEWEST_IN_A_GROUP = 3
_SIGNIFICANT = 0.05


def _is_count(value: Any) -> bool:
    return isinstance(value, int | float) and 0 <= value < 1e6


@dataclass(frozen=True)
class Floor:
    """One scan's coil count, and the least and the most that its evidence allows."""

    coils: float
    least: float
    most: float

    @classmethod
    def of(cls, noise: Mapping[str, Any]) -> Floor | None:
        """From a sidecar's ``Noise``. Older ones have no range."""
        coils, bounds = noise.get("Coils", ""), noise.get("CoilsRange")
        if not _is_count(coils):
            return None
        if not (isinstance(bounds, list) and len(bounds) == 2 and all(map(_is_count, bounds))):
            bounds = [coils]
        return cls(coils, min(coils, *bounds), max(coils, *bounds))

    def against(self, coils: float) -> str | None:
        """The word for this floor if it contradicts that count: "high" or "low"."""
        if self.least > _FLOORS_ALIKE * coils:
            return "high"
        return "low" if coils > _FLOORS_ALIKE * self.most else None

    def limit(self, pooled: float) -> float:
        """The count that this scan is given: too high a floor would destroy its faint signal."""
        return self.coils if self.against(pooled) == "low" else min(pooled, self.most)


def nearest_to_ranges(floors: Sequence[Floor]) -> float:
    """The count with the least total distance from the scans' ranges.

    That is any value between the middle two of all their ends. So a wild scan has one vote, and a
    scan that allows anything has none. Within that span it is the median count, erring low: too
    high a floor destroys signal.
    """
    ends = sorted(end for floor in floors for end in (floor.least, floor.most))
    low, high = ends[len(floors) - 1 : len(floors) + 1]
    return min(max(median_low(floor.coils for floor in floors), low), high)


def pooled_coils(floors: Sequence[Floor]) -> float:
    """A protocol's count, from the scans that do not contradict the count of them all.

    Where the ranges are wide, one wild scan would pull that to the edge of the others' ranges.
    """
    of_all = nearest_to_ranges(floors)
    return nearest_to_ranges([floor for floor in floors if not floor.against(of_all)] or floors)


def outliers(values: Sequence[float | None]) -> list[str | None]:
    """For each of like scans' figures: "high" or "low" if it lies far from the others."""
    logs = [math.log(value) if value and value > 0 else None for value in values]
    if len(known := [x for x in logs if x is not None]) < _FEWEST_TO_COMPARE:
        return [None] * len(values)
    centre = median(known)
    far = _FAR * max(1.4826 * median(abs(x - centre) for x in known), _LEAST_SPREAD)
    return [
        None if x is None or abs(x - centre) <= far else "high" if x > centre else "low"
        for x in logs
    ]


@dataclass(frozen=True)
class GroupComparison:
    """The SNR of each subject, by group. ``p`` is None if too few can be compared."""

    snrs: dict[str, list[float]]
    p: float | None

    @classmethod
    def of(cls, snrs: dict[str, list[float]]) -> GroupComparison:
        """By the Kruskal-Wallis test: ranks, so that one restless subject does not decide it."""
        tested = [values for values in snrs.values() if len(values) >= _FEWEST_IN_A_GROUP]
        if len(tested) < 2:
            return cls(snrs, None)
        if len({value for values in tested for value in values}) == 1:
            return cls(snrs, 1.0)
        from scipy import stats  # slow to load, and most studies name no groups

        return cls(snrs, float(stats.kruskal(*tested).pvalue))

    @property
    def differ(self) -> bool:
        return self.p is not None and self.p < _SIGNIFICANT

    @property
    def sentence(self) -> str:
        """The finding, with each group's median and size."""
        medians = ", ".join(
            f"{median(values):.1f} in {group} (n = {len(values)})"
            for group, values in self.snrs.items()
        )
        if len(self.snrs) == 1:
            finding = "This protocol holds one group only, so it cannot tell group from site"
        elif self.p is None:
            finding = f"A test of the SNR takes two groups of {_FEWEST_IN_A_GROUP} subjects or more"
        else:
            verdict = "differ in SNR" if self.differ else "show no clear difference in SNR"
            finding = f"The groups {verdict} (Kruskal-Wallis test, p = {self.p:.2g})"
        return f"{finding}. The median SNR is {medians}."
