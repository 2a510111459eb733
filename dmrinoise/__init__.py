"""Take the noise out of diffusion MRI.

The names in ``__all__`` are the public Python API; every submodule is private. They load on first
use, so that the command line starts without numpy.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dmrinoise.api import (
        InputError,
        Noise,
        estimate_noise,
        gtv,
        lopdwi,
        lowrank,
        tensor_nlm,
        transform,
        xqnlm,
    )

__version__ = "0.4.0"
__all__ = [
    "InputError",
    "Noise",
    "estimate_noise",
    "gtv",
    "lopdwi",
    "lowrank",
    "tensor_nlm",
    "transform",
    "xqnlm",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'dmrinoise' has no attribute {name!r}")
    from dmrinoise import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
