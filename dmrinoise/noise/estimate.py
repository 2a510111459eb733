"""Everything about a scan's noise that the user did not supply."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.scan import Scan
from dmrinoise.core.smoothing import weighted_blur
from dmrinoise.errors import InputError
from dmrinoise.noise import doubts, noise_scan, volumes
from dmrinoise.noise.averaged_b0s import scale_of_b0s
from dmrinoise.noise.model import Noise, NoiseOptions, scales_of
from dmrinoise.noise.slice_steps import find_slice_steps, slice_scales
from dmrinoise.noise.survey import Survey

_SMALLEST_SIGMA = 1e-7  # of the signal: float32 resolves no less


def _given_map(sigma: float | np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A map with σ everywhere: other tools leave zeros or NaN outside their mask."""
    values = np.asarray(sigma, np.float32)
    if values.shape not in ((), shape):
        raise InputError(
            f"the σ map has shape {values.shape} and the series {shape}. "
            "Give a map on the series' grid, or one number."
        )
    values = np.array(np.broadcast_to(values, shape), order="C")
    known = np.isfinite(values) & (values > 0)
    if not known.any():
        raise InputError("σ is nowhere a positive number. Give one, or let it be estimated.")
    if not known.all():
        values[~known] = weighted_blur(values, known.astype(float), 1)[~known]
    return values


class _Divider:
    """Divides a scan by scales within its own memory, since a long series has room for no copy.

    On leaving the ``with`` block the values are back, to within their rounding.
    """

    def __init__(self, scan: Scan, job: Job) -> None:
        self._scan, self._job = scan, job
        self._applied: list[np.ndarray] = []

    def _apply(self, operation: np.ufunc, scales: np.ndarray) -> None:
        data = self._scan.data
        self._job.map(lambda x: operation(data[x], scales[x], out=data[x]), range(len(data)))

    def divide(self, scales: np.ndarray) -> Scan:
        """The scan over these scales as well, described anew."""
        self._applied.append(np.broadcast_to(scales.astype(np.float32), self._scan.data.shape))
        self._apply(np.divide, self._applied[-1])
        return replace(self._scan)

    def __enter__(self) -> _Divider:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            for scales in self._applied:
                self._apply(np.multiply, scales)


def _even_out_volumes(
    scan: Scan, options: NoiseOptions, divider: _Divider, job: Job
) -> tuple[Survey, np.ndarray]:
    """A survey of the scan with equal noise in all its volumes, and the scales that made it so."""
    survey, scales = Survey(scan, job), np.ones(scan.data.shape[-1])
    if not survey.air.any():
        scales = volumes.scales_from_tissue(scan)
        if (scales != 1).any():  # a louder run is brighter in the air too, which hides the air
            survey = Survey(divider.divide(scales), job)
    applied = scales
    if survey.air.any():
        scales = volumes.scales_from_air(survey.scan, survey.air, applied)
    else:
        scales = scales * scale_of_b0s(survey.scan, np.ones(len(scales)))
    if options.volume_groups:
        scales = scales_of(options.volume_groups, scan.numbers)
    if (scales != applied).any():
        survey = Survey(divider.divide(scales / applied), job, survey.air)
    survey.main_volumes = scales == 1 if (scales == 1).sum() > 1 else scales > 0
    survey.ignore_raised_air()
    return survey, scales


def describe_noise(scan: Scan, options: NoiseOptions, job: Job) -> Noise:
    """σ by volume, slice and voxel, the coil count and the correlation.

    The scan is not changed, but for rounding.
    """
    if scan.data.shape[-1] < 2:
        raise InputError("there are too few usable volumes: only one. Give a series of several.")
    with _Divider(scan, job) as divider:
        return _describe(scan, options, divider, job)


def _describe(scan: Scan, options: NoiseOptions, divider: _Divider, job: Job) -> Noise:
    survey, by_volume = _even_out_volumes(scan, options, divider, job)
    steps = find_slice_steps(survey.scan, survey.air, job)
    by_slice = slice_scales(steps, scan.valid.shape)
    if steps:
        survey = survey.of_evened(divider.divide(by_slice[..., None]))

    pure = options.noise_scan
    if pure and not noise_scan.fits_series(pure, options.coils, survey, by_slice, job):
        pure = None
    if options.coils is not None:
        coils, source = options.coils, "given"
    elif pure and pure.coils and not survey.has_negatives:
        coils, source = pure.coils, "noise scan"
    else:
        coils, source = survey.count_coils(options)
    if pure:
        sigma, estimator = pure.sigma(options.coils), "noise scan"
    elif options.sigma is None:
        sigma, estimator = survey.map_sigma(coils, options.estimator)
        sigma = sigma * by_slice
    else:
        sigma, estimator = _given_map(options.sigma, scan.valid.shape), "given"
    sigma = np.maximum(sigma, np.float32(_SMALLEST_SIGMA * np.abs(scan.levels).max()))

    median = float(np.median(sigma[scan.brightest(0.5)]))
    noise = Noise(sigma, float(coils), survey.correlation, estimator, source, median, (), steps)
    noise = replace(noise, volume_groups=volumes.describe_groups(scan, by_volume, noise))
    doubts.voice_doubts(survey, noise, sigma / by_slice, job)
    return noise
