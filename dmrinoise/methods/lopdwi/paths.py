"""Orders in which to visit a shell's directions so that its signal varies slowly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.dmri.scheme import SAME_DIRECTION

# A frame in which no table is symmetric, so that sorting by a coordinate meets no ties. The roots
# of primes only serve as numbers that bear no simple ratio to each other.
_SKEW = np.linalg.qr(np.sqrt([[2, 3, 5], [17, 7, 13], [11, 23, 19]]))[0]
_GOLDEN = (1 + np.sqrt(5)) / 2
_ICOSAHEDRON = [np.roll([0, sign, _GOLDEN], shift) for sign in (1, -1) for shift in range(3)]
# The six axes through an icosahedron's corners, which lie as far apart as six axes can.
TOUR_AXES = np.array(_ICOSAHEDRON) @ _SKEW / np.hypot(1, _GOLDEN)
# Breaks ties between equal steps. Much less would leave them to rounding; much more would
# lengthen the tour.
_TILT = 0.01
_LEAST_SAVING = 1e-9  # above float64's rounding, so that the search for a shorter tour ends


@dataclass(frozen=True, eq=False)
class Path:
    """A way through a shell. Volumes that repeat a direction may share a stop."""

    directions: np.ndarray  # (stops, 3), in the order visited
    stops: np.ndarray  # (volumes,) where each volume lies on the path
    closed: bool


def as_acquired(directions: np.ndarray) -> Path:
    """The open path through directions (N, 3) in the order given, as for a spiral."""
    return Path(directions, np.arange(len(directions)), closed=False)


def single_stop(volumes: int) -> Path:
    """The path of volumes that all measure the same thing, as b0s do."""
    return Path(np.eye(3)[:1], np.zeros(volumes, int), closed=True)


def closed_tour(directions: np.ndarray, axis: np.ndarray = TOUR_AXES[0]) -> Path:
    """A short closed path that starts out as a spiral about ``axis``.

    It depends on the set of directions alone, not on their order or signs.
    """
    distinct, labels = _merge_repeats(directions)
    order = _untangle(distinct, _wind(distinct, axis))
    return Path(distinct[order], np.argsort(order)[labels], closed=True)


def _merge_repeats(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct directions, and the index among them of each one given."""
    labels = np.full(len(directions), -1)
    distinct: list[np.ndarray] = []
    for volume in np.argsort(np.abs(directions @ _SKEW[0])):
        if labels[volume] < 0:
            same = np.abs(directions @ directions[volume]) > np.cos(SAME_DIRECTION)
            labels[same & (labels < 0)] = len(distinct)
            distinct.append(directions[volume])
    return np.array(distinct), labels


def _wind(directions: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The order in which an even spiral about ``axis`` passes closest to each direction."""
    across = np.cross(axis, _SKEW[1])
    across /= np.linalg.norm(across)
    x, y, z = np.array([across, np.cross(axis, across), axis]) @ directions.T
    azimuth = np.arctan2(y * np.sign(z), x * np.sign(z))
    # An even spiral of N points on a hemisphere has azimuth ≈ √(2πN) × polar angle.
    wound = np.sqrt(2 * np.pi * len(directions)) * np.arccos(np.abs(z).clip(max=1))
    return np.argsort(azimuth + 2 * np.pi * np.round((wound - azimuth) / (2 * np.pi)))


def _untangle(directions: np.ndarray, order: np.ndarray) -> np.ndarray:
    """2-opt: reverse stretches of the tour for as long as that shortens it."""
    cost = 1 - (directions @ directions.T) ** 2  # sin² of a step, the same for opposite ends
    # Symmetric tables have many equal steps. Without a tilt, rounding would choose among them.
    height = (directions @ _SKEW[2]) ** 2
    cost += _TILT * np.subtract.outer(height, height) ** 2
    tour = np.append(order, order[0])
    shortened = True
    while shortened:
        shortened = False
        for first in range(len(order) - 2):
            a, b, c, d = tour[first], tour[first + 1], tour[first + 2 : -1], tour[first + 3 :]
            saving = cost[a, b] + cost[c, d] - cost[a, c] - cost[b, d]
            if saving.max() > _LEAST_SAVING:
                stretch = slice(first + 1, first + 3 + saving.argmax())
                tour[stretch] = tour[stretch][::-1]
                shortened = True
    return tour[:-1]
