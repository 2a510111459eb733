"""Which of a voxel's shell means to take from its own data: those that stand out locally.

MD and kurtosis are made of the differences between shell means. Raw means would make them as noisy
as before, and filtered ones would lose small lesions. So the means of each patch are split into
principal components, and only those that vary well above the noise are taken from the data.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.eigen import principal_axes
from dmrinoise.compute.patches import Filtered, gather

SIDE, STRIDE = 5, 4  # of the patches, as in the first estimate of a large image
# A component's variance, in σ², at which half of it is taken from the data. With less the mean
# kurtosis is noisier; with more a faint lesion fades (benchmarks/models.py, benchmarks/harm.py).
_STANDS_OUT = 2.6
# Any tissue is taken to vary in density by this share, even where a patch happens to be flat.
# Density scales all the means alike, so its noise hardly reaches MD and kurtosis.
_DENSITY = 0.04


def standing_out(own: np.ndarray, removed: np.ndarray, voxels: np.ndarray) -> Filtered:
    """The part of the ``removed`` means that lies in each patch's strong components.

    own, removed: (X, Y, Z, bands) in units of their noise.
    voxels: the patches, as ``gather`` takes them.
    """
    (varying, level), (lost, lost_level) = gather(own, voxels), gather(removed, voxels)
    rows = np.maximum((voxels >= 0).sum(1, keepdims=True, dtype=np.float32) - 1, 1)
    density = level * (_DENSITY * np.sqrt(rows[..., None]))
    powers, axes = principal_axes(np.concatenate([varying, density], 1), noise=1)
    gains = 1 / (1 + (_STANDS_OUT * rows / np.maximum(powers, rows * 1e-3)) ** 4)
    kept = (axes.transpose(0, 2, 1) * gains[:, None]) @ axes
    return Filtered(lost @ kept, lost_level @ kept, np.ones(len(voxels)))
