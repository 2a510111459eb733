"""The parameters of GTV, and its run over overlapping tiles."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dmrinoise import references
from dmrinoise.compute.job import Job
from dmrinoise.compute.tiles import Size, Tile, add_tiles, tiles_of
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.base import Description, Method, Stages, require, require_positive
from dmrinoise.methods.default.floor_removal import first_estimate, gaussianise, remove_floor
from dmrinoise.methods.default.local import filter_locally
from dmrinoise.methods.default.outline import FLOOR_STAGES, LOCAL_STAGES
from dmrinoise.methods.default.slice_levels import SliceLevels
from dmrinoise.methods.gtv.graph import Stencil
from dmrinoise.methods.gtv.solver import TileProblem
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.repeats import with_unlike_repeats_apart
from dmrinoise.noise.model import Noise

# λ in units of σ, each at its least error in benchmarks/accuracy.py. More smooths more.
_STRENGTH = {"guided": 0.35, "wu2021": 0.035}
_PAPERS_WIDTHS = {"sigma_x": 8.0, "sigma_q": 1.1, "sigma_b": 1.0}
_GUIDE_H = 0.2  # in σ: about the guide's own noise. A larger difference in it marks an edge
_OVERLAP = 4  # voxels over which tiles are blended, so that no seam shows where the graph is cut


def _fade(tile: Tile, shape: Size) -> np.ndarray:
    """Weights over ``tile.region`` that fall steeply towards each face where the graph is cut."""
    weights = np.ones(())
    for part, start, size, length in zip(
        tile.region(shape), tile.start, tile.size, shape, strict=True
    ):
        centres = np.arange(part.start, part.stop) + 0.5
        low, high = start or -np.inf, start + size if start + size < length else np.inf
        weights = (
            weights[..., None] * np.minimum(centres - low, high - centres).clip(0, _OVERLAP) ** 4
        )
    return weights


def _make_guide(scan: Scan, noise: Noise, job: Job) -> np.ndarray:
    """lowrank's estimate without detail, in a new array.

    The scan is left with Gaussian noise and, if it is long, with only its signal's components.
    """
    estimate = first_estimate(scan, noise, job)
    remove_floor(scan, estimate, noise, job)
    filter_locally(scan, estimate, noise.correlation, job, last=True)
    slice_levels, subspace = SliceLevels(scan, scan.data, noise.correlation, job), estimate.subspace
    guide = estimate.scores if subspace.basis is None else np.empty_like(scan.data)

    def expand(x: int) -> None:
        guide[x] = subspace.expand(estimate.scores[x], scan.data[x])
        scan.data[x] = subspace.expand(subspace.project(scan.data[x]), scan.data[x])

    job.map(expand, range(len(guide)))
    slice_levels.impose(guide, share=0)
    return guide


@dataclass(frozen=True)
class Gtv(Method):
    """Minimises ½‖S − S′‖² + λ Σ √w |S(a) − S(b)| over ordered pairs of neighbours (Eqs. 2, 3).

    strength: λ, in units of σ.
    sigma_x, sigma_q, sigma_b: the widths of Eq. 1, in voxels, sines and √(s/mm²).
    iterations, tolerance: N and ε of Algorithm 1.
    """

    variant: str = "guided"
    strength: float | None = field(default=None, metadata={"flag": "--lambda"})
    sigma_x: float | None = None
    sigma_q: float | None = None
    sigma_b: float | None = None
    iterations: int = 200
    tolerance: float = 1e-3

    copies_scan = True  # into its guide

    def __post_init__(self) -> None:
        require(self.variant in _STRENGTH, "variant", self.variant, " or ".join(_STRENGTH))
        require_positive(self, "strength", *_PAPERS_WIDTHS, "iterations", "tolerance")

    @property
    def references(self) -> tuple[str, ...]:
        return (references.WU_2021, *LowRank().references)

    @property
    def is_published(self) -> bool:
        return self.variant != "guided"

    @property
    def stages(self) -> Stages:
        before = FLOOR_STAGES if self.is_published else LOCAL_STAGES
        return before | {"Minimising the total variation": 70}

    def describe(self, noise: Noise) -> Description:
        guide = "" if self.is_published else ", guided by a local low-rank estimate,"
        return Description(f"denoised by graph total variation in the spatio-angular domain{guide}")

    def apply(self, scan: Scan, noise: Noise, job: Job) -> None:
        if self.is_published:
            gaussianise(scan, noise, job)
            self.solve(scan, job)
            return
        guide = _make_guide(scan, noise, job)
        # A long series has lost its drop-outs with its weak components; the guide has them.
        slice_levels = SliceLevels(scan, guide, noise.correlation, job)
        self.solve(scan, job, guide)
        slice_levels.impose(scan.data)

    def solve(self, scan: Scan, job: Job, guide: np.ndarray | None = None) -> None:
        """Filter a scan that has Gaussian noise of unit variance."""
        shape, strength = scan.valid.shape, self.strength or _STRENGTH[self.variant]
        widths = {name: getattr(self, name) or value for name, value in _PAPERS_WIDTHS.items()}
        job.resolved.update(strength=strength, **widths)
        stencil = Stencil.of(with_unlike_repeats_apart(scan, job), shape, **widths)
        steering = None if guide is None else (guide, _GUIDE_H)

        def contribution(tile: Tile) -> np.ndarray:
            problem = TileProblem(tile, scan.data, scan.valid, stencil, strength, steering)
            if not problem.solve(self.iterations, self.tolerance):
                job.warn("The solver stopped before it reached its tolerance; raise --iterations.")
            weights = np.zeros_like(problem.values[:1])
            tile.view(weights, shape)[..., 0] = _fade(tile, shape)
            return np.concatenate([problem.values * weights, weights])

        def write_plane(x: int, sums: np.ndarray) -> None:
            scan.data[x] = sums[..., :-1] / np.maximum(sums[..., -1:], np.float32(1e-30))

        tiles = tiles_of(scan.valid, len(stencil.weights) + 4 * len(scan.table), 1, _OVERLAP)
        add_tiles(tiles, shape, contribution, write_plane, job, "Minimising the total variation")
