"""Which voxels and volumes a measure is taken over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme

FEWEST_VOXELS = 30  # with fewer, the spread of one volume is uncertain by over an eighth
_CHUNK_SAMPLES = 2**16  # larger pieces leave the cache; smaller ones spend their time in Python
_FEWEST_IN_A_CHUNK = 64  # voxels, however many volumes there are
_MOST_GROUPS = 6  # more shells would make the table and the report too long to read
_OTSU_BINS, _OTSU_PERCENTILE = 256, 99  # the brightest voxels would squeeze the rest into few bins

Piece = tuple[np.ndarray, ...]  # the indices of some voxels along each of the three axes


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes that are reported together.

    b: their mean b-value, which need not have been acquired; 0 for the b0s; None without a table.
    b_range: their lowest and their highest b-value.
    """

    b: int | None
    volumes: np.ndarray
    b_range: tuple[int, int] | None = None

    @property
    def heading(self) -> dict[str, Any]:
        """The fields by which its figures are known."""
        return {"BValue": self.b, "BValueRange": list(self.b_range) if self.b_range else None}

    @property
    def name(self) -> str:
        """As in the table and the report."""
        return shell_name(self.b_range)


def shell_name(b_range: Sequence[int] | None) -> str:
    """Such as "b = 1000" or "b = 750–1500"; or the words for a series without a table."""
    return "b = " + "–".join(map(str, dict.fromkeys(b_range))) if b_range else "all volumes"


def shells_of(scheme: Scheme | None, count: int) -> list[Shell]:
    """The b0s, any other low b-values, as of IVIM, and then each shell.

    The many b-values of a grid or a ramp are pooled into bands.
    """
    if scheme is None:
        return [Shell(None, np.arange(count))]
    groups = scheme.shells
    if len(groups) > _MOST_GROUPS:
        bands = np.array_split(np.arange(len(groups)), _MOST_GROUPS)
        groups = [np.sort(np.concatenate([groups[index] for index in band])) for band in bands]
    low = scheme.low_b_groups
    others = [_shell(scheme, group) for group in low[1:] + groups]
    return [replace(_shell(scheme, b0s), b=0) for b0s in low[:1]] + others


def _shell(scheme: Scheme, volumes: np.ndarray) -> Shell:
    bvals = scheme.bvals[volumes]
    mean, lowest, highest = (round(float(b)) for b in (bvals.mean(), bvals.min(), bvals.max()))
    return Shell(mean, volumes, (lowest, highest))


def scored_volumes(scheme: Scheme | None, count: int) -> np.ndarray:
    """The diffusion-weighted volumes; all of them where there are none, or there is no table."""
    if scheme is None or not scheme.is_weighted.any():
        return np.arange(count)
    return np.flatnonzero(scheme.is_weighted)


def chunks(mask: np.ndarray, volumes: int) -> list[Piece]:
    """The mask's voxels in C order, as indices for pieces that fit the processor's cache."""
    voxels, step = np.flatnonzero(mask), max(_CHUNK_SAMPLES // volumes, _FEWEST_IN_A_CHUNK)
    starts = range(0, len(voxels), step)
    return [np.unravel_index(voxels[start : start + step], mask.shape) for start in starts]


def per_voxel(
    function: Callable[[np.ndarray], np.ndarray],
    series: np.ndarray,
    mask: np.ndarray,
    job: Job,
    stage: str | None = None,
) -> np.ndarray:
    """``function(series[mask])``, piece by piece. The mask must not be empty."""
    pieces = chunks(mask, series.shape[-1])
    return np.concatenate(job.map(lambda piece: function(finite(series[piece])), pieces, stage))


def finite(values: np.ndarray) -> np.ndarray:
    """Zero in place of NaN and Inf."""
    return np.where(np.isfinite(values), values, 0)


def mean_volume(series: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """(X, Y, Z): the mean of some volumes, in which NaN and Inf count as zero."""
    return np.stack([finite(plane[..., volumes]).mean(-1) for plane in series])


def foreground(series: np.ndarray) -> np.ndarray:
    """The bright part of a series, by Otsu's threshold on the root of its mean volume.

    The root keeps a few very bright voxels, such as fluid, from making a class of their own.
    """
    level = np.sqrt(mean_volume(series, np.arange(series.shape[-1])).clip(0))
    if not level.any():
        return level > 0
    top = np.percentile(level[level > 0], _OTSU_PERCENTILE)
    counts, edges = np.histogram(level, _OTSU_BINS, (0, top))
    below, moment = np.cumsum(counts, dtype=float), np.cumsum(counts * edges[1:], dtype=float)
    between = (moment[-1] * below - moment * below[-1]) ** 2 / (below * (below[-1] - below)).clip(1)
    return level > edges[between.argmax() + 1]
