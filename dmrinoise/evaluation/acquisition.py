"""A simulated acquisition: its gradient scheme and its noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dmrinoise.dmri.scheme import Scheme

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
# The longest move of each round, in units of 1 / √count, which the points' spacing follows. Long
# ones break up the lattice and short ones settle it. Released tables depend on these.
_STRIDES = np.geomspace(0.3, 0.003, 80)
_LEAST_FORCE = 1e-12  # keeps a step finite when the charges are already at rest
# And twice that at the centre, like a g-factor of 2. Released simulations depend on it.
_GAIN_AT_THE_EDGE = 0.7


def hemisphere_lattice(count: int, twist: float = 0.0) -> np.ndarray:
    """(count, 3) unit vectors with z > 0 on a Fibonacci lattice, turned about z by ``twist``."""
    steps = np.arange(count)
    height = (steps + 0.5) / count
    azimuth, radius = steps * _GOLDEN_ANGLE + twist, np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height], axis=1)


def even_directions(count: int, twist: float = 0.0) -> np.ndarray:
    """(count, 3) axes spread by electrostatic repulsion between antipodal pairs of charges."""
    points = hemisphere_lattice(count, twist)
    for stride in _STRIDES / np.sqrt(count):
        cosine = points @ points.T
        np.fill_diagonal(cosine, 0)
        # Coulomb's law: distance² is 2(1 ± cosine), and the force is the offset over distance³.
        force = ((1 + cosine) ** -1.5 - (1 - cosine) ** -1.5) @ points
        force -= points * (force * points).sum(1, keepdims=True)
        points += stride * force / max(np.linalg.norm(force, axis=1).max(), _LEAST_FORCE)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points


def shelled_scheme(shells: Sequence[float], directions: int, b0s: int = 1) -> Scheme:
    """``b0s`` unweighted volumes, then ``directions`` even directions for each b-value."""
    bvals = np.concatenate([np.zeros(b0s), np.repeat(shells, directions)])
    bvecs = [even_directions(directions, twist=index) for index in range(len(shells))]
    return Scheme.from_table(bvals, np.concatenate([np.zeros((b0s, 3)), *bvecs]))


def varying_gain(shape: Sequence[int]) -> np.ndarray:
    """(X, Y, Z) factors on σ, as after parallel imaging: 1.4 at the centre, 0.7 far from it."""
    half = max(shape[:3]) / 2
    x, y, z = np.ix_(*((np.arange(n) - (n - 1) / 2) / half for n in shape[:3]))
    bump = np.exp(-2 * (x**2 + y**2 + z**2))  # a Gaussian as wide as a quarter of the grid
    return (_GAIN_AT_THE_EDGE + _GAIN_AT_THE_EDGE * bump).astype(np.float32)


def add_noise(
    truth: np.ndarray, sigma: float | np.ndarray, *, coils: float = 1, seed: int = 0
) -> np.ndarray:
    """A float32 copy of ``truth`` (X, Y, Z, V) with independent noise in every sample.

    ``sigma``, a number or an (X, Y, Z) map, is the standard deviation of one Gaussian channel.
    ``coils`` = 0 adds Gaussian noise. Otherwise the result is the magnitude over 2 × ``coils``
    channels: Rician for 1, noncentral χ for more.
    """
    random = np.random.default_rng(seed)
    levels = np.broadcast_to(np.asarray(sigma, np.float64), truth.shape[:3])
    noisy = np.empty(truth.shape, np.float32)
    for x, plane in enumerate(truth):
        level = levels[x][..., None]
        if coils == 0:
            noisy[x] = plane + level * random.standard_normal(plane.shape)
            continue
        drawn = (level > 0) & np.isfinite(plane)
        snr = np.divide(plane, level, out=np.zeros(plane.shape), where=drawn)
        magnitude = level * np.sqrt(random.noncentral_chisquare(2 * coils, snr**2))
        noisy[x] = np.where(drawn, magnitude, plane)
    return noisy
