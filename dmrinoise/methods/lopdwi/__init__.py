"""lop-DWI (Sepehrband et al. 2015): low-pass each voxel's signal along a path over the sphere."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from dmrinoise import references
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.methods.base import Description, Method, Stages
from dmrinoise.methods.default.slice_levels import SliceLevels
from dmrinoise.methods.lopdwi import paths
from dmrinoise.methods.lopdwi.filters import AdaptiveCutoff, FixedCutoff
from dmrinoise.methods.lopdwi.spirals import is_spiral
from dmrinoise.methods.repeats import with_unlike_repeats_apart
from dmrinoise.noise import chi
from dmrinoise.noise.model import Noise

LowPass = Callable[[np.ndarray], np.ndarray]

# A flat trend suits isotropic voxels, a quadratic one single fibres, a quartic one crossings.
# Which is best differs from scan to scan (benchmarks/sweeps.py), so the results are averaged.
_TREND_DEGREES = (0, 2, 4)
_TENSOR_DIRECTIONS = 6  # a tensor has six components, so this many directions have none to spare
_CHUNK_VOXELS = 1008  # not a power of two, or a band's rows would fight for one cache set


@dataclass(frozen=True)
class LopDwi(Method):
    """Filters each shell along its spiral, or along closed tours if it was not acquired as one.

    cutoff: the highest frequency kept, in cycles per path. None chooses it for each voxel.

    The noise floor is taken out of the filtered magnitudes, so that, given the noise level, a
    voxel's result depends on no other voxel. Only a slice's drop-out is put back as a whole.
    """

    cutoff: int | None = None

    def __post_init__(self) -> None:
        if self.cutoff is not None and not (isinstance(self.cutoff, Integral) and self.cutoff >= 0):
            raise InputError(
                f"the cut-off is {self.cutoff!r}. Give a whole number of cycles, 0 or more."
            )

    @property
    def references(self) -> tuple[str, ...]:
        return (references.SEPEHRBAND_2015, references.KOAY_BASSER_2006)

    @property
    def is_published(self) -> bool:
        return self.cutoff is not None

    @property
    def stages(self) -> Stages:
        return {"Low-pass filtering": 5}

    def describe(self, noise: Noise) -> Description:
        return Description("denoised by low-pass filtering along the gradient directions")

    def check(self, scheme: Scheme) -> None:
        if max(map(len, scheme.shells), default=2) < 2:
            raise InputError(
                "no two weighted volumes share a b-value, so there is no shell to filter along. "
                "Use xqnlm or lowrank."
            )

    def apply(self, scan: Scan, noise: Noise, job: Job) -> None:
        groups = self._plan(with_unlike_repeats_apart(scan, job), job)
        rows, voxels = scan.data.reshape(-1, scan.data.shape[-1]), np.flatnonzero(scan.valid)
        chunks = np.split(voxels, range(_CHUNK_VOXELS, len(voxels), _CHUNK_VOXELS))
        floors = noise.floors(scan.numbers)

        def filter_chunk(chunk: np.ndarray) -> None:
            block = rows[chunk]
            for volumes, low_pass in groups:
                floor = floors[volumes[0]]
                block[:, volumes] = _smooth(block.take(volumes, axis=1), low_pass, floor.height)
            rows[chunk] = block

        def remove_floor(chunk: np.ndarray) -> None:
            rows[chunk] = floors.signal(rows[chunk])

        keeps_dropouts = bool(scan.dropouts) and not self.is_published
        levels = SliceLevels(scan, scan.data, noise.correlation, job) if keeps_dropouts else None
        job.map(filter_chunk, chunks, "Low-pass filtering")
        if levels:
            levels.impose(scan.data, only_dropouts=True)
        job.map(remove_floor, chunks)

    def _plan(self, scheme: Scheme, job: Job) -> list[tuple[np.ndarray, LowPass]]:
        """The volumes of each shell and of the b0s, with their filter."""
        groups, record = [], []
        for shell in scheme.by_run(scheme.shells):
            directions = scheme.bvecs[shell]
            spiral = is_spiral(directions)
            path = paths.as_acquired(directions) if spiral else paths.closed_tour(directions)
            groups.append((shell, self._low_pass(directions, path)))
            record.append(
                {
                    "b": round(float(scheme.bvals[shell].mean())),
                    "volumes": len(shell),
                    "directions": len(path.directions),
                    "path": "spiral" if spiral else "closed tour",
                }
            )
        job.resolved["cutoff"] = "auto" if self.cutoff is None else int(self.cutoff)
        job.resolved["shells"] = record
        self._warn_if_idle(max(len(shell) for shell, _ in groups), job)
        for repeats in scheme.by_run(
            scheme.low_b_groups + scheme.group_by_b(scheme.is_directionless)
        ):
            if len(repeats) > 1:
                groups.append((repeats, AdaptiveCutoff([paths.single_stop(len(repeats))], [0])))
        return groups

    def _low_pass(self, directions: np.ndarray, path: paths.Path) -> LowPass:
        if self.cutoff is not None:
            return FixedCutoff(path, self.cutoff)
        if not path.closed:
            return AdaptiveCutoff([path] * len(_TREND_DEGREES), _TREND_DEGREES)
        # One tour joins each direction to two of its neighbours; several reach them all.
        tours = [paths.closed_tour(directions, axis) for axis in paths.TOUR_AXES]
        return AdaptiveCutoff(tours, _TREND_DEGREES * (len(tours) // len(_TREND_DEGREES)))

    def _warn_if_idle(self, largest_shell: int, job: Job) -> None:
        if largest_shell <= _TENSOR_DIRECTIONS:
            job.warn(
                "Six directions or fewer leave nothing to low-pass: whatever is smoothed away "
                "may be anisotropy. xqnlm can help here, by using neighbouring voxels."
            )
        if self.cutoff is not None and self.cutoff >= largest_shell // 2:
            job.warn(
                f"A cut-off of {self.cutoff} keeps every frequency of {largest_shell} directions, "
                f"so it removes no noise. Give one below {largest_shell // 2}, or auto."
            )


def _smooth(samples: np.ndarray, low_pass: LowPass, coils: float) -> np.ndarray:
    """The expected magnitudes of one shell. Near the floor, their spread is less than σ."""
    spread = np.sqrt(chi.variance_at_mean(samples, coils).mean(1, keepdims=True))
    level = samples.mean(1, keepdims=True)  # taken out to spare float32 at high SNR
    return level + spread * low_pass((samples - level) / spread)
