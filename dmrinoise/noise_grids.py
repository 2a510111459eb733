"""A noise model on the stored grid, where users have it, and on the grid of the work."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrinoise.dmri.grid import AcquiredGrid
from dmrinoise.errors import InputError
from dmrinoise.noise.model import Noise, NoiseOptions


def on_stored_grid(noise: Noise, grid: AcquiredGrid) -> Noise:
    """The noise that was read on a grid's working voxels, with its map on the stored ones."""
    steps = tuple(
        replace(step, first_slice=int(grid.nearest(step.axis)[step.first_slice]))
        for step in noise.slice_steps
    )
    return replace(noise, sigma=grid.spread(noise.sigma), slice_steps=steps, acquired_grid=grid)


def on_working_grid(noise: Noise) -> Noise:
    """The map on the working voxels again, exactly as it was read."""
    grid = noise.acquired_grid
    return replace(noise, sigma=grid.take(noise.sigma), acquired_grid=None) if grid else noise


def options_on_working_grid(options: NoiseOptions, grid: AcquiredGrid) -> NoiseOptions:
    """The same for the maps that the user gave."""
    sigma, scan = options.sigma, options.noise_scan
    if isinstance(sigma, np.ndarray) and sigma.ndim:
        if sigma.shape != grid.stored:
            raise InputError(
                f"the σ map has shape {sigma.shape} and the series {grid.stored}. "
                "Give a map on the series' grid, or one number."
            )
        sigma = grid.take(sigma)
    scan = scan and replace(scan, level=grid.take(scan.level))
    return replace(options, sigma=sigma, noise_scan=scan, grid=None)
