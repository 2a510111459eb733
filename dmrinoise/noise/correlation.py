"""Correlation between the noise of neighbouring voxels, from zero-filling, filters or resampling.

It is taken to be the same everywhere and separable: an array (3, 4) of lags 0 to 3 on each axis.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.eigen import principal_axes
from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Patches, Size, box, gather
from dmrinoise.noise.belief import belief
from dmrinoise.noise.spectrum import split_spectrum

LAGS = 4
WHITE = np.tile(np.eye(1, LAGS), (3, 1))
_ROOM_FOR_NOISE = 11, 16  # volumes: a tensor fills seven components, and crossing fibres more
_SIDE = 6  # voxels: a lag of three then occurs in half of a patch
_MOST_PATCHES = 512  # their median is good to 0.01
_MOST_VOLUMES = 32  # more only cost time
_CANDIDATES = 8  # for each patch that is used; the fullest of them are taken
_PATCHES_IN_A_TASK = 32
_HIGHEST = 0.95  # at a correlation of 1 the covariance matrices would be singular
_LEAST_INDEPENDENT = 1 / 8  # as after interpolation by two along all three axes
_LEAST_INFLATION = 0.1  # negative correlations could take it to zero, or below


def measure_correlation(
    series: np.ndarray, voxels: np.ndarray, order: np.ndarray, job: Job
) -> tuple[np.ndarray, float]:
    """Read the correlation off what local PCA leaves of the chosen voxels.

    These should be bright, and ``order`` lists the volumes from the brightest: magnitudes at the
    noise floor show only the correlation's square. Second comes the anatomy's part at one step.
    """
    patches = Patches(voxels, box(voxels.shape, _SIDE), stride=3)
    every = -(-len(patches.corners) // (_CANDIDATES * _MOST_PATCHES))
    corners, filled = patches.corners[::every], patches.count(voxels)[::every]
    fullest = np.argsort(-filled, kind="stable")[: min(-(-len(corners) // 3), _MOST_PATCHES)]

    def decompose(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        indices = patches.voxels(batch)
        blocks = gather(series, indices)[0].take(order[:_MOST_VOLUMES], axis=2)
        unit = np.maximum(np.abs(blocks).max((1, 2)), np.float32(1e-30))
        blocks /= unit[:, None, None]
        values, axes = principal_axes(blocks)
        shape = len(batch), *patches.size
        scores = (blocks @ axes.transpose(0, 2, 1)).reshape(*shape, -1)
        return values, _lagged(scores, (indices >= 0).reshape(shape)), indices

    batches = np.array_split(corners[fullest], -(-len(fullest) // _PATCHES_IN_A_TASK))
    parts = zip(*job.map(decompose, batches), strict=True)
    values, covariances, indices = map(np.concatenate, parts)
    present = indices >= 0
    correlation = WHITE
    for _ in range(3):  # the rank depends on the correlation, and the correlation on the rank
        inflation = mean_inflation(correlation, patches.size)
        rank, *_ = split_spectrum(
            values,
            len(order[:_MOST_VOLUMES]),
            present.sum(1),
            independent=independent_share(correlation, patches.size),
            inflation=inflation,
            rule="median",
        )
        is_noise = np.arange(values.shape[1]) >= rank[:, None]
        measured = np.einsum("balc,bc->bal", covariances, is_noise)
        with np.errstate(divide="ignore", invalid="ignore"):
            measured /= measured[..., :1].copy()
        measured += (1 - measured) * (inflation / present.sum(1))[:, None, None]  # for the centring
        correlation = np.ma.median(np.ma.masked_invalid(measured), axis=0).filled(0)
        correlation = np.c_[np.ones(3), correlation[:, 1:].clip(-_HIGHEST, _HIGHEST).round(3)]
    # What PCA leaves of a short series holds anatomy, which is correlated along every axis. Slices
    # are excited one by one, so the least correlated axis shows how much that is.
    share = 1 - belief(len(order), *_ROOM_FOR_NOISE)
    anatomy = np.r_[0, share * correlation[correlation[:, 1].argmin(), 1:].clip(0)]
    return ((correlation - anatomy) / (1 - anatomy)).clip(-_HIGHEST, 1).round(3), anatomy[1]


def _lagged(scores: np.ndarray, present: np.ndarray) -> np.ndarray:
    """(B, 3, LAGS, components) covariances within centred patches; NaN where a lag is absent."""
    result = np.full((len(scores), 3, LAGS, scores.shape[-1]), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        for axis in range(3):
            values, there = np.moveaxis(scores, axis + 1, 1), np.moveaxis(present, axis + 1, 1)
            length = values.shape[1]
            for lag in range(max(min(LAGS, length - 1), 1)):
                pairs = (there[:, lag:] & there[:, : length - lag]).sum((1, 2, 3))
                products = np.einsum("bijkc,bijkc->bc", values[:, lag:], values[:, : length - lag])
                result[:, axis, lag] = products / pairs[:, None]
    return result


def axis_covariances(correlation: np.ndarray, size: Size) -> list[np.ndarray]:
    """The noise's covariance matrix along each edge of a box."""
    lags = [np.abs(np.arange(side)[:, None] - np.arange(side)) for side in size]
    return [
        np.append(row, 0)[lag.clip(0, LAGS)] for row, lag in zip(correlation, lags, strict=True)
    ]


def independent_share(correlation: np.ndarray, size: Size) -> float:
    """The share of a box's voxels that counts as independent in a sample covariance."""
    shares = [len(c) / (c**2).sum() for c in axis_covariances(correlation, size)]
    # What is smoother still is signal, and would raise the noise's edge above everything.
    return max(float(np.prod(shares)), _LEAST_INDEPENDENT)


def mean_inflation(correlation: np.ndarray, size: Size) -> float:
    """How many times the variance of a box's mean exceeds that under white noise."""
    factors = [c.sum() / len(c) for c in axis_covariances(correlation, size)]
    return max(float(np.prod(factors)), _LEAST_INFLATION)
