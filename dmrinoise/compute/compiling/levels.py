"""The levels of the instruction set. Code for one runs on every processor of it, or above it."""

from __future__ import annotations

import platform
from collections.abc import Mapping

# What each level adds to the one before, as the x86-64 psABI lists it and as LLVM spells it.
_X86_64 = {
    "x86-64": "",
    "x86-64-v2": "cx16 sahf popcnt sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
}
X86_64_LEVELS = tuple(_X86_64)
# Other architectures have one level. On 64-bit Arm it includes NEON and fused multiply-adds.
GENERIC = "generic"
_NEEDS = _X86_64 if platform.machine().lower() in ("x86_64", "amd64") else {GENERIC: ""}
LEVELS = tuple(_NEEDS)  # of this architecture, from the lowest


def levels_that_run(features: Mapping[str, bool]) -> list[str]:
    """The levels that a processor with these features can run, from the lowest."""
    levels = []
    for level, needs in _NEEDS.items():
        if not all(features.get(feature) for feature in needs.split()):
            break
        levels.append(level)
    return levels
