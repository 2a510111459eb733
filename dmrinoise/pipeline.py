"""From a raw series to its noise or its denoised form: the steps that every method shares."""

from __future__ import annotations

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.scan import Workspace
from dmrinoise.core.scheme import Scheme
from dmrinoise.methods.base import Method
from dmrinoise.noise.estimate import describe_noise
from dmrinoise.noise.model import Noise, NoiseOptions
from dmrinoise.resources import memory_needed  # noqa: F401 - the commands call it by this name

_LEAST_MAGNITUDE = 0.01  # in σ; later tools take logarithms, and zero means "no data"


def measure_noise(
    series: np.ndarray, scheme: Scheme | None, options: NoiseOptions, job: Job
) -> Noise:
    """The noise of a writable C-ordered float32 series (X, Y, Z, V), which ends up unchanged."""
    workspace = Workspace(series, scheme, job)
    try:
        return describe_noise(workspace.scan, options, job)
    finally:
        workspace.restore()


def denoise(
    series: np.ndarray,
    scheme: Scheme | None,
    method: Method,
    options: NoiseOptions,
    job: Job,
) -> Noise:
    """Denoise a C-ordered float32 series (X, Y, Z, V) in place; return the noise it had."""
    workspace = Workspace(series, scheme, job)
    scan = workspace.scan
    if method.needs_table:
        method.check(scan.table)
    noise = describe_noise(scan, options, job)
    scan.data /= noise.sigma[..., None]
    method.apply(scan, noise, job)
    least = _LEAST_MAGNITUDE if noise.coils and not method.signed else -np.inf

    def from_sigmas(x: int) -> None:
        np.maximum(scan.data[x], least, out=scan.data[x])
        scan.data[x] *= noise.sigma[x, ..., None]

    job.map(from_sigmas, range(len(scan.data)))
    workspace.restore()
    return noise


def put_back(
    result: np.ndarray, original: np.ndarray, mask: np.ndarray | None, b0s_of: Scheme | None
) -> None:
    """Give the voxels outside a mask, and a scheme's b0 volumes, their original values.

    Neither plays a part in the filtering, so the rest of the result is the same without them.
    """
    if mask is not None:
        np.copyto(result, original, where=~mask[..., None], casting="unsafe")
    if b0s_of is not None:
        np.copyto(result, original, where=b0s_of.is_b0, casting="unsafe")
