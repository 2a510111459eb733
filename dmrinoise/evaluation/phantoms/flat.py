"""Phantoms of flat regions, like those of the papers. The numbers in them only draw the shapes."""

from __future__ import annotations

import numpy as np

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.peaks import MOST_PEAKS
from dmrinoise.evaluation.phantoms.grid import Bundle, Grid
from dmrinoise.evaluation.phantoms.tissue import BRIGHTEST, Phantom, axial_signal, render

OUTLINE = 0.9  # the object's radius; the air around it lets σ be read from the background
_BAND_MD, _BAND_FA = 0.7e-3, 0.8  # the sinusoid's tensors, from Su et al. 2014; MD in mm²/s


def thick_bundles(grid: Grid) -> list[Bundle]:
    """Nine straight, curved, crossing and kissing bundles."""
    t = np.linspace(-1, 1, 801)
    zero, arc = np.zeros_like(t), 1.2 * t
    lines = [
        ((t, zero + 0.05, zero), 0.12),  # crosses the next three at 90°, about 60° and 90°
        ((zero, t, 0.15 * t), 0.10),
        ((0.45 + 0.55 * t, t, zero), 0.08),
        ((zero - 0.45, 0.05 + 0.2 * t**2, t), 0.11),
        ((0.6 * np.sin(arc), 1.02 - 0.6 * np.cos(arc), zero), 0.09),  # a U-fibre
        ((-0.22 + 0.5 * t**2, -0.5 + 0.5 * t, zero), 0.07),  # kisses the next
        ((-0.30 - 0.7 * t**2, -0.5 + 0.5 * t, zero), 0.07),
        ((0.3 + 0.25 * np.sin(2 * t), -0.6 + 0.1 * t, t), 0.08),
        ((t, 0.1 * t - 0.1, 0.4 - 0.35 * t**2), 0.09),  # an arch over the top
    ]
    return [grid.tube(*line) for line in lines]


def rim_and_pools(grid: Grid) -> np.ndarray:
    """The share of free water in each voxel: a rim around the ball, and two pools within it."""
    rim = 1 - grid.ball((0, 0, 0), OUTLINE - 0.06)
    pools = grid.ball((-0.5, 0.38, 0), 0.17) + grid.ball((0.55, -0.35, 0), 0.17)
    return np.minimum(rim + pools, 1)


def bundles(grid: Grid, scheme: Scheme) -> Phantom:
    """Thick bundles and free water in a ball of grey matter."""
    return render(scheme, grid.ball((0, 0, 0), OUTLINE), rim_and_pools(grid), thick_bundles(grid))


def spiral(grid: Grid, scheme: Scheme) -> Phantom:
    """One spiral bundle in a disc of grey matter, after Chen et al. 2016."""
    angle = np.linspace(0.5 * np.pi, 6 * np.pi, 4001)
    radius = 0.8 * angle / angle[-1]
    line = (radius * np.cos(angle), radius * np.sin(angle), np.zeros_like(angle))
    disc = grid.filled(OUTLINE - np.hypot(grid.points[..., 0], grid.points[..., 1]))
    return render(scheme, disc, np.zeros_like(disc), [grid.tube(line, 0.08, flat=True)])


def sinusoid(grid: Grid, scheme: Scheme) -> Phantom:
    """Three bands of single tensors, after Su et al. 2014.

    Every tensor has a trace of 2.1 µm²/ms. The FA is 0.8 in the bands and 0 between them.
    """
    mean, anisotropy = _BAND_MD, _BAND_FA
    excess = mean * anisotropy / np.sqrt(3 - 2 * anisotropy**2)  # the formula of FA, inverted
    t = np.linspace(-1.2, 1.2, 2001)
    shape = grid.points.shape[:3]
    signal = np.empty((*shape, len(scheme)), np.float32)
    signal[:] = BRIGHTEST * np.exp(-scheme.bvals * mean)
    peaks = np.zeros((*shape, MOST_PEAKS, 3), np.float32)
    for offset in (-0.6, 0, 0.6):
        line = (t, offset + 0.2 * np.sin(2 * np.pi * t), np.zeros_like(t))
        share, directions = grid.tube(line, 0.08, flat=True)
        axes = peaks[share > 0.5, 0] = directions[share > 0.5]
        attenuation = axial_signal(axes, scheme, mean + 2 * excess, mean - excess)
        signal[share > 0.5] = BRIGHTEST * attenuation
    white = np.asarray(peaks.any((-2, -1)), np.float64)
    return Phantom(signal, white, 1 - white, np.zeros(shape), peaks)
