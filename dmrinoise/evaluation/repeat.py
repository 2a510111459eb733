"""A result's error, judged by a second raw scan.

The two scans' noise is independent. Half of their mean squared difference is therefore the noise
of one, and a result's mean squared difference from the repeat is its own error plus that noise.
The same holds for any map that is made from a scan.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.dmri.tensor import DIAGONAL, MULTIPLICITY, fit_rows
from dmrinoise.errors import InputError
from dmrinoise.evaluation.models import FIBRE_FA, fits_tensors
from dmrinoise.evaluation.regions import FEWEST_VOXELS, Piece, chunks, finite, mean_volume
from dmrinoise.evaluation.residual import Residual

# Times the noise's variance. Beyond it, half of the scans' difference is not noise, and even a
# perfect result gains under 3 dB.
_MOST_DIFFERENCE = 2.0
_BRIGHT_PERCENTILE = 99  # tissue is more than half as bright as this
_DIFFERS = (
    "The repeat differs from the original by {:.1f} times what their noise explains, so the gain "
    "is understated. Did the head move, or does the repeat have another table or scaling?"
)
_TOO_CLOSE = (
    "It is closer to the repeat than the repeat's own noise allows, so no gain is given. "
    "Was it made from the repeat?"
)


class Errors(NamedTuple):
    """The sums of the squared errors of a raw scan and of its result. Those of parts add up."""

    raw: float
    result: float

    @classmethod
    def of(cls, scan: np.ndarray, result: np.ndarray, repeat: np.ndarray) -> Errors:
        """From like samples of a scan, of the result that was made from it, and of its repeat."""
        scan_off, result_off = (
            float(np.sum(np.subtract(values, repeat, dtype=np.float64) ** 2))
            for values in (scan, result)
        )
        return cls(scan_off / 2, result_off - scan_off / 2)

    @property
    def gain(self) -> float | None:
        """How much smaller the result's is, in dB. None if it has less than none."""
        return float(10 * np.log10(self.raw / self.result)) if self.result > 0 else None


def steady_tissue(scan: np.ndarray, repeat: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """(X, Y, Z): where two series are compared, given the numbers of their weighted volumes.

    That is the bright tissue, without its rim, where the least motion outweighs the noise.
    """
    level = ndimage.uniform_filter(mean_volume(scan, weighted) + mean_volume(repeat, weighted), 3)
    bright = level > np.percentile(level, _BRIGHT_PERCENTILE) / 2
    return ndimage.minimum_filter(bright, (3, 3, 1), mode="constant")


def _tensor_measures(rows: np.ndarray, scheme: Scheme) -> np.ndarray:
    """(N, 7): MD, and the tensor's anisotropic part as a vector whose length is FA."""
    tensors = fit_rows(rows, scheme)[0].astype(np.float64)
    md = tensors[:, DIAGONAL].mean(1, keepdims=True)
    size = np.sqrt(tensors**2 @ MULTIPLICITY)[:, None]
    anisotropy = (tensors - md * DIAGONAL) * np.sqrt(1.5 * MULTIPLICITY)
    return np.c_[md, anisotropy / np.where(size > 0, size, 1)].astype(np.float32)


def _local_mean(values: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Over 3×3×3 voxels, of values (N,) that belong to the voxels of a region."""
    image = np.zeros(region.shape)
    image[region] = values
    sums, counts = (ndimage.uniform_filter(each, 3)[region] for each in (image, 1.0 * region))
    return sums / counts


def _root_mean_square(maps: np.ndarray) -> float | None:
    """The result's error, from the values (3, N) of the scan, the result and the repeat."""
    squares = Errors.of(*maps).result
    return math.sqrt(squares / maps.shape[1]) if squares > 0 else None


def _map_errors(measures: np.ndarray, region: np.ndarray) -> dict[str, float | None]:
    """From the ``_tensor_measures`` (3, N, 7) of the scan, the result and the repeat.

    Noise raises FA as it does a magnitude, so against a raw repeat the noisiest result would win.
    The anisotropic part has five components, and the noise of the four that lie across it adds to
    its squared length. That is taken out of both raw scans, which works only where FA stands above
    its noise: in fibres. These are told from each voxel's surroundings, and not by its own noise.
    """
    md, anisotropy = measures[..., 0], measures[..., 1:]
    raw = anisotropy[::2]
    squared_fa = (anisotropy**2).sum(-1)
    squared_fa[::2] -= 4 / 5 * _local_mean(((raw[0] - raw[1]) ** 2).sum(1) / 2, region)
    around = [_local_mean(component, region) for component in raw.mean(0).T]
    fibres = np.linalg.norm(around, axis=0) > FIBRE_FA
    return {
        "RepeatFAError": _root_mean_square(np.sqrt(squared_fa[:, fibres].clip(0))),
        "RepeatMDError": _root_mean_square(md),
    }


def against_repeat(
    residual: Residual,
    repeat: np.ndarray,
    scheme: Scheme | None,
    job: Job,
    mask: np.ndarray | None = None,
) -> tuple[dict[str, float | None], str | None]:
    """The gain over the weighted volumes and the errors of FA and MD; and any doubt of them.

    ``repeat`` is (X, Y, Z, V). It has the noise floor, so a result's is put back if it was removed.
    """
    if grid := residual.comparison.noise.acquired_grid:
        residual, repeat = residual.as_acquired(), grid.take(repeat)
    comparison, volumes, region = residual.comparison, residual.volumes, residual.region
    if mask is None:
        steady = region & steady_tissue(comparison.original, repeat, volumes)
        region = steady if steady.sum() >= FEWEST_VOXELS else region
    fitted = scheme if fits_tensors(scheme) else None

    def measure(piece: Piece) -> tuple[list[float], list[np.ndarray]]:
        measured, expected, spread, sigma = comparison.at(piece)
        samples = measured * sigma, expected * sigma, finite(repeat[piece])
        known = ((measured != 0) & (samples[2] != 0))[:, volumes]
        errors = Errors.of(*(values[:, volumes][known] for values in samples))
        noise = np.sum((spread * sigma)[:, volumes][known] ** 2)
        return [*errors, noise], [_tensor_measures(rows, fitted) for rows in samples if fitted]

    sums, measures = zip(*job.map(measure, chunks(region, repeat.shape[-1])), strict=True)
    raw, left, noise = np.sum(sums, axis=0)
    if raw <= np.finfo(np.float32).eps * noise:
        raise InputError(
            "the repeat is empty, or a copy of the original. Give a second scan of the same head."
        )
    if (gain := Errors(raw, left).gain) is None:
        return {"RepeatGain": None}, _TOO_CLOSE
    of_maps = _map_errors(np.concatenate(measures, axis=1), region) if fitted else {}
    warning = _DIFFERS.format(np.sqrt(raw / noise)) if raw > _MOST_DIFFERENCE * noise else None
    return {"RepeatGain": gain, **of_maps}, warning
