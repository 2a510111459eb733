"""The usual maps of a tensor image."""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.tensor import eigensystem, fractional_anisotropy

# Each map's shape within a voxel. MD, AD and RD are the mean, axial and radial diffusivity, and V1
# is the principal direction.
MAPS = {"FA": (), "MD": (), "AD": (), "RD": (), "V1": (3,), "colorFA": (3,)}


def tensor_maps(
    tensors: np.ndarray, vector_frame: np.ndarray, colour_frame: np.ndarray, job: Job
) -> dict[str, np.ndarray]:
    """Each of ``MAPS`` for tensors (X, Y, Z, 6); zero wherever the tensor is zero.

    The frames are (3, 3) matrices that turn the principal direction, for V1 and for its colour.
    """
    maps = {name: np.empty(tensors.shape[:3] + shape, np.float32) for name, shape in MAPS.items()}

    def fill(x: int) -> None:
        values, vectors = eigensystem(tensors[x])
        principal = vectors[..., 0] * tensors[x].any(-1, keepdims=True)
        maps["FA"][x] = fractional_anisotropy(values)
        maps["MD"][x], maps["AD"][x] = values.mean(-1), values[..., 0]
        maps["RD"][x] = values[..., 1:].mean(-1)
        maps["V1"][x] = principal @ vector_frame.T
        maps["colorFA"][x] = np.abs(principal @ colour_frame.T) * maps["FA"][x][..., None]

    job.map(fill, range(len(tensors)))
    return maps
