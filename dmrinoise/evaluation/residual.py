"""What a denoiser took out of a series, measured against the noise that was there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Dropout
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.evaluation.comparison import Comparison
from dmrinoise.evaluation.detail import MeanImages
from dmrinoise.evaluation.dropouts import dropout_figures
from dmrinoise.evaluation.regions import (
    FEWEST_VOXELS,
    Piece,
    Shell,
    chunks,
    finite,
    foreground,
    scored_volumes,
    shells_of,
)
from dmrinoise.evaluation.slices import SliceSums
from dmrinoise.evaluation.snr import B0s, median_snr
from dmrinoise.evaluation.verdicts import WIDEST_SPREAD, is_only_noise, judge, snr_gain
from dmrinoise.noise.model import Noise
from dmrinoise.noise_grids import on_working_grid

HISTOGRAM_EDGES = np.linspace(-5, 5, 81)  # in σ; holds all but a millionth of pure noise
# A voxel with a larger share of zeros is taken as blanked by the scanner. A lower limit would drop
# dark voxels whose samples were rounded to zero. It is a judgement, not tuned on a benchmark.
_MOST_ZEROS = 0.1
_MOST_SKIPPED = 0.1  # of the foreground; leaving out less is not worth a warning
_PIECES_AT_A_TIME = 32  # each returns a V × V matrix, so more would cost memory
_TOO_FEW = f"fewer than {FEWEST_VOXELS} voxels hold data to judge. Give a larger mask."
_MASKED = (
    "{:.0%} of the foreground is zero or unchanged, as if the series was denoised within a mask. "
    "Only the rest was judged."
)


@dataclass(frozen=True, eq=False)
class Residual:
    """A residual's figures and verdicts (JSON values), and what a report needs to draw it."""

    figures: dict[str, Any]
    histogram: np.ndarray  # counts of the weighted samples between HISTOGRAM_EDGES
    slices: SliceSums
    region: np.ndarray  # the voxels that were judged
    volumes: np.ndarray  # and the volumes on which the verdicts rest
    comparison: Comparison
    warning: str | None

    def as_acquired(self) -> Residual:
        """With the images on the grid on which the figures were measured."""
        comparison, region = _as_acquired(self.comparison, self.region)
        return replace(self, comparison=comparison, region=region)


def _as_acquired(stored: Comparison, region: np.ndarray) -> tuple[Comparison, np.ndarray]:
    """Neighbours on a zero-filled grid share their noise and their detail, so only one voxel is
    judged for each measurement."""
    if not (grid := stored.noise.acquired_grid):
        return stored, region
    images = grid.take(stored.original), grid.take(stored.result)
    return Comparison(*images, on_working_grid(stored.noise), stored.floor_removed), grid.take(
        region
    )


def _judged_voxels(
    original: np.ndarray, result: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The voxels to judge, the volumes with data there, and the share of the foreground left out
    because the result is zero or unchanged there."""
    region = foreground(original) if mask is None else mask.copy()
    live = np.any(
        [finite(plane[row]).any(0) for plane, row in zip(original, region, strict=True)], 0
    )
    touched = np.zeros_like(region)
    for piece in chunks(region, len(live)):
        before, after = original[piece][:, live], finite(result[piece][:, live])
        region[piece] = np.isfinite(before).all(1) & (
            (before == 0).sum(1) <= _MOST_ZEROS * live.sum()
        )
        touched[piece] = after.any(1) & (after != before).any(1)
    if region.sum() < FEWEST_VOXELS or not live.any():
        raise InputError(_TOO_FEW)
    touched &= region
    if mask is not None or touched.sum() < FEWEST_VOXELS:
        return region, live, 0
    return touched, live, 1 - touched.sum() / region.sum()


class _Sums:
    """Running sums over the region, from which every figure follows."""

    def __init__(
        self, comparison: Comparison, shells: list[np.ndarray], levels: np.ndarray, slice_axis: int
    ) -> None:
        self._comparison, self._axis = comparison, slice_axis
        self._scored = np.concatenate(shells)
        self._depth, count = comparison.original.shape[slice_axis], comparison.original.shape[-1]
        self.means = MeanImages(comparison, shells, levels)
        self.moments, self.products = np.zeros((2, count)), np.zeros((count, count))
        self.histogram = np.zeros(len(HISTOGRAM_EDGES) - 1, int)
        self._by_slice = np.zeros((SliceSums.COUNT, self._depth, count))

    @property
    def slices(self) -> SliceSums:
        return SliceSums(self._axis, *self._by_slice)

    def add(self, pieces: list[Piece], job: Job) -> None:
        totals = (self.moments, self.products, self.histogram, self._by_slice)
        for start in range(0, len(pieces), _PIECES_AT_A_TIME):
            stop = min(start + _PIECES_AT_A_TIME, len(pieces))
            for terms in job.map(self._terms, pieces[start:stop]):
                for total, term in zip(totals, terms, strict=True):
                    total += term
            job.progress("Measuring the residual", stop, len(pieces))

    def _terms(self, piece: Piece) -> tuple[np.ndarray, ...]:
        samples = self._comparison.at(piece)
        self.means.add(piece, samples)
        residual = samples.residual
        moments = np.stack([residual.sum(0), (residual**2).sum(0)])
        bounds = HISTOGRAM_EDGES[0], HISTOGRAM_EDGES[-1]
        counts = np.histogram(residual[:, self._scored], len(self.histogram), bounds)[0]
        by_slice = SliceSums.terms(samples, piece[self._axis], self._depth)
        return moments, residual.T @ residual, counts, by_slice


def _anatomy(products: np.ndarray, voxels: int) -> float | None:
    """The root mean square, in σ, of what the residual's volumes share beyond any noise.

    Noise is independent between volumes, so no combination of them varies by more than σ², give
    or take the Marchenko-Pastur edge; nor does the part of it that a filter takes. A volume that
    varies more on its own (a b0 in moving fluid, a σ read low) is first scaled down to that.
    """
    if len(products) < 2:
        return None
    covariance = products / voxels
    scale = np.sqrt(np.maximum(np.diag(covariance), 1))
    edge = (1 + np.sqrt(len(scale) / voxels)) ** 2
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return float(np.sqrt(np.mean(scale**2 * (vectors**2 @ (values - edge).clip(0)))))


def _mean_and_spread(moments: np.ndarray, volumes: np.ndarray) -> dict[str, float]:
    mean, square = moments[:, volumes].mean(1)
    return {"ResidualMean": float(mean), "ResidualSpread": float(np.sqrt(max(square - mean**2, 0)))}


def _snrs(
    stored: Comparison,
    acquired: Comparison,
    scheme: Scheme | None,
    shells: list[Shell],
    mask: np.ndarray | None,
    region: np.ndarray,
) -> list[float]:
    """That of the b0s is the sidecar's. Without a b0, ``region`` stands for the subject."""
    of_b0s = None
    if scheme is not None and scheme.is_b0.any():
        b0s = B0s(stored.original, scheme)
        if of_b0s := b0s.snr(stored.noise, mask):
            region = b0s.subject(stored.noise, mask)
    return [
        of_b0s
        if of_b0s and shell.b == 0
        else median_snr(acquired.original, shell.volumes, acquired.noise, region)
        for shell in shells
    ]


def _shell_figures(
    shell: Shell, moments: np.ndarray, before: float, only_noise: bool
) -> dict[str, Any]:
    """The SNR after is the same signal over the noise that is left."""
    figures = _mean_and_spread(moments, shell.volumes)
    spread = figures["ResidualSpread"]
    after = before * snr_gain(spread) if only_noise and spread <= WIDEST_SPREAD else None
    return {**shell.heading, "SNRBefore": before, "SNRAfter": after, **figures}


def measure_residual(
    original: np.ndarray,
    result: np.ndarray,
    scheme: Scheme | None,
    noise: Noise,
    job: Job,
    mask: np.ndarray | None = None,
    dropouts: Sequence[Dropout] = (),
    slice_axis: int | None = None,
) -> Residual:
    """Measure original − result, both (X, Y, Z, V), within the mask or else the foreground.

    The residual is in units of the spread that the noise has at each sample's signal level,
    which is σ well above the floor. ``dropouts`` are those of the original. They show which axis
    the slices lie on; without any it is ``slice_axis``, or else the third.
    """
    if (grid := noise.acquired_grid) and grid.is_filled:
        slice_axis = grid.slice_axis
        dropouts = [one for one in dropouts if one.axis == slice_axis]
    elif dropouts or slice_axis is None:
        slice_axis = dropouts[0].axis if dropouts else 2
    count = original.shape[-1]
    judged, live, skipped = _judged_voxels(original, result, mask)
    stored = Comparison.of(original, result, noise, chunks(judged, count))
    comparison, region = _as_acquired(stored, judged)
    if region.sum() < FEWEST_VOXELS:
        raise InputError(_TOO_FEW)
    scored = scored_volumes(scheme, count)
    scored = scored[live[scored]] if live[scored].any() else np.flatnonzero(live)
    pieces, voxels = chunks(region, count), int(region.sum())
    shells = [Shell(s.b, s.volumes[live[s.volumes]], s.b_range) for s in shells_of(scheme, count)]
    scored_shells = [np.intersect1d(shell.volumes, scored) for shell in shells]
    scored_shells = [volumes for volumes in scored_shells if len(volumes)] or [scored]
    sums = _Sums(comparison, scored_shells, comparison.levels(pieces), slice_axis)
    sums.add(pieces, job)
    moments = sums.moments / voxels
    figures: dict[str, Any] = {
        "JudgedVoxels": voxels,
        "MedianSigma": float(np.median(noise.sigma[judged])),
        "Coils": float(noise.coils),
        **_mean_and_spread(moments, scored),
        "AnatomyInResidual": _anatomy(sums.products[np.ix_(scored, scored)], voxels),
        "DetailLost": sums.means.detail_lost(region),
        "FaintDetailLost": sums.means.faint_detail_lost(),
        **dropout_figures(sums.slices, dropouts, scored),
    }
    only_noise = is_only_noise(figures)  # else lost signal passes for noise, or for its floor
    floor = ("removed" if comparison.floor_removed else "kept") if only_noise else None
    figures["NoiseFloor"] = floor if noise.coils else "none"
    shells = [shell for shell in shells if len(shell.volumes)]
    snrs = _snrs(stored, comparison, scheme, shells, mask, region)
    figures["Shells"] = [
        _shell_figures(shell, moments, snr, only_noise)
        for shell, snr in zip(shells, snrs, strict=True)
    ]
    warning = _MASKED.format(skipped) if skipped > _MOST_SKIPPED else None
    return Residual(
        figures | judge(figures), sums.histogram, sums.slices, judged, scored, stored, warning
    )
