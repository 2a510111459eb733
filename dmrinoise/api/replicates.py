"""What ``replicates=`` and ``noise_left=`` add to a function's result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrinoise.api.arguments import GivenSeries, RawSeries
from dmrinoise.api.objects import Result, like
from dmrinoise.compute.job import Job
from dmrinoise.methods.base import require
from dmrinoise.pipeline import Outcome
from dmrinoise.replicates import RUNS_FOR_NOISE_LEFT, NoiseLeft, Replicates


@dataclass(frozen=True)
class ErrorBars:
    """What the caller asks for beside the result."""

    replicates: int = 0
    noise_left: bool = False

    def __post_init__(self) -> None:
        require(0 <= self.replicates < math.inf, "replicates", self.replicates, "0 or more")

    def __bool__(self) -> bool:
        return bool(self.replicates or self.noise_left)

    def of(
        self,
        source: GivenSeries,
        outcome: Outcome,
        result: np.ndarray,
        raw: RawSeries,
        keep_b0: bool,
        job: Job,
    ) -> Iterator[Result]:
        """The replicates and the map, as far as they are asked for."""
        # The caller may change the result before the replicates are made.
        kept = result.copy() if self.replicates else result
        replicates = source.replicates(outcome, kept, keep_b0=keep_b0)

        def draw(number: int) -> Result:
            with Job(job.threads) as own:  # its warnings were given with the result
                replicate = replicates.draw(number, own)
            return like(raw.series, source.turned_back(replicate, keep_b0=keep_b0))

        if self.replicates:
            yield LazyReplicates(draw, range(1, self.replicates + 1))
        if self.noise_left:
            yield like(raw.series, _map_noise_left(replicates, job))


class LazyReplicates(Sequence[Result]):
    """Replicates that are computed whenever they are asked for, and never kept."""

    def __init__(self, draw: Callable[[int], Result], numbers: range) -> None:
        self._draw, self._numbers = draw, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._numbers[index]
        if isinstance(chosen, range):
            return LazyReplicates(self._draw, chosen)
        return self._draw(chosen)

    def __iter__(self) -> Iterator[Result]:
        return map(self._draw, self._numbers)

    def __repr__(self) -> str:
        return f"<{len(self)} replicates, each computed when it is asked for>"


def _map_noise_left(replicates: Replicates, job: Job) -> np.ndarray:
    """(X, Y, Z), as ``--noise-left`` writes it."""
    left = NoiseLeft(replicates.result)
    for number in range(1, RUNS_FOR_NOISE_LEFT + 1):
        left.add(replicates.draw(number, job), job)
    return left.map
