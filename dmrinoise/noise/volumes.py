"""Groups of volumes whose σ differs: joined runs, another receiver gain, or more averages.

The air shows each volume's noise to a percent or two. In tissue, anatomy scatters the readings by
a quarter, and b0s read several times too high, so only clear differences are believed there.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.core.samples import robust_spread, rows_at, sample_voxels, unexplained
from dmrinoise.core.scan import Scan
from dmrinoise.noise.chi import signal_from_mean
from dmrinoise.noise.model import Noise, VolumeGroup

# The least ratios of σ that make two groups. Real test scans with one σ for all weighted volumes
# show up to 1.11 in the air and 1.29 in tissue, so lower limits would split them.
_RATIO_IN_AIR = 1.15
_RATIO_IN_TISSUE = 1.35
_LEAST_SCORE = 5.0  # standard errors; so many, since thousands of splits are tried
_TWO_PEAKS = 4.5  # the split of a single peak gives 2.7 to 3.5 of the halves' standard deviation
_FEWEST_IN_TISSUE = 3  # volumes in a group; anatomy alone can make one or two stand out
_FEWEST_TO_COMPARE = 8  # volumes in a band, for its reading to be held against another band's
_NEAR_THE_FLOOR = 8.0  # an SNR below which magnitudes may vary less than σ, with many coils
_SPREAD_AT_THE_FLOOR = 0.655  # of σ: √(2 − π/2)
_FITTED_TOGETHER = 48  # volumes; more explain little more of each other, at a square cost
_ROWS_PER_VOLUME = 10  # with fewer, the fit explains over a tenth of the noise too
_VOXELS = 12_000  # they give each volume's noise to 1%; more only take longer
_MOST_EDGES = 64  # at which a stretch of time may start and end; the cost grows with their square


def _finest_detail(scan: Scan, voxels: np.ndarray) -> np.ndarray:
    """(squares, V): a checkerboard sum over 2×2 of the chosen voxels. It leaves mostly noise."""
    shape = voxels.shape
    axes = sorted(np.argsort(shape, kind="stable")[1:]) if min(shape[:2]) == 1 else [0, 1]
    whole, offsets = voxels.copy(), np.zeros(1, int)
    for axis in axes:
        whole &= np.roll(whole, -1, axis)
        whole[(slice(None),) * axis + (-1,)] = False
        offsets = np.r_[offsets, offsets + int(np.prod(shape[axis + 1 :]))]
    corners = sample_voxels(whole, scan.data.shape[-1], _VOXELS)
    a, b, c, d = (rows_at(scan.data, corners + offset) for offset in offsets)
    return (a - b - c + d) / 2


def _merge_close(logs: np.ndarray, least_gap: float) -> np.ndarray:
    """Replace each value by the median of its cluster; clusters lie ``least_gap`` apart."""
    order, merged = np.argsort(logs, kind="stable"), np.empty_like(logs)
    for cluster in np.split(order, np.flatnonzero(np.diff(logs[order]) > least_gap) + 1):
        merged[cluster] = np.median(logs[cluster])
    return merged


def _relative(logs: np.ndarray) -> np.ndarray:
    """Scales from their logarithms, with 1 for the largest group."""
    values, counts = np.unique(logs, return_counts=True)
    return np.exp(logs - values[counts.argmax()]).round(3).clip(0.001)


def scales_from_air(scan: Scan, air: np.ndarray, applied: np.ndarray) -> np.ndarray:
    """(V,) each volume's relative σ, in a scan that has been divided by the scales ``applied``."""
    detail = _finest_detail(scan, air)
    spread = np.abs(detail).sum(0) * applied
    if not spread.all():
        return applied
    error = (np.pi / 2 - 1) ** 0.5 / (len(detail) / 2) ** 0.5  # the squares overlap
    return _relative(_merge_close(np.log(spread), max(np.log(_RATIO_IN_AIR), _LEAST_SCORE * error)))


def _readings_in_tissue(scan: Scan) -> np.ndarray | None:
    """What the other volumes cannot explain of each one's finest detail; None without room."""
    detail, count = _finest_detail(scan, scan.bright), scan.data.shape[-1]
    if len(detail) < _ROWS_PER_VOLUME * min(count, _FITTED_TOGETHER):
        return None
    readings, parts = np.empty(count), -(-count // _FITTED_TOGETHER)
    for part in range(parts):
        rows, trust = detail[:, part::parts], np.ones((len(detail), 1))
        for _ in range(2):  # the second fit trusts edges less
            residual = unexplained(rows, trust)
            readings[part::parts] = spread = robust_spread(residual)
            if not spread.all():
                return None
            trust = 1 / (1 + ((residual / spread) ** 2).mean(1, keepdims=True) ** 2)
    return readings


def _candidate_splits(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sets of volumes as rows: the stretches of time, and the highest readings (marked True)."""
    count = len(residual)
    edges = np.unique(np.linspace(0, count, min(count, _MOST_EDGES) + 1).round()).astype(int)
    starts, stops = (edges[each, None] for each in np.triu_indices(len(edges), 1))
    time = np.arange(count)
    stretches = np.vstack([(time >= starts) & (time < stops), time >= time[:, None]])
    highest = residual >= residual[:, None]
    return np.vstack([stretches, highest]), np.arange(len(stretches) + count) >= len(stretches)


def _levels_within_bands(logs: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Fit the readings by a level for each band and steps for sets of volumes; return the steps."""
    design = (bands[:, None] == np.unique(bands)).astype(float)
    first_step = design.shape[1]
    while (freedom := len(logs) - design.shape[1] - 1) > 1:
        basis = np.linalg.qr(design)[0]
        residual = logs - basis @ (basis.T @ logs)
        sets, by_reading = _candidate_splits(residual)
        news = sets - sets @ basis @ basis.T
        size = (news**2).sum(1).clip(1e-9)
        step = news @ residual / size
        scatter = np.sqrt((residual @ residual - step**2 * size).clip(1e-9) / freedom)
        clear = np.abs(step) > scatter * np.where(by_reading, _TWO_PEAKS, _LEAST_SCORE / size**0.5)
        clear &= (np.abs(step) > np.log(_RATIO_IN_TISSUE)) & (size >= _FEWEST_IN_TISSUE / 2)
        if not clear.any():
            break
        design = np.c_[design, sets[np.argmax(clear * step**2 * size)]]
    return design[:, first_step:] @ np.linalg.lstsq(design, logs, rcond=None)[0][first_step:]


def _levels_between_bands(scan: Scan, readings: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(V,) the logarithm of each band's σ against the largest band's, where it clearly differs."""
    levels = np.zeros(len(readings))
    bands = [b.volumes for b in scan.bands if not b.is_b0 and len(b.volumes) >= _FEWEST_TO_COMPARE]
    snr, spread = scan.levels / readings, np.log(readings) - steps
    for band in bands:
        largest = max(bands, key=len)
        difference = np.median(spread[band]) - np.median(spread[largest])
        quiet, loud = (
            np.median(snr[each]) for each in (band, largest)[:: -1 if difference > 0 else 1]
        )
        at_the_floor = quiet < _NEAR_THE_FLOOR and quiet < loud
        least = _RATIO_IN_TISSUE / (_SPREAD_AT_THE_FLOOR if at_the_floor else 1)
        levels[band] = difference if abs(difference) > np.log(least) else 0
    return levels


def scales_from_tissue(scan: Scan) -> np.ndarray:
    """(V,) each volume's relative σ, for a scan without air."""
    count = scan.data.shape[-1]
    judged = [b.volumes for b in scan.bands if not b.is_b0 or len(scan.bands) == 1]
    volumes = np.sort(np.concatenate(judged))
    if len(volumes) < 2 * _FEWEST_IN_TISSUE or (readings := _readings_in_tissue(scan)) is None:
        return np.ones(count)
    bands = np.zeros(count, int)
    for number, band in enumerate(judged):
        bands[band] = number
    logs = np.zeros(count)
    logs[volumes] = _levels_within_bands(np.log(readings[volumes]), bands[volumes])
    logs += _levels_between_bands(scan, readings, logs)
    # A b0 opens its run, unless it is too quiet for that one and so closes the run before.
    offset = np.median((np.log(readings) - logs)[volumes])
    for b0 in np.setdiff1d(np.arange(count), volumes):
        after = np.searchsorted(volumes, b0)
        later, earlier = (
            logs[volumes[min(after, len(volumes) - 1)]],
            logs[volumes[max(after - 1, 0)]],
        )
        too_quiet = np.log(readings[b0] * _RATIO_IN_TISSUE) < offset + later
        logs[b0] = min(later, earlier) if too_quiet else later
    return _relative(_merge_close(logs, np.log(_RATIO_IN_AIR)))


def _gain(scan: Scan, signal: np.ndarray, group: np.ndarray, reference: np.ndarray) -> float | None:
    """The ratio of two groups' signals, in the shell that they have most of in common."""
    if scan.scheme is None:
        return None
    contrasts = (np.isin(np.arange(len(signal)), each) for each in scan.scheme.by_contrast)
    shells = [shell for chosen in contrasts for shell in scan.scheme.group_by_b(chosen)]
    pairs = [(shell[group[shell]], shell[reference[shell]]) for shell in shells]
    own, other = max(pairs, key=lambda pair: min(signal[pair[0]].sum(), signal[pair[1]].sum()))
    if not (signal[own].sum() > 0 and signal[other].sum() > 0):
        return None
    return round(float(signal[own].mean() / signal[other].mean()), 2)


def describe_groups(scan: Scan, scales: np.ndarray, noise: Noise) -> tuple[VolumeGroup, ...]:
    """The groups that these scales make, with their gains; none if all volumes are alike."""
    if (scales == 1).all():
        return ()
    sigma = np.median(noise.sigma[scan.bright]) * scales
    signal = signal_from_mean(scan.levels / sigma, noise.coils) * sigma
    return tuple(
        VolumeGroup(
            tuple(scan.numbers[scales == scale].tolist()),
            float(scale),
            _gain(scan, signal, scales == scale, scales == 1),
        )
        for scale in dict.fromkeys(scales)
    )
