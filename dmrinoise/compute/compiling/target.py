"""The processor for which this process compiles."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numba
from llvmlite import binding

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
    runnable = levels_that_run(host := _host_features())
    name, features = (getattr(numba.config, key, None) for key in ("CPU_NAME", "CPU_FEATURES"))
    if name in LEVELS and name not in runnable:
        raise InputError(
            f"NUMBA_CPU_NAME asks for {name}, which this processor cannot run. "
            f"Unset it, or set it to one of {', '.join(runnable)}."
        )
    if features is None and name and name not in LEVELS:
        features = ",".join("-+"[has] + feature for feature, has in sorted(host.items()))
    return Target(name or runnable[-1], features or "")


def _host_features() -> dict[str, bool]:
    """As numba sees them: it leaves out AVX where that is slow, or has been turned off."""
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on this system
        return {}
    with_avx = bool(getattr(numba.config, "ENABLE_AVX", True))
    return {
        name: has and (with_avx or not name.startswith("avx")) for name, has in features.items()
    }
