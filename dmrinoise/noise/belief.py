"""How the noise model departs from its simplest form: by degrees, as the evidence grows."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def belief(evidence: ArrayLike, doubted: ArrayLike, certain: ArrayLike) -> np.ndarray:
    """0 up to ``doubted``, 1 from ``certain`` on, and a straight line between them.

    A threshold would give two like scans different answers whenever it fell between them.
    """
    return np.clip(np.subtract(evidence, doubted) / np.subtract(certain, doubted), 0, 1)
