"""Gradient tables that wind from the pole to the equator, and how to recognise one."""

from __future__ import annotations

import numpy as np
from scipy import special

from dmrinoise.dmri.scheme import Scheme

_FEWEST = 12  # with fewer directions, a shuffled table can pass for a spiral
# Three limits for a spiral. Looser ones would take an ordinary table for one, and filter it along
# a rough path; tighter ones would send a real spiral on a tour, which costs little. They are
# not tuned for accuracy: tests/methods/test_lopdwi.py holds them against tables of both kinds.
_LONGEST_STEP = np.radians(60)
_MOST_UNEXPLAINED = 0.1  # of the variance of a direction's place in the order, given its height
_LEAST_ONE_WAY = 0.98  # net turning about the axis, as a share of all turning
_ITERATIONS = 60  # far more than either solver needs to reach float64's precision
_PAPERS_COUNT, _PAPERS_TURN = 82, np.radians(20)  # the uneven spiral of Sepehrband et al. 2015


def _on_sphere(polar: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    radius = np.sin(polar)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), np.cos(polar)])


def even_spiral(count: int) -> np.ndarray:
    """(count, 3): the upper half of Koay's exact spiral of twice as many points.

    The curve is azimuth = m × polar angle. Its length up to a polar angle θ is the elliptic
    integral E(θ | −m²), and m makes the step along it equal to the gap between turns, 2π / m.
    """
    slope = np.sqrt(2 * np.pi * count)
    for _ in range(_ITERATIONS):
        slope = np.sqrt(slope * 2 * np.pi * count / special.ellipe(-(slope**2)))
    lengths = (2 * np.arange(count) + 1) * np.pi / slope
    polar = np.full(count, np.pi / 2)
    for _ in range(_ITERATIONS):  # Newton's method, which cannot overshoot down a convex curve
        excess = special.ellipeinc(polar, -(slope**2)) - lengths
        polar -= excess / np.hypot(1, slope * np.sin(polar))
    return _on_sphere(polar, slope * polar)


def uneven_spiral(count: int) -> np.ndarray:
    """(count, 3), at equal steps of both angles, and so crowded near the pole.

    The paper turns by 20° for 82 directions; other counts keep its ratio of step to gap.
    """
    steps = np.arange(count)
    polar = (steps + 0.5) * np.pi / (2 * count)
    return _on_sphere(polar, steps * _PAPERS_TURN * (_PAPERS_COUNT / count) ** 0.5)


def spiral_scheme(count: int, bvalue: float, b0_count: int, *, even: bool = True) -> Scheme:
    """``count`` directions in spiral order, with b0s spread through them from the start."""
    directions = even_spiral(count) if even else uneven_spiral(count)
    places = np.arange(b0_count) * count // max(b0_count, 1)
    bvals = np.insert(np.full(count, float(bvalue)), places, 0)
    return Scheme(bvals, np.insert(directions, places, 0, axis=0))


def is_spiral(directions: np.ndarray) -> bool:
    """Whether unit directions (N, 3), in this order, wind steadily along some axis.

    Any of them may be stored as its opposite.
    """
    if len(directions) < _FEWEST:
        return False
    cosines = np.sum(directions[1:] * directions[:-1], axis=1)
    if np.abs(cosines).min() < np.cos(_LONGEST_STEP):
        return False
    path = directions * np.cumprod([1, *np.sign(cosines)])[:, None]
    progress = np.linspace(-1, 1, len(path))
    centred = path - path.mean(0)
    axis = np.linalg.lstsq(centred, progress, rcond=None)[0]
    climbs = np.var(progress - centred @ axis) < _MOST_UNEXPLAINED * np.var(progress)
    turning = np.cross(path[:-1], path[1:]) @ axis
    return bool(climbs and abs(turning.sum()) > _LEAST_ONE_WAY * np.abs(turning).sum())
