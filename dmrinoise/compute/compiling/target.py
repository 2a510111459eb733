"""The processor for which this process compiles."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

from numba.core import codegen, config

from dmrinoise.compute.compiling.levels import LEVELS, levels_that_run
from dmrinoise.errors import InputError


class Target(NamedTuple):
    """A level or a model, as LLVM names it, and any features to add or take away."""

    name: str
    features: str = ""


@cache
def own_target() -> Target:
    """The highest level that this processor runs, unless numba's variables ask for another.

    What the cache holds plays no part in the choice, so it never changes a result.
    """
    runnable = levels_that_run(_host_features())
    name, features = config.CPU_NAME, config.CPU_FEATURES
    if name in LEVELS and name not in runnable:
        raise InputError(
            f"NUMBA_CPU_NAME asks for {name}, which this processor cannot run. "
            f"Unset it, or set it to one of {', '.join(runnable)}."
        )
    if features is None and name and name not in LEVELS:
        features = codegen.get_host_cpu_features()
    return Target(name or runnable[-1], features or "")


def _host_features() -> dict[str, bool]:
    """As numba sees them: it leaves out AVX where that is slow, or has been turned off."""
    signed = codegen.get_host_cpu_features().split(",")
    return {feature[1:]: feature.startswith("+") for feature in signed}
