"""What a result did to the slices that had lost signal, which eddy must still be able to find."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import MAD_TO_SD
from dmrinoise.dmri.scan import Dropout
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.regions import FEWEST_VOXELS
from dmrinoise.evaluation.slices import SliceSums
from dmrinoise.prepare.dropouts import find_dropouts
from dmrinoise.prepare.workspace import Workspace

# Standard deviations of the slices' usual scatter; a smaller change is taken for chance. It is
# eddy's own limit for an outlier, and few enough of a drop-out's neighbours pass it by chance.
_LEAST_SCORE = 4.0
_LEAST_LEFT = 0.01  # the finder rounds to this, and a slice at 0 says nothing of what it lost


def dropouts_of(series: np.ndarray, scheme: Scheme | None, job: Job) -> tuple[Dropout, ...]:
    """The drop-outs of a writable C-ordered float32 series, which ends up unchanged."""
    workspace = Workspace(series, scheme, job)
    try:
        return find_dropouts(workspace.scan, job)
    finally:
        workspace.restore()


def _brightening(sums: SliceSums, volumes: np.ndarray) -> np.ndarray:
    """(slices, V): how far each slice's mean rose in these volumes, or 0 if that may be chance."""
    judged = (sums.voxels >= FEWEST_VOXELS) & np.isin(np.arange(sums.voxels.shape[1]), volumes)
    voxels = sums.voxels[judged]
    rise = (sums.expected - sums.measured)[judged] / voxels
    rise -= np.median(rise)  # a change of the whole series is another verdict's matter
    score = np.abs(rise) * np.sqrt(voxels)
    brightening = np.zeros(judged.shape)
    brightening[judged] = rise * (score > _LEAST_SCORE * MAD_TO_SD * np.median(score))
    return brightening


def dropout_figures(
    sums: SliceSums, dropouts: Sequence[Dropout], volumes: np.ndarray
) -> dict[str, Any]:
    """The count, and the largest percentages of a drop-out's loss that were filled in and spread.

    A loss has spread if its own slice of another of the ``volumes`` got darker, or a slice next to
    it. The percentages are None if no drop-out lies in the judged voxels.
    """
    figures = {"DropoutCount": len(dropouts), "DropoutFilled": None, "DropoutSpread": None}
    judged = [one for one in dropouts if sums.voxels[one.slice, one.volume] >= FEWEST_VOXELS]
    if not judged:
        return figures
    brightening = _brightening(sums, np.union1d(volumes, [one.volume for one in judged]))
    darkening, filled, spread = -brightening, [0.0], [0.0]
    for one in dropouts:
        darkening[one.slice, one.volume] = 0
    for one in judged:
        cell = one.slice, one.volume
        level = sums.measured[cell] / sums.voxels[cell]
        lost = level / max(one.signal_left, _LEAST_LEFT) - level
        if lost > 0:
            filled.append(brightening[cell] / lost)
            spread.append(darkening[max(one.slice - 1, 0) : one.slice + 2].max() / lost)
    return figures | {"DropoutFilled": 100 * max(filled), "DropoutSpread": 100 * max(spread)}
