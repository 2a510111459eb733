"""The graph, as the stencil of edges that every voxel repeats."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.tiles import Size, forward_steps
from dmrinoise.dmri.scheme import Scheme

# Directions further apart are not joined. More smooths sparse tables, at the cost of anisotropy.
_ANGLE = np.radians(35)
_DIRECTIONS = 6  # bounds the degree, so that one λ serves sparse and dense tables
_NEGLIGIBLE = 0.01  # an edge of less weight costs as much time as any, and does nearly nothing


@dataclass(frozen=True)
class Stencil:
    """Edges, each listed once, from volume ``first`` to volume ``second`` a step away."""

    first: np.ndarray
    second: np.ndarray
    steps: np.ndarray  # (E, 3)
    weights: np.ndarray  # Eq. 1

    @classmethod
    def of(
        cls, scheme: Scheme, shape: Size, *, sigma_x: float, sigma_q: float, sigma_b: float
    ) -> Stencil:
        """A sample is joined to its 18 spatial neighbours and, in its own voxel, to the nearest
        directions. A b0 has spatial neighbours only."""
        root_b = np.sqrt(scheme.shell_bvals)
        across = np.exp(-((np.sin(scheme.angles) / sigma_q) ** 2))
        across *= np.exp(-(((root_b[:, None] - root_b) / sigma_b) ** 2))
        allowed = np.outer(scheme.is_weighted, scheme.is_weighted) & (scheme.angles <= _ANGLE)
        near = scheme.nearest(allowed & (across > _NEGLIGIBLE), _DIRECTIONS)
        spatial = [step for step in forward_steps(1, shape) if 0 in step]
        # The solver takes the edges in turn; in this order, that of the volumes has no say.
        order = np.lexsort([*scheme.bvecs.T, *np.abs(scheme.bvecs).T.round(3), root_b.round(3)])
        edges = []
        for place, k in enumerate(order):
            edges += [(k, k, *step) for step in spatial]
            edges += [(k, n, 0, 0, 0) for n in order[place + 1 :] if near[k, n]]
        table = np.array(edges, np.int64).reshape(-1, 5)
        first, second, steps = table[:, 0], table[:, 1], table[:, 2:]
        return cls(
            first, second, steps, across[first, second] * np.exp(-(steps**2).sum(1) / sigma_x**2)
        )
