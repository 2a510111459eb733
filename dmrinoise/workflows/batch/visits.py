"""``--join-runs``: which runs of a visit are denoised as one series, and why the others are not.

The headers and sidecars say which runs are alike. Their b0s then show whether the head lay still.
docs/measurements/study.md has the trials.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dmrinoise.dmri.likeness import Likeness, compare
from dmrinoise.errors import InputError
from dmrinoise.io.study import Entry
from dmrinoise.workflows.batch.headers import Outlines
from dmrinoise.workflows.batch.run_settings import RunSettings

_MOST_IN_A_VISIT = 32  # a folder with more scans, whose names give no subject, is of many visits
# The share of their detail that two runs' b0s must have in common. `python -m benchmarks.joining`
# shows that joining stops gaining at about this, and loses up to 0.5 dB below.
LEAST_DETAIL = 0.8
# A run of b0s gains wherever the head lay, and hardly changes its partner. It only has to show it.
_LEAST_OUTLINE = 0.5
_B0S_ALIKE = 1.25  # the brightest volume over the darkest. At b = 300 the ratio is already more


@dataclass
class Plan:
    """The series that some runs make, and why each other run is in none."""

    groups: list[list[Entry]] = field(default_factory=list)
    apart: dict[Entry, str] = field(default_factory=dict)


def visits(entries: list[Entry]) -> list[list[Entry]]:
    """The scans of each folder, subject and session. Only names are needed to tell."""
    in_folder = Counter(entry.image.parent for entry in entries if "sub" not in entry.entities)
    found: dict[Hashable, list[Entry]] = defaultdict(list)
    for entry in entries:
        folder, entities = entry.image.parent, entry.entities
        is_crowded = "sub" not in entities and in_folder[folder] > _MOST_IN_A_VISIT
        key = entry.image if is_crowded else folder, entities.get("sub"), entities.get("ses")
        found[key].append(entry)
    return list(found.values())


def like_runs(visit: list[Entry], outlines: Outlines) -> Plan:
    """The groups that the headers allow. Each starts with a run that has directions."""
    plan = Plan()
    if len(visit) < 2:
        return plan
    runs: dict[Entry, RunSettings] = {}
    for entry in visit:
        if run := outlines[entry].run:
            runs[entry] = run
    groups: list[list[Entry]] = []
    for entry, run in sorted(runs.items(), key=lambda item: not item[1].is_weighted):
        reasons = [run.unlike(runs[group[0]]) for group in groups]
        if run.unfit:
            plan.apart[entry] = run.unfit
        elif None in reasons:
            groups[reasons.index(None)].append(entry)
        elif run.is_weighted:
            groups.append([entry])
        else:
            plan.apart[entry] = _nearest_miss(entry, groups, runs)
    for group in groups:
        if len(group) > 1:
            plan.groups.append(group)
        else:
            others = [[other] for other in runs if other != group[0]]
            plan.apart[group[0]] = _nearest_miss(group[0], others, runs)
    return plan


def _nearest_miss(entry: Entry, groups: list[list[Entry]], runs: dict[Entry, RunSettings]) -> str:
    for first, *_ in groups:
        if reason := runs[entry].unlike(runs[first]):
            return f"it differs from {first.image.name} in {reason}"
    return "its visit has no other run to join"


def _b0_of(run: RunSettings) -> np.ndarray:
    """(X, Y, Z) its first volume at the lowest b. Raises ``InputError`` if that is no use."""
    if run.scheme is not None:
        return run.read(int(run.scheme.bvals.argmin()) + 1)[..., -1].copy()
    volumes = run.read(run.image.volumes)
    levels = np.nansum(volumes, (0, 1, 2), np.float64)
    if not levels.max() <= _B0S_ALIKE * levels.min():
        raise InputError("it has no gradient table, and its volumes are not all b0s")
    return volumes[..., 0].copy()


def _why_apart(likeness: Likeness, other: Path, *, is_weighted: bool) -> str | None:
    if likeness.outline < _LEAST_OUTLINE:
        return f"it does not show the same subject as {other.name}"
    if is_weighted and likeness.detail < LEAST_DETAIL:
        return (
            f"it shares only {likeness.detail:.0%} of its detail with {other.name}, as after "
            "motion or with strong opposite distortions, so joining could make it worse"
        )
    return None


def _readable(
    runs: list[Entry], outlines: Outlines, plan: Plan
) -> Iterator[tuple[Entry, RunSettings, np.ndarray]]:
    for entry in runs:
        run = outlines[entry].run
        assert run
        try:
            yield entry, run, _b0_of(run)
        except InputError as error:
            plan.apart[entry] = re.sub(rf"^{re.escape(str(run.image.path))}:", "it", str(error))


def aligned_runs(runs: list[Entry], outlines: Outlines) -> Plan:
    """Like runs, in the groups that gain by joining. Each is held against its group's first."""
    plan, groups = Plan(), list[tuple[np.ndarray, list[Entry]]]()
    for entry, run, b0 in _readable(runs, outlines, plan):
        found = [(compare(first, b0), group) for first, group in groups]
        if found:
            likeness, nearest = max(found, key=lambda pair: (pair[0].detail, pair[0].outline))
            why = _why_apart(likeness, nearest[0].image, is_weighted=run.is_weighted)
            if why is None:
                nearest.append(entry)
                continue
            plan.apart[entry] = why
            plan.apart.setdefault(nearest[0], why.replace(nearest[0].image.name, entry.image.name))
        if run.is_weighted:
            groups.append((b0, [entry]))
    plan.groups = [group for _, group in groups if len(group) > 1]
    joined = {entry for group in plan.groups for entry in group}
    lonely = "the runs like it cannot be used"
    plan.apart = {entry: plan.apart.get(entry, lonely) for entry in runs if entry not in joined}
    return plan
