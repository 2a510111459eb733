"""Where the subject is: a head, a cord or a phantom, however much background lies around it."""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.smoothing import blur

# Of the subject's mean level at the lowest b. White matter has over half of it, and the background
# of one channel less than this wherever the SNR is above 4.
_DARKEST_TISSUE = 0.3
_SMALLEST_SUBJECT = 300  # voxels. The search starts from so many, which a bright spot does not fill
_BLUR = 0.6  # voxels: enough that a sample of noise does not pass for tissue


def local_mean(image: np.ndarray, known: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur over the known voxels alone."""
    weights = known.astype(np.float32)
    return blur(np.where(known, image, np.float32(0)), width) / blur(weights, width).clip(1e-6)


def find_subject(unweighted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(X, Y, Z) the voxels of an image at the lowest b that are over 0.3 of their own mean.

    The limit is lowered from the brightest voxels until it settles. It never depends on what lies
    below it, so cropping or zeroing the background changes nothing.
    """
    if not known.any():
        return known
    image = local_mean(unweighted, known, _BLUR)
    falling = np.sort(image[known])[::-1]
    count = np.arange(1, len(falling) + 1)
    limits = _DARKEST_TISSUE * falling.cumsum(dtype=float) / count
    settled = (np.append(falling[1:], -np.inf) < limits) & (count >= _SMALLEST_SUBJECT)
    least = falling[settled.argmax() if settled.any() else -1]
    # The blur also brightens the voxels just outside a sharp edge.
    return known & (image >= least) & (unweighted >= min(least, least / 2))
