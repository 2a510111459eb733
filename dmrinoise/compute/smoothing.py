"""Smoothing and filling of 3-D maps."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

_REACH = 5  # standard deviations; there a Gaussian is 4e-6 of its peak, and counts as zero
# Up to this length a matrix product is the quickest blur. Its memory grows with the square.
_LONGEST_FOR_MATRIX = 512
# Past this many weights a sum is too slow, and an FFT is used, which leaves rounding for zeros.
_LONGEST_FOR_SUM = 2048
# ``weighted_blur`` adds ever wider and fainter blurs, which matter only where the narrower ones
# find no weight. The last is wider than this share of the image, so that ``_REACH`` spans it all.
_WIDER_BY, _FAINTER_BY = 3, 100
_WIDE_ENOUGH = 1 / 4


def interpolate(field: np.ndarray, centres: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Linear interpolation to a whole grid, of values known at ``centres`` along each axis.

    Further axes of ``field`` are carried along.
    """
    for axis, (known, length) in enumerate(zip(centres, shape, strict=True)):
        if np.array_equal(known, np.arange(length)):
            continue
        position = np.interp(np.arange(length), known, np.arange(len(known)))
        below = position.astype(int)
        share = (position - below).astype(field.dtype).reshape(-1, *[1] * (field.ndim - axis - 1))
        low, high = field.take(below, axis), field.take(below + 1, axis, mode="clip")
        low *= 1 - share
        high *= share
        field = np.add(low, high, out=low)
    return field


@lru_cache(maxsize=64)
def gaussian_weights(length: int, width: float) -> np.ndarray:
    """A blur's weights at distances from 0 to ``length`` - 1. They sum to 1 at the centre."""
    distance = np.arange(length) / width
    weights = np.exp(-(np.minimum(distance, _REACH) ** 2) / 2) * (distance < _REACH)
    weights /= weights[np.abs(np.arange(length) - length // 2)].sum()
    weights.flags.writeable = False
    return weights


def gaussian_matrix(length: int, width: float) -> np.ndarray:
    """A Gaussian blur of standard deviation ``width`` along one axis, with zeros beyond it."""
    return gaussian_weights(length, width)[np.abs(np.arange(length)[:, None] - np.arange(length))]


@lru_cache(maxsize=16)
def _cached_matrix(length: int, width: float, dtype: np.dtype) -> np.ndarray:
    return gaussian_matrix(length, width).astype(dtype)


def _blur_first_axis(field: np.ndarray, width: float) -> np.ndarray:
    """The field blurred along its first axis, which becomes its last."""
    length = len(field)
    if length <= _LONGEST_FOR_MATRIX:
        lines = field.reshape(length, -1).T @ _cached_matrix(length, width, field.dtype)
        return lines.reshape(*field.shape[1:], length)
    from scipy import ndimage  # slow to load, and no ordinary scan comes here

    half = np.trim_zeros(gaussian_weights(length, width))
    kernel, lines = np.r_[half[:0:-1], half], np.moveaxis(field, 0, -1)
    if len(kernel) <= _LONGEST_FOR_SUM:
        return ndimage.correlate1d(lines, kernel, mode="constant")
    padded = length + len(kernel)
    spectrum = np.fft.rfft(lines.astype(float), padded) * np.fft.rfft(kernel, padded)
    return np.fft.irfft(spectrum, padded)[..., len(half) - 1 :][..., :length].astype(field.dtype)


def blur(field: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur of standard deviation ``width`` along every axis, with zeros beyond."""
    for _ in range(field.ndim):
        field = _blur_first_axis(field, width)
    return field


def _blur_far(field: np.ndarray, width: float) -> np.ndarray:
    total, share = blur(field.astype(float), width), 1.0
    while width <= _WIDE_ENOUGH * max(field.shape):
        width, share = _WIDER_BY * width, share / _FAINTER_BY
        total += share * blur(field, width)
    return total


def weighted_blurrer(weights: np.ndarray, width: float) -> Callable[[np.ndarray], np.ndarray]:
    """``weighted_blur`` as a function of the values alone."""
    weight = _blur_far(weights, width)
    return lambda values: _blur_far(np.where(weights > 0, values, 0) * weights, width) / weight


def weighted_blur(values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """A weighted local mean that reaches further wherever the weights nearby give out."""
    return weighted_blurrer(weights, width)(values)
