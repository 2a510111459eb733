"""Bands: groups of volumes of like contrast, on shells, on grids and without a table.

A shell is a band, and so are the b0s and each low b-value of IVIM; each echo has its own. A grid or
a ramp of b-values has no shells worth the name, so its neighbouring b-values are pooled. Without a
table, the volumes' brightness stands in for b.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.dmri.scheme import FEWEST_ON_A_SHELL, Scheme

# Volumes in a pooled band. Fewer follow the decay more closely, but their mean is noisier.
_POOLED = 16
# Ratios of brightness. The directions of one shell differ by a few percent in a whole brain, and
# b = 1000 and 1500 by a quarter or more.
_BETWEEN_SHELLS = 1.2
_WITHIN_A_SHELL = 1.6
_FAINTEST = 1e-3  # of the brightest volume; fainter ones count as equal, so that ratios stay sound


@dataclass(frozen=True, eq=False)
class Band:
    """Indices of volumes of like contrast, and whether they are the b0s."""

    volumes: np.ndarray
    is_b0: bool = False


def _pool(groups: list[np.ndarray]) -> list[np.ndarray]:
    """Join neighbouring groups until each has ``_POOLED`` volumes, as far as there are so many."""
    pooled: list[list[int]] = [[]]
    for group in groups:
        if len(pooled[-1]) >= _POOLED:
            pooled.append([])
        pooled[-1] += list(group)
    if len(pooled) > 1 and len(pooled[-1]) < _POOLED:
        pooled[-2:] = [pooled[-2] + pooled[-1]]
    return [np.sort(volumes) for volumes in pooled if volumes]


def _weighted_bands(groups: list[np.ndarray], are_shells: bool = True) -> list[Band]:
    fewest = FEWEST_ON_A_SHELL if are_shells else np.inf
    dense = [group for group in groups if len(group) >= fewest]
    sparse = [group for group in groups if len(group) < fewest]
    return [Band(volumes) for volumes in dense + _pool(sparse)]


def _bands_by_level(levels: np.ndarray) -> list[Band]:
    order = np.argsort(-levels, kind="stable")
    falling = np.maximum(levels[order], _FAINTEST * np.abs(levels).max() + 1e-300)
    cuts = np.flatnonzero(falling[:-1] > _BETWEEN_SHELLS * falling[1:]) + 1
    groups: list[np.ndarray] = []
    for group, values in zip(np.split(order, cuts), np.split(falling, cuts), strict=True):
        is_ramp = values[0] > _WITHIN_A_SHELL * values[-1]
        groups += list(group[:, None]) if is_ramp else [np.sort(group)]
    if len(groups) == 1 or 2 * len(groups[0]) > len(levels):
        return _weighted_bands(groups)
    return [Band(groups[0], is_b0=True), *_weighted_bands(groups[1:])]


def find_bands(scheme: Scheme | None, levels: np.ndarray) -> list[Band]:
    """Sort every volume into one band. ``levels`` is each volume's mean brightness in tissue."""
    if scheme is None:
        return _bands_by_level(levels)
    return [
        Band(volumes[band.volumes], band.is_b0)
        for volumes in scheme.by_contrast
        for band in _bands_by_table(scheme.subset(volumes))
    ]


def _bands_by_table(scheme: Scheme) -> list[Band]:
    bands = [Band(group, is_b0=n == 0) for n, group in enumerate(scheme.low_b_groups)]
    bands += _weighted_bands(scheme.shells, scheme.is_shelled)
    return bands + _weighted_bands(scheme.group_by_b(scheme.is_directionless))
