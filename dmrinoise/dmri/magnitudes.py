"""Telling magnitudes from a real or an imaginary part, by their values."""

from __future__ import annotations

import numpy as np

# Of the power. A part has about half of it in negative values, since each shot has its own phase.
# The ringing that a filter leaves in a magnitude has far less than a hundredth.
_MOST_NEGATIVE = 0.1
STRAY_NEGATIVES = 1e-3  # of the samples; magnitudes may have so many, from rounding or a filter


def looks_signed(series: np.ndarray) -> bool:
    """Whether a series (X, Y, Z, V) has more below zero than any magnitude has."""
    step = max(1, series.shape[2] // 4)
    sample = series[:, :, step // 2 :: step, :: max(1, series.shape[3] // 8)]
    sample = np.where(np.isfinite(sample), sample, 0).astype(float)
    sample = sample[np.ptp(sample, axis=3) > 0]  # a blanked region may be filled with any value
    return bool(np.sum(sample.clip(max=0) ** 2) > _MOST_NEGATIVE * np.sum(sample**2))
