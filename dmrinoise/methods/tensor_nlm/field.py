"""Tensors and their uncertainty, from a series or from a tensor image, and back to a series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri import tensor
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.methods.tensor_nlm import kernels
from dmrinoise.noise.model import Noise
from dmrinoise.prepare.workspace import Measured

LEAST_DIFFUSIVITY = 1e-3  # µm²/ms; a tensor this small only stands in for a missing one
_LARGEST = np.float32(1e30)  # anything above is a marker for "no value", as Inf is
# In σ: the logarithm of a fainter sample would be an outlier. From 0.1 to 1 it hardly matters.
_FAINTEST = np.float32(0.5)
# In a flat region the variance is about 3 times the level that ``kernels.roughness`` finds.
# In tissue, anatomy adds to that level, so a lower factor gives up some smoothing to spare it.
# benchmarks/sweeps.py varies both.
_VARIANCE_PER_ROUGHNESS = 2.0
_UNIT_SAMPLE = 100_000  # tensors from which an image's unit is judged; more only take longer
_UNIT_PERCENTILE = 75  # of their sizes: above a faint background, and below wild fits
_UNIT_DECADES = 3  # units of diffusivity differ by powers of 1000: m²/s, mm²/s, µm²/ms
_LOPSIDED = 10  # a condition number some six times that of uniform directions; it only warns
_STAND_IN = 2 * LEAST_DIFFUSIVITY  # µm²/ms; the factor keeps rounding from hiding a stand-in
_LEAST_DECAY = 1e-12  # keeps S₀ finite where a tensor predicts no signal at all
_FEWEST_SAMPLES = 7  # six components and S₀


def has_value(tensors: np.ndarray) -> np.ndarray:
    """Which tensors (..., 6) are neither all zero nor hold NaN or Inf."""
    size = np.abs(tensors).max(-1)
    return (size > 0) & (size < _LARGEST)


@dataclass(frozen=True, eq=False)
class TensorField:
    """Noisy tensors (X, Y, Z, 6), float32.

    variance: (X, Y, Z), the expected squared Frobenius norm of each tensor's error.
    unit: what 1 µm²/ms is in the tensors' own unit.
    """

    tensors: np.ndarray
    variance: np.ndarray
    unit: float = 1e-3

    @classmethod
    def from_tensors(cls, tensors: np.ndarray, job: Job) -> TensorField:
        """Tensors in any unit, whose noise is judged by how they differ from their neighbours."""
        tensors = np.require(tensors, np.float32, ["C", "W", "A", "E"])
        if tensors.ndim != 4 or tensors.shape[3] != 6:
            raise InputError(f"the tensors have shape {tensors.shape}. Give (X, Y, Z, 6).")
        valid = np.array(job.map(has_value, tensors))
        if not valid.any():
            raise InputError("every tensor is zero or NaN. Give an image that holds tensors.")
        sample = np.flatnonzero(valid)[:: valid.sum() // _UNIT_SAMPLE + 1]
        typical = np.percentile(np.abs(tensors.reshape(-1, 6)[sample]).max(1), _UNIT_PERCENTILE)
        nearest, variance = np.zeros(valid.shape, np.float32), np.zeros(valid.shape, np.float32)
        job.map(lambda x: kernels.log_nearest(tensors, valid, x, nearest), range(len(valid)))
        job.map(lambda x: kernels.roughness(nearest, x, variance), range(len(valid)))
        variance *= _VARIANCE_PER_ROUGHNESS
        steps = round(float(np.log10(typical)) / _UNIT_DECADES)
        return cls(tensors, variance, (10.0**_UNIT_DECADES) ** steps)

    @classmethod
    def from_series(
        cls,
        series: np.ndarray,
        scheme: Scheme,
        noise: Noise,
        job: Job,
        *,
        weighted: bool = True,
        measured: Measured | None = None,
    ) -> TensorField:
        """Least-squares fits to a series (X, Y, Z, V).

        Missing samples are left out, and so is all that was not ``measured``.
        """
        used = _useful_volumes(series, scheme, measured, job)
        scheme, scales = scheme.subset(used), noise.volume_scales(used)
        wanted = measured.voxels if measured else np.ones(series.shape[:3], bool)
        tensor.check_fittable(scheme)
        _warn_if_lopsided(scheme, job)
        samples, sigma = series.reshape(-1, series.shape[-1]), noise.sigma.reshape(-1)
        tensors = np.zeros((len(samples), 6), np.float32)
        variance = np.zeros(len(samples), np.float32)

        def fit(chunk: slice) -> None:
            voxels = chunk.start + np.flatnonzero(samples[chunk].any(1) & wanted.ravel()[chunk])
            snr = _as_rician(samples[voxels].take(used, axis=1), sigma[voxels], noise, used)
            tensors[voxels], s0 = tensor.fit_rows(snr, scheme, weighted=weighted, scales=scales)
            with np.errstate(over="ignore", invalid="ignore"):  # fits to pure noise can be wild
                expected = tensor.predict_signal(tensors[voxels], s0, scheme)
            expected = np.fmin(np.fmax(expected, _FAINTEST), np.fmax.reduce(snr, 1)[:, None])
            expected[np.isnan(snr)] = 0
            variance[voxels] = tensor.fit_variance(expected / scales, scheme, weighted=weighted)

        job.map(fit, tensor.chunks(*samples.shape), "Fitting tensors")
        if not tensors.any():
            raise InputError("no voxel has enough samples for a tensor. Give the whole series.")
        grid = series.shape[:3]
        return cls(tensors.reshape(*grid, 6), np.nan_to_num(variance).reshape(grid))


def _warn_if_lopsided(scheme: Scheme, job: Job) -> None:
    if (condition := tensor.condition_number(scheme)) > _LOPSIDED:
        job.warn(
            f"The directions barely determine a tensor (condition number {condition:.0f}; a "
            "uniform set has 1.6). FA and directions will be mostly noise, even after filtering."
        )


def _is_sample(values: np.ndarray) -> np.ndarray:
    return (np.abs(values) < _LARGEST) & (values != 0)


def _useful_volumes(
    series: np.ndarray, scheme: Scheme, measured: Measured | None, job: Job
) -> np.ndarray:
    """Indices of the volumes that are neither blank, nor without a direction, nor set aside."""
    lit = job.map(lambda plane: _is_sample(plane).reshape(-1, len(scheme)).any(0), series)
    useful = np.any(lit, axis=0) & ~scheme.is_directionless
    return np.flatnonzero(useful & measured.volumes if measured else useful)


def _as_rician(
    rows: np.ndarray, sigma: np.ndarray, noise: Noise, volumes: np.ndarray
) -> np.ndarray:
    """Samples (N, V) in units of σ whose logarithm is nearly unbiased; NaN where missing.

    That of a Rician magnitude already is, above 2σ, so only the power of further channels is
    taken out. A zero counts as missing if the voxel can spare it.
    """
    present = _is_sample(rows)
    count = present.sum(1, keepdims=True)
    present |= (rows == 0) & (count > 0) & (count < _FEWEST_SAMPLES)
    snr = np.where(present, rows, np.float32(np.nan)) / sigma[:, None]
    heights = noise.floors(volumes).heights
    if (heights > 1).any():  # each channel adds 2σ² to the mean square
        further = (2 * heights - 2).clip(0) * noise.volume_scales(volumes) ** 2
        snr = np.sqrt(np.maximum(snr * np.abs(snr) - further, 0))
    return np.maximum(snr, _FAINTEST)


def replace_with_prediction(
    series: np.ndarray,
    scheme: Scheme,
    tensors: np.ndarray,
    noise: Noise,
    job: Job,
    measured: Measured | None = None,
) -> None:
    """Overwrite a series with the signal of the tensors that were filtered from it.

    S₀ is fitted anew, to all volumes, which is less noisy than the b0s alone. Volumes that were not
    fitted, NaN and Inf, and voxels without a positive definite tensor stay as they are.
    """
    volumes = np.isin(np.arange(len(scheme)), _useful_volumes(series, scheme, measured, job))

    def predict(x: int) -> None:
        voxels = tensor.is_positive_definite(tensors[x]) & _is_sample(series[x]).any(-1)
        voxels &= tensors[x].max(-1) > _STAND_IN * TensorField.unit
        rows, sigma = series[x][voxels], noise.sigma[x][voxels]
        useful = np.where(volumes, rows, np.float32(np.nan))
        snr = _as_rician(useful, sigma, noise, np.arange(len(scheme)))
        decay = tensor.predict_signal(tensors[x][voxels], np.ones(1), scheme)
        power = np.sum(decay**2, 1, where=~np.isnan(snr))
        s0 = np.nansum(decay * snr, 1) / power.clip(_LEAST_DECAY)
        replaced = volumes & (np.abs(rows) < _LARGEST)
        series[x][voxels] = np.where(replaced, decay * (s0 * sigma)[:, None], rows)

    job.map(predict, range(len(series)))
