"""How far a result's values lie from the truth's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import ndimage

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.regions import Piece, chunks, finite, scored_volumes, shells_of

_WINDOW = 7  # scikit-image's default, so that figures can be compared
_DARK, _FLAT = 0.01**2, 0.03**2  # Wang's C1 and C2, which steady the ratios where they are 0 / 0


def ssim_map(first: np.ndarray, second: np.ndarray, peak: float) -> np.ndarray:
    """The structural similarity of Wang et al. 2004 at each voxel of two volumes.

    The window is a 7-voxel box, flat along any axis that is shorter than that.
    """
    size = [_WINDOW if length >= _WINDOW else 1 for length in first.shape]
    unbiased = math.prod(size) / max(math.prod(size) - 1, 1)
    x, y = first.astype(np.float64) / peak, second.astype(np.float64) / peak
    mean_x, mean_y, products, squares = (
        ndimage.uniform_filter(values, size) for values in (x, y, x * y, x * x + y * y)
    )
    product, square = mean_x * mean_y, mean_x**2 + mean_y**2
    luminance = (2 * product + _DARK) / (square + _DARK)
    covariance, variances = unbiased * (products - product), unbiased * (squares - square)
    return luminance * (2 * covariance + _FLAT) / (variances + _FLAT)


def mean_ssim(
    result: np.ndarray, truth: np.ndarray, volumes: np.ndarray, mask: np.ndarray, job: Job
) -> float:
    """The SSIM within the mask, averaged over some volumes of two series."""
    peak = brightest(truth)

    def one(volume: int) -> float:
        return ssim_map(finite(result[..., volume]), finite(truth[..., volume]), peak)[mask].mean()

    return float(np.mean(job.map(one, volumes, "Comparing structure")))


def brightest(truth: np.ndarray) -> float:
    """The largest finite value of a series."""
    return max(float(finite(plane).max()) for plane in truth)


def rmse_map(result: np.ndarray, truth: np.ndarray, scheme: Scheme | None) -> np.ndarray:
    """(X, Y, Z): the root mean square error of each voxel's diffusion-weighted samples."""
    volumes = scored_volumes(scheme, truth.shape[-1])
    errors = (
        finite(a[..., volumes]) - finite(b[..., volumes])
        for a, b in zip(result, truth, strict=True)
    )
    return np.stack([np.sqrt(np.square(error, dtype=float).mean(-1)) for error in errors])


def signal_errors(
    result: np.ndarray, truth: np.ndarray, scheme: Scheme | None, mask: np.ndarray, job: Job
) -> dict[str, Any]:
    """PSNR, RMSE and MSE over the weighted volumes in the mask, and each shell's bias and RMSE.

    The PSNR is against the maximum of the whole truth; it is None where there is no error.
    """
    count = truth.shape[-1]

    def sums(piece: Piece) -> np.ndarray:
        error = finite(result[piece]).astype(np.float64) - finite(truth[piece])
        return np.stack([error.sum(0), (error**2).sum(0)])

    bias, squared = np.sum(job.map(sums, chunks(mask, count)), axis=0) / mask.sum()
    mse = float(squared[scored_volumes(scheme, count)].mean())
    return {
        "PSNR": float(10 * np.log10(brightest(truth) ** 2 / mse)) if mse else None,
        "RMSE": mse**0.5,
        "MSE": mse,
        "Shells": [
            {
                **shell.heading,
                "Bias": float(bias[shell.volumes].mean()),
                "RMSE": float(np.sqrt(squared[shell.volumes].mean())),
            }
            for shell in shells_of(scheme, count)
        ],
    }
