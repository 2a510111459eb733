"""How much closer a result is to a second raw scan than the first raw scan was.

The two scans' noise is independent. Half of their mean squared difference is therefore the noise
of one, and a result's mean squared difference from the repeat is its own error plus that noise.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from dmrinoise.core.job import Job
from dmrinoise.errors import InputError
from dmrinoise.evaluation.regions import FEWEST_VOXELS, Piece, chunks, finite
from dmrinoise.evaluation.residual import Residual

# Times the noise's variance. Beyond it, half of the scans' difference is not noise, and even a
# perfect result gains under 3 dB.
_MOST_DIFFERENCE = 2.0
_DIFFERS = (
    "The repeat differs from the original by {:.1f} times what their noise explains, so the gain "
    "is understated. Did the head move, or does the repeat have another table or scaling?"
)
_TOO_CLOSE = (
    "It is closer to the repeat than the repeat's own noise allows, so no gain is given. "
    "Was it made from the repeat?"
)


def _interior(region: np.ndarray) -> np.ndarray:
    """Without the outermost voxels, where the least motion outweighs the noise."""
    inner = ndimage.minimum_filter(region, 3, mode="nearest")
    return inner if inner.sum() >= FEWEST_VOXELS else region


def repeat_gain(
    residual: Residual, repeat: np.ndarray, job: Job, mask: np.ndarray | None = None
) -> tuple[float | None, str | None]:
    """The gain in dB over the weighted volumes, and a warning if it cannot be trusted.

    ``repeat`` is (X, Y, Z, V). It has the noise floor, so a result's is put back if it was removed.
    """
    comparison, volumes = residual.comparison, residual.volumes

    def sums(piece: Piece) -> np.ndarray:
        measured, expected, spread, sigma = comparison.at(piece)
        other = finite(repeat[piece]).astype(np.float64)
        terms = np.stack([measured * sigma - other, expected * sigma - other, spread * sigma])
        known = (other != 0) & (measured != 0)
        return (terms**2 * known)[..., volumes].sum((1, 2))

    region = _interior(residual.region) if mask is None else residual.region
    pieces = chunks(region, repeat.shape[-1])
    between_scans, from_result, noise = np.sum(job.map(sums, pieces), axis=0)
    own = between_scans / 2
    if own <= np.finfo(np.float32).eps * noise:
        raise InputError(
            "the repeat is empty, or a copy of the original. Give a second scan of the same head."
        )
    if from_result <= own:
        return None, _TOO_CLOSE
    warning = _DIFFERS.format(np.sqrt(own / noise)) if own > _MOST_DIFFERENCE * noise else None
    return float(10 * np.log10(own / (from_result - own))), warning
