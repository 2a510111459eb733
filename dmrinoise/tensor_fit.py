"""From a raw series to its filtered tensors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.methods.tensor_nlm import TensorNlm, repaired
from dmrinoise.methods.tensor_nlm.field import has_value, replace_with_prediction
from dmrinoise.noise.model import Noise
from dmrinoise.noise_grids import on_working_grid
from dmrinoise.pipeline import LEAST_PUBLISHED, Groundwork
from dmrinoise.prepare.measurements import Measurements


def _of_volumes(noise: Noise, numbers: np.ndarray) -> Noise:
    """The noise of a series that holds only the volumes with these numbers."""
    groups = tuple(
        replace(group, volumes=tuple(np.flatnonzero(np.isin(numbers, group.volumes)).tolist()))
        for group in noise.volume_groups
    )
    return replace(noise, volume_groups=groups)


def filtered_tensors(
    series: np.ndarray,
    scheme: Scheme,
    method: TensorNlm,
    found: Groundwork,
    job: Job,
    mask: np.ndarray | None,
) -> np.ndarray:
    """(X, Y, Z, 6) on the stored grid. ``found`` is what ``pipeline.prepare_fit`` gave.

    Interpolating tensors would blur them. So those of a zero-filled scan return from the acquired
    grid as the signal that they predict, and are fitted again.
    """
    noise, grid = found.noise, found.noise.acquired_grid
    if not (grid and grid.is_filled):
        field = method.fit_field(series, scheme, noise, found.measured, job)
        return method.apply(field, job, mask)
    predicted = series.copy()
    measurements = Measurements(predicted, scheme, grid, job)
    scan = measurements.scan
    own = _of_volumes(on_working_grid(noise), scan.numbers)
    tensors = method.apply(method.fit_field(scan.data, scan.table, own, None, job), job)
    replace_with_prediction(scan.data, scan.table, tensors, own, job)
    measurements.accept(scan.valid, noise.sigma, noise.volume_scales(scan.numbers), LEAST_PUBLISHED)
    measurements.restore()
    refitted = method.fit_field(predicted, scheme, replace(noise, coils=0), found.measured, job)
    if mask is None:
        return repaired(refitted, has_value(refitted.tensors))
    unfiltered = method.fit_field(series, scheme, noise, found.measured, job).tensors
    return np.where(mask[..., None], repaired(refitted, mask), unfiltered)
