"""How the maps of white and grey matter move as a scan's SNR falls."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import ndimage

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.tensor import fit_tensors
from dmrinoise.errors import InputError
from dmrinoise.evaluation.kurtosis import FASTEST_TISSUE, KurtosisMaps, fits_kurtosis
from dmrinoise.evaluation.models import TensorMaps
from dmrinoise.evaluation.regions import FEWEST_VOXELS, finite, foreground, mean_volume

NOISE_FACTORS = (1.0, 1.25, 1.5, 2.0)
TISSUES = {"WhiteMatter": "white matter", "GreyMatter": "grey matter"}
STATES = ("Raw", "Denoised")
# A slab of half the slices makes the steps cost two whole runs. A thinner one than the least would
# be denoised otherwise than the scan is, and a thicker one than the most adds nothing.
_FEWEST_SLICES, _MOST_SLICES = 10, 20
LEAST_WHITE_FA, _MOST_GREY_FA = 0.3, 0.15  # voxels in between hold both
_SMOOTHING = 0.7  # voxels; so that a voxel's own noise does not choose its tissue
_SCALP = 5  # voxels; what is thinner within a slice is not brain
_MOST_VOXELS = 20_000  # of a tissue; their median is good to a few tenths of a per cent
_STEADY = 0.05  # %; a smaller change would be printed as none

Figures = dict[str, Any]


def slab_of(series: np.ndarray, mask: np.ndarray | None, axis: int) -> slice:
    """The neighbouring slices along an axis that hold the most tissue."""
    depth = series.shape[axis]
    count = min(max(depth // 2, _FEWEST_SLICES), _MOST_SLICES, depth)
    filled = np.moveaxis(foreground(series) if mask is None else mask, axis, 0).sum((1, 2))
    first = int(np.convolve(filled, np.ones(count, int), "valid").argmax())
    return slice(first, first + count)


def _maps(rows: np.ndarray, scheme: Scheme, job: Job) -> dict[str, np.ndarray]:
    """Of voxels (N, V): by the kurtosis model if the scheme allows it, and else by the tensor."""
    if fits_kurtosis(scheme):
        maps = KurtosisMaps.fitted(rows, scheme, np.ones(len(rows), bool), job)
        return {"FA": maps.fa, "MD": maps.md, "MK": maps.mk}
    tensors = TensorMaps.of(fit_tensors(rows, scheme, job, weighted=False)[0])  # as FSL's dtifit
    return {"FA": tensors.fa, "MD": tensors.md}


def find_brain(series: np.ndarray, scheme: Scheme, axis: int) -> np.ndarray:
    """What is bright in the weighted volumes, without the scalp and the brain's rim."""
    level = mean_volume(series, np.flatnonzero(scheme.is_weighted))
    # In an image without background, Otsu's threshold would split the brain.
    bright = foreground(level[..., None]) | (level > np.percentile(level, 99) / 2)
    return ndimage.minimum_filter(bright, [1 if n == axis else _SCALP for n in range(3)])


class Tissues:
    """Voxels of white and grey matter, told by rule from the tensors of a series (X, Y, Z, V).

    They are chosen once, so that every step is measured in the same.
    """

    def __init__(
        self, series: np.ndarray, scheme: Scheme, mask: np.ndarray | None, axis: int, job: Job
    ) -> None:
        self._scheme = scheme
        smooth = ndimage.gaussian_filter(finite(series), (*[_SMOOTHING] * 3, 0))
        mask = find_brain(smooth, scheme, axis) if mask is None else mask
        voxels = np.flatnonzero(mask)
        maps = TensorMaps.fitted(smooth[mask], scheme, job)
        solid = (maps.md > 0) & (maps.md < FASTEST_TISSUE)
        kinds = solid & (maps.fa > LEAST_WHITE_FA), solid & (maps.fa < _MOST_GREY_FA)
        self._voxels = {
            name: np.unravel_index(found[:: math.ceil(len(found) / _MOST_VOXELS)], mask.shape)
            for name, kind in zip(TISSUES, kinds, strict=True)
            if len(found := voxels[kind]) >= FEWEST_VOXELS
        }
        if not self._voxels:
            raise InputError(
                "found no white or grey matter in it. Check its gradient table, or give the tissue "
                "with --mask."
            )

    @property
    def sizes(self) -> dict[str, int]:
        """The number of voxels of each tissue that was found."""
        return {name: len(voxels[0]) for name, voxels in self._voxels.items()}

    def medians(self, series: np.ndarray, job: Job) -> Figures:
        """By tissue, then by map."""
        return {
            tissue: {
                name: float(np.median(values))
                for name, values in _maps(finite(series[voxels]), self._scheme, job).items()
            }
            for tissue, voxels in self._voxels.items()
        }


def change(first: Figures, later: Figures) -> Figures:
    """From one step to another, in per cent: by state, tissue and map. None from a zero."""
    return {
        state: {
            tissue: {
                name: 100 * (later[state][tissue][name] - value) / abs(value) if value else None
                for name, value in medians.items()
            }
            for tissue, medians in first[state].items()
        }
        for state in STATES
    }


def _moves(changes: dict[str, float | None]) -> str:
    """Such as "FA falls by 2.0% and MD does not change"."""
    *others, last = [
        f"{name} does not change"
        if abs(percent) < _STEADY
        else f"{name} {'rises' if percent > 0 else 'falls'} by {abs(percent):.1f}%"
        for name, percent in changes.items()
        if percent is not None
    ]
    return f"{', '.join(others)} and {last}" if others else last


def sentence(steps: list[Figures]) -> str:
    """For a paper: the whole change in white matter, or in grey matter if there is no white."""
    changes = change(steps[0], steps[-1])
    tissue = next(iter(changes["Raw"]))
    decimals = int(steps[-1]["SNR"] < 10)
    first, last = (f"{step['SNR']:.{decimals}f}" for step in (steps[0], steps[-1]))
    return (
        f"Between SNR {first} and {last}, in {TISSUES[tissue]}, "
        f"{_moves(changes['Denoised'][tissue])} after denoising; "
        f"without it, {_moves(changes['Raw'][tissue])}."
    )


def table_rows(steps: list[Figures]) -> list[list[str]]:
    """A header; then for each tissue, map and state, its first median and its changes."""
    changes = [change(steps[0], step) for step in steps[1:]]
    rows = [["", *(f"SNR {step['SNR']:.1f}" for step in steps)]]
    for tissue, medians in steps[0]["Raw"].items():
        for name in medians:
            unit, label = (1e3, "MD (µm²/ms)") if name == "MD" else (1, name)
            for state in STATES:
                percents = (each[state][tissue][name] for each in changes)
                rows.append(
                    [
                        f"{TISSUES[tissue].capitalize()}: {label}, {state.lower()}",
                        f"{unit * steps[0][state][tissue][name]:.3f}",
                        *("–" if percent is None else f"{percent:+.1f}%" for percent in percents),
                    ]
                )
    return rows
