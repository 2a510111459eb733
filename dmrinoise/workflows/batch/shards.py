"""Which share of a study's scans one task of a job array takes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")
_REMEDY = "Give --shard I/N, with I from 1 to N."


@dataclass(frozen=True)
class Shard:
    """Share ``number`` of ``count``."""

    number: int  # from 1
    count: int

    def take(self, items: list[Item]) -> list[Item]:
        """This share of the items, which are dealt out in turn."""
        return items[self.number - 1 :: self.count]


def _within(scheduler: str, index: int, *bounds: int | None) -> Shard:
    """The place of ``index`` among the indices from a first to a last, by a step."""
    first, last, step = bounds
    if first is None or last is None:
        raise ValueError(f"{scheduler} does not give the size of this array. {_REMEDY}")
    indices = range(first, last + 1, step or 1)
    if index not in indices:
        raise ValueError(f"{scheduler}'s index {index} is not in its array's range. {_REMEDY}")
    return Shard(indices.index(index) + 1, len(indices))


def _lsf_start(job_name: str, step: int | None) -> int | None:
    """LSF has no variable for the first index, but the job's name may hold the range."""
    spec = re.search(r"\[([^]]*)\]", job_name)
    if spec and "," in spec[1]:
        raise ValueError(f"LSF's array is a list of indices, not a range. {_REMEDY}")
    if spec and (start := re.match(r"([0-9]+)-", spec[1])):
        return int(start[1])
    return 1 if step in (None, 1) else None


def from_scheduler(environment: Mapping[str, str]) -> Shard:
    """This task's shard. Raises ``ValueError`` where the variables cannot tell."""

    def numbers(*names: str) -> list[int | None]:
        values = (environment.get(name, "") for name in names)  # Grid Engine writes "undefined"
        return [int(value) if re.fullmatch("[0-9]{1,9}", value) else None for value in values]

    slurm = (f"SLURM_ARRAY_TASK_{name}" for name in ("ID", "COUNT", "MIN", "MAX", "STEP"))
    index, count, *bounds = numbers(*slurm)
    if index is not None:
        shard = _within("Slurm", index, *bounds)
        if shard.count != count:  # a list has a step of 1, and so shows only in the count
            raise ValueError(f"Slurm's array is a list of indices, or has no size. {_REMEDY}")
        return shard
    index, *bounds = numbers(*(f"SGE_TASK_{name}" for name in ("ID", "FIRST", "LAST", "STEPSIZE")))
    if index is not None:
        return _within("Grid Engine", index, *bounds)
    index, last, step = numbers("LSB_JOBINDEX", "LSB_JOBINDEX_END", "LSB_JOBINDEX_STEP")
    if index:  # 0 outside an array
        return _within(
            "LSF", index, _lsf_start(environment.get("LSB_JOBNAME", ""), step), last, step
        )
    if numbers("PBS_ARRAY_INDEX", "PBS_ARRAYID") != [None, None]:
        raise ValueError(
            "PBS does not give the size of an array. Give --shard I/N, such as "
            "--shard $PBS_ARRAY_INDEX/20 for the indices 1-20 ($PBS_ARRAYID under Torque)."
        )
    raise ValueError(f"this is no task of a Slurm, Grid Engine, PBS or LSF job array. {_REMEDY}")
