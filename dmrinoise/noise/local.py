"""A map of σ from the principal components of small patches.

A patch's eigenvalues give the spread of its magnitudes. Near the noise floor that spread is
below σ, by Koay and Basser's factor ξ of each sample's signal, so each patch also reports how its
samples' levels are distributed. σ is then the smooth map that explains the spreads.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.eigen import principal_axes
from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Patches, box, gather
from dmrinoise.compute.smoothing import interpolate, weighted_blur, weighted_blurrer
from dmrinoise.noise.chi import curve_at, magnitude_variance, variance_at_mean, variance_by_mean
from dmrinoise.noise.correlation import independent_share, mean_inflation
from dmrinoise.noise.spectrum import split_spectrum

_SIDE = 5
_GROUP = 48  # volumes per decomposition; a longer series is dealt into several groups
_MOST_GROUPS = 6
_BATCH = 128  # patches in a task
# Voxels between patches. Overlapping ones repeat each other's samples, and pay only in a small
# image, where they cost little: the closest stride is taken that needs so few decompositions.
_STRIDES, _DECOMPOSITIONS = (3, 4, 5), 6000
_EVERY = 4  # of a patch's voxels, one in so many is sampled for its level
_BINS = 64  # of spread / level, from 0 to 1
_SMOOTHING = 3.0  # voxels. More follows the coils' pattern less closely; less leaves more scatter
_OWN_BLUR = 0.35  # variance, in steps², of averaging over a patch and interpolating; it is undone
_JUST_FILL = 0.3  # in steps: a blur that leaves the known values as they are
_CLEAR_OF_FLOOR = 0.97  # a patch with a mean ξ above this has much the same noise in every volume
# The fit works on log σ, in a few Gauss-Newton steps.
_STEPS, _NUDGE = 6, 0.05  # the nudge gives the derivative
_LEAST_RESPONSE = 0.02  # of log spread to log σ: even a patch at the floor has some weight
_DAMPING = 0.3  # a step is no longer than this response would make it
_BELOW_SPREAD, _ABOVE_FLOOR = 0.1, 0.03  # how far scatter may take σ beyond what is possible
_EMPTY = 1.15  # a patch of background holds nothing if its ξ is below this many times the floor's
_UNDER_FLOOR = 0.95  # of the floor: how far noise takes fitted levels below it


@kernel
def _histogram(
    fitted: np.ndarray,
    scales: np.ndarray,
    means: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add each sample's weight, its row's times its column's, to the two bins around 1 / level.

    The levels are ``fitted`` (B, voxels, volumes) times ``scales`` plus ``means`` (B, volumes).
    """
    positions = np.empty(fitted.shape[2], np.float32)
    for p in range(len(fitted)):
        scale, mean, by_column, bins = scales[p], means[p], columns[p], counts[p]
        for i in range(fitted.shape[1]):
            row, by_row = fitted[p, i], rows[p, i]
            for c in range(len(row)):
                positions[c] = np.float32(_BINS - 1) / max(
                    row[c] * scale[c] + mean[c], np.float32(1)
                )
            for c in range(len(row) if by_row else 0):
                low = min(np.uint32(positions[c]), np.uint32(_BINS - 2))
                upper = by_row * by_column[c] * (positions[c] - np.float32(low))
                bins[low] += by_row * by_column[c] - upper
                bins[low + np.uint32(1)] += upper


@kernel
def _mean_factors(
    shares: np.ndarray, ratios: np.ndarray, floor: float, table: np.ndarray
) -> np.ndarray:
    """Each patch's mean ξ, from its histogram and the ratio of its spread to σ."""
    factors = np.zeros(len(shares), np.float32)
    for p in range(len(shares)):
        factors[p] = shares[p, 0]  # an infinite level, where ξ is 1
        for b in range(1, _BINS):
            if shares[p, b]:
                mean = ratios[p] * np.float32(_BINS - 1) / np.float32(b)
                # Noise takes fitted levels a little below the floor; ξ must not stop falling there.
                below = min(max(mean / floor, np.float32(_UNDER_FLOOR)), np.float32(1))
                factors[p] += shares[p, b] * curve_at(mean, floor, table) * below * below
    return factors


@dataclass
class _GroupFit:
    """The low-rank fit of a batch of patches. Every fourth voxel is enough to stand for them."""

    values: np.ndarray  # (B, voxels, volumes)
    variance: np.ndarray  # (B,) of the noise
    rows: np.ndarray  # (B, voxels) share of each voxel's noise that is left in the residual
    columns: np.ndarray  # (B, volumes) the same for each volume
    crowding: np.ndarray  # (B, 2) the signal's share of the components, and the shortfall


@dataclass
class Spreads:
    """What each patch says of the noise, in the order of ``Patches.corners``."""

    spread: np.ndarray  # (P,) standard deviation of the magnitudes about the low-rank fit
    freedom: np.ndarray  # (P,) degrees of freedom behind it
    levels: np.ndarray  # (P, bins) share of the residual by spread / fitted level
    crowding: np.ndarray  # (P, 2) as in ``_GroupFit``

    def variance_factor(self, sigma: np.ndarray, coils: float) -> np.ndarray:
        """The mean ξ of each patch's residual, if its noise level were ``sigma``."""
        curve, ratios = variance_by_mean(coils), (self.spread / sigma).astype(np.float32)
        return _mean_factors(self.levels, ratios, curve.floor, curve.table)


class LocalNoise:
    """The patches of one series, and the fit of a σ map to what they say."""

    def __init__(
        self,
        series: np.ndarray,
        voxels: np.ndarray,
        order: np.ndarray,
        correlation: np.ndarray,
        rule: str,
        averages: np.ndarray,
        job: Job,
    ) -> None:
        """``order`` lists the volumes from the brightest, so that every group gets each kind.

        ``averages`` (V,) says of how many magnitudes each volume is the mean.
        """
        self._to_single = (averages**-0.5).astype(np.float32)
        count = -(-len(order) // _GROUP)
        groups = order[: len(order) // count * count].reshape(-1, count).T
        self._groups = groups[:_MOST_GROUPS]
        self._series, self._rule, self._job = series, rule, job
        work = voxels.sum() * len(self._groups)
        stride = next((s for s in _STRIDES if work <= _DECOMPOSITIONS * s**3), _STRIDES[-1])
        self._width = _SMOOTHING / stride
        self.patches = Patches(voxels, box(voxels.shape, _SIDE), stride)
        # On diagonals, so that no axis is favoured.
        self._sampled = np.flatnonzero(np.indices(self.patches.size).sum(0) % _EVERY == 0)
        self._independent = independent_share(correlation, self.patches.size)
        self._inflation = mean_inflation(correlation, self.patches.size)

    def _measure_some(
        self, chosen: np.ndarray, sigma: np.ndarray | None, coils: float, stage: str
    ) -> list[np.ndarray]:
        def task(batch: np.ndarray) -> tuple[np.ndarray, ...]:
            known = None if sigma is None else sigma[batch]
            return self._measure(self.patches.corners[batch], known, coils)

        batches = np.split(chosen, range(_BATCH, len(chosen), _BATCH))
        results = self._job.map(task, batches, stage)
        return [np.concatenate(part) for part in zip(*results, strict=True)]

    def measure(self) -> Spreads:
        """Decompose every patch."""
        every = np.arange(len(self.patches.corners))
        return Spreads(*self._measure_some(every, None, 0, "Measuring the noise"))

    def refine(
        self, spreads: Spreads, sigma: np.ndarray, coils: float, background: np.ndarray
    ) -> np.ndarray:
        """A better σ for each patch than the first, ``sigma``.

        The eigenvalues' law assumes equal noise in all volumes, and the floor upsets that where
        only some are near it. Those patches are scaled to equal noise and decomposed again.
        """
        uneven = spreads.variance_factor(sigma, coils) < _CLEAR_OF_FLOOR
        chosen = np.flatnonzero(uneven & ~background)
        if not len(chosen):
            return sigma
        better = deepcopy(spreads)
        again = self._measure_some(chosen, sigma, coils, "Refining the noise level")
        better.spread[chosen], better.freedom[chosen], better.levels[chosen] = again[:3]
        return self.fit(better, coils, background)

    def _measure(
        self, corners: np.ndarray, sigma: np.ndarray | None, coils: float
    ) -> tuple[np.ndarray, ...]:
        voxels = self.patches.voxels(corners)
        blocks, means = gather(self._series, voxels)
        unit = np.maximum(np.abs(means).max(2, keepdims=True), np.abs(blocks[:, ::7]).max() * 1e-3)
        unit = np.maximum(unit, np.float32(1e-30))
        scales = np.ones_like(means)
        if sigma is not None:
            levels = (blocks.take(self._sampled, 1) + means) / sigma[:, None, None].astype(
                np.float32
            )
            levels *= self._to_single
            scales = np.sqrt(variance_at_mean(levels, coils).mean(1, keepdims=True))
        blocks /= unit * scales
        present = voxels >= 0
        fits = [self._fit_group(blocks.take(group, axis=2), present) for group in self._groups]
        volumes = self._groups.ravel()
        scales, means = scales[..., volumes], means[..., volumes] / unit
        fitted = np.concatenate([fit.values for fit in fits], axis=2)
        columns = np.concatenate([fit.columns for fit in fits], axis=1) / scales[:, 0] ** 2
        energy = sum(fit.variance * fit.columns.sum(1) for fit in fits)
        spread = np.sqrt(energy / columns.sum(1)).clip(1e-7).astype(np.float32)
        rows = np.sum([fit.rows for fit in fits], axis=0)
        counts = np.zeros((len(voxels), _BINS), np.float32)
        per_spread = self._to_single[volumes] / spread[:, None]
        in_spreads = (np.ascontiguousarray(each[:, 0] * per_spread) for each in (scales, means))
        _histogram(fitted, *in_spreads, rows, np.ascontiguousarray(columns), counts)
        counts[:, 0] += 1e-9
        freedom = sum(fit.rows.sum(1) * fit.columns.sum(1) for fit in fits)
        freedom *= present.mean(1) ** 2  # a patch cut short has too few voxels to trust
        shares = counts / counts.sum(1, keepdims=True)
        return spread * unit[:, 0, 0].astype(float), freedom, shares, fits[0].crowding

    def _fit_group(self, blocks: np.ndarray, present: np.ndarray) -> _GroupFit:
        values, axes = principal_axes(blocks)
        count = present.sum(1)
        rank, variance, shortfall = split_spectrum(
            values,
            blocks.shape[2],
            count,
            independent=self._independent,
            inflation=self._inflation,
            rule=self._rule,
        )
        most = max(rank.max(), 1)
        axes = axes[:, :most] * (np.arange(most) < rank[:, None])[..., None]
        scores = blocks.take(self._sampled, 1) @ axes.transpose(0, 2, 1)
        leverage = (scores**2 / np.maximum(values[:, None, :most], np.float32(1e-30))).sum(2)
        rows = (
            ((1 - 1 / count[:, None] - leverage) * present.take(self._sampled, 1))
            .clip(0)
            .astype(np.float32)
        )
        columns, crowding = (
            1 - (axes**2).sum(1),
            np.c_[rank / max(blocks.shape[2] - 1, 1), shortfall],
        )
        return _GroupFit(scores @ axes, variance, rows, columns.clip(1e-6), crowding)

    def fit(self, spreads: Spreads, coils: float, background: np.ndarray) -> np.ndarray:
        """Each patch's σ, smoothed. ``background`` marks those that may hold no signal.

        At the floor a higher σ and a lower signal give the same spread, so other patches count
        by how much their spread responds to σ.
        """
        measured, freedom = np.log(spreads.spread), spreads.freedom.astype(float) + 1e-9
        log_sigma = self._smooth_keeping_peaks(measured, freedom)
        if not coils:
            return np.exp(log_sigma)
        at_floor = float(magnitude_variance(0, coils))
        highest = measured - np.log(at_floor) / 2
        empty = background & (spreads.variance_factor(np.exp(highest), coils) < _EMPTY * at_floor)
        for _ in range(_STEPS):
            factor, above = (
                np.where(empty, at_floor, spreads.variance_factor(sigma, coils))
                for sigma in (np.exp(log_sigma), np.exp(log_sigma + _NUDGE))
            )
            response = (1 + np.log(above / factor) / (2 * _NUDGE)).clip(_LEAST_RESPONSE, 1)
            misfit = measured - log_sigma - np.log(factor) / 2
            target = log_sigma + misfit / np.maximum(response, _DAMPING)
            target = target.clip(measured - _BELOW_SPREAD, highest + _ABOVE_FLOOR)
            log_sigma = self._smooth_keeping_peaks(target, freedom * response**4)
        return np.exp(log_sigma)

    def _grid(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros(self.patches.occupied.shape)
        grid[self.patches.occupied] = values
        return grid

    def _smoother(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        blurred = weighted_blurrer(self._grid(weights), self._width)
        return lambda values: blurred(self._grid(values))[self.patches.occupied]

    def _smooth_keeping_peaks(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Tukey's twicing: the smoothed residual is added back."""
        smoothed, smooth = self._smoother(weights), np.zeros_like(values)
        for _ in range(3):
            smooth += smoothed(values - smooth)
        return smooth

    def share_of(self, voxels: np.ndarray) -> np.ndarray:
        """For each patch, the share of its voxels that are among those given."""
        patches = self.patches
        return patches.count(voxels & patches.valid) / patches.count(patches.valid)

    def to_map(self, values: np.ndarray) -> np.ndarray:
        """Interpolate one positive value for each patch to every voxel."""
        patches, logs = self.patches, np.log(values)
        logs += _OWN_BLUR * (logs - self._smoother(np.ones(len(logs)))(logs))
        grid = weighted_blur(self._grid(logs), patches.occupied.astype(float), _JUST_FILL)
        edges = zip(patches.starts, patches.size, strict=True)
        centres = [starts + (side - 1) / 2 for starts, side in edges]
        return interpolate(np.exp(grid).astype(np.float32), centres, patches.valid.shape)
