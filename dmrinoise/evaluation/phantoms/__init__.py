"""Noise-free diffusion phantoms whose fibres are known.

``grid`` turns shapes into volume fractions, and ``tissue`` turns those into signal. ``flat`` and
``textured`` hold the phantoms themselves.
"""

from __future__ import annotations

from collections.abc import Sequence

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.phantoms import flat, textured
from dmrinoise.evaluation.phantoms.grid import Grid
from dmrinoise.evaluation.phantoms.tissue import BRIGHTEST, Phantom

__all__ = ["BRIGHTEST", "USUAL_SHAPES", "Phantom", "make_phantom"]

USUAL_SHAPES = {
    "bundles": (56, 56, 24),
    "textured": (56, 56, 24),
    "spiral": (128, 128, 1),
    "sinusoid": (64, 64, 1),
}
_BUILDERS = {
    "bundles": flat.bundles,
    "textured": textured.textured,
    "spiral": flat.spiral,
    "sinusoid": flat.sinusoid,
}


def make_phantom(name: str, scheme: Scheme, shape: Sequence[int] | None = None) -> Phantom:
    """The phantom of a name in ``USUAL_SHAPES``, on its usual grid or one of ``shape``."""
    return _BUILDERS[name](Grid.of(shape or USUAL_SHAPES[name]), scheme)
