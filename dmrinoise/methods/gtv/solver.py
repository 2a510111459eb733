"""The primal-dual iteration for min ½‖U − S‖² + Σ bound·|U(a) − U(b)| on one tile.

The paper's Algorithm 1 with τ = 1: the dual V takes a step along the graph gradient of U and is
clipped to its bounds, and U = S − LᵀV. Here U is brought up to date after every few edges rather
than after all of them. The minimiser is the same, and a step of ½ is safe whatever the degree.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.simd import LANES, exp_negative, load, maximum, minimum, splat, store
from dmrinoise.compute.tiles import Tile
from dmrinoise.methods.gtv.graph import Stencil

_STEP = 0.49  # below 2 / ‖L‖² for the chain that neighbours within one vector form


@kernel
def _set_bounds(
    guide: np.ndarray,
    present: np.ndarray,
    edges: np.ndarray,
    sizes: np.ndarray,
    sharpness: float,
    vectors: np.ndarray,
    bounds: np.ndarray,
) -> None:
    for e in range(len(edges)):
        for i, at in enumerate(vectors):
            apart = load(guide, edges[e, 0] + at) - load(guide, edges[e, 1] + at)
            both = load(present, at) * load(present, at + edges[e, 2])
            bound = exp_negative(apart * apart * sharpness) * both * sizes[e]
            store(bounds, (e * len(vectors) + i) * LANES, bound)


@kernel
def _sweep(
    values: np.ndarray,
    edges: np.ndarray,
    vectors: np.ndarray,
    bounds: np.ndarray,
    duals: np.ndarray,
    norms: np.ndarray,
) -> None:
    """One iteration. Adds the squares of the duals' change and of the old duals to ``norms``."""
    for e in range(len(edges)):
        moved, held = splat(0), splat(0)
        for i, at in enumerate(vectors):
            here, there, slot = edges[e, 0] + at, edges[e, 1] + at, (e * len(vectors) + i) * LANES
            value, old, bound = load(values, here), load(duals, slot), load(bounds, slot)
            new = maximum(minimum(old + (value - load(values, there)) * _STEP, bound), 0 - bound)
            store(duals, slot, new)
            store(values, here, value - (new - old))
            store(values, there, load(values, there) + (new - old))
            moved, held = moved + (new - old) * (new - old), held + old * old
        store(norms, 0, load(norms, 0) + moved)
        store(norms, LANES, load(norms, LANES) + held)


class TileProblem:
    """The problem on a tile's box; edges that leave the box or the valid voxels are cut.

    values: U, laid out by ``Tile.cut``.
    duals, bounds: (edges, vectors, lanes).
    """

    def __init__(
        self,
        tile: Tile,
        series: np.ndarray,
        valid: np.ndarray,
        stencil: Stencil,
        strength: float,
        guide: tuple[np.ndarray, float] | None = None,
    ) -> None:
        """``guide`` is a series and an h: its difference d scales an edge by exp(−d² / 2h²)."""
        self.values, self._vectors = tile.cut(series), tile.vectors
        length, offsets = self.values.shape[1], tile.offsets(stencil.steps)
        present = tile.cut_map(valid) * tile.own_voxels(length)
        ends = stencil.first * length, stencil.second * length + offsets
        self._edges = np.stack([*ends, offsets], axis=1)
        # Eq. 2 meets every edge from both of its ends.
        sizes = (2 * strength * np.sqrt(stencil.weights)).astype(np.float32)
        block, sharpness = (
            (tile.cut(guide[0]), 0.5 / guide[1] ** 2) if guide else (self.values, 0.0)
        )
        self.bounds = np.empty((len(sizes), len(self._vectors), LANES), np.float32)
        _set_bounds(block, present, self._edges, sizes, sharpness, self._vectors, self.bounds)
        self.duals = np.zeros_like(self.bounds)

    def solve(self, iterations: int, tolerance: float) -> bool:
        """Iterate until U and V both change by less than ``tolerance`` in relative squared norm,
        which is the paper's rule. Returns whether that happened."""
        for _ in range(iterations):
            before, norms = self.values.copy(), np.zeros((2, LANES), np.float32)
            _sweep(self.values, self._edges, self._vectors, self.bounds, self.duals, norms)
            if norms[0].sum() <= tolerance * norms[1].sum():
                change = self.values - before
                if np.vdot(change, change) <= tolerance * np.vdot(before, before):
                    return True
        return False
