"""From a raw series to its noise or its denoised form: the steps that every method shares.

What each method does in between is in ``methods/``; the default's steps are in ``methods/default``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Dropout, Scan
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.guard import Comparison, Guard, describe_fault
from dmrinoise.methods.base import Method
from dmrinoise.methods.default.positive import make_positive
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.noise.estimate import describe_noise
from dmrinoise.noise.model import Noise, NoiseOptions
from dmrinoise.noise_grids import on_stored_grid, on_working_grid, options_on_working_grid
from dmrinoise.prepare.dropouts import find_dropouts
from dmrinoise.prepare.masking import around_mask
from dmrinoise.prepare.measurements import Measurements
from dmrinoise.prepare.phase_reversal import turn_upright
from dmrinoise.prepare.workspace import Measured

# In σ. A paper's result is only kept above zero, since later tools take logarithms.
LEAST_PUBLISHED = 0.01
_LEAST_INTERPOLATED = 0.1  # in σ: a sinc rings to zero beside an edge, where no level is so low
# If our own estimates spoil the result: remove no floor, and read σ from the tissue alone.
_SAFE_NOISE = NoiseOptions(coils=0.0, estimator="mppca")


@dataclass(frozen=True)
class Findings:
    """What a run found, beside its result.

    comparisons: the guard's figures.
    verdict: "passed"; "fell back", to a safe noise model; or "warned", of the user's options.
    """

    noise: Noise
    dropouts: tuple[Dropout, ...]
    comparisons: list[Comparison]
    verdict: str = field(default="passed", kw_only=True)


@dataclass(frozen=True, eq=False)
class Filtering:
    """What it takes to filter a scan again.

    scan: the part that was filtered. Its ``data`` are no longer of use.
    noise: on the scan's grid.
    before, after: the values in units of σ. ``before`` holds those outside a mask too.
    """

    measurements: Measurements
    scan: Scan
    noise: Noise
    is_rotated: bool
    before: np.ndarray
    after: np.ndarray


@dataclass(frozen=True)
class Outcome(Findings):
    """The findings, and the method that ran, which is lowrank if the series has no directions.

    filtering: only if it was asked for, since it holds two more copies of the scan.
    """

    method: Method
    filtering: Filtering | None = None


@dataclass(frozen=True)
class Groundwork(Findings):
    """The findings, and the part of the series that a model may be fitted to."""

    measured: Measured


_F = TypeVar("_F", bound=Findings)


def measure_noise(
    series: np.ndarray, scheme: Scheme | None, options: NoiseOptions, job: Job
) -> Noise:
    """The noise of a writable C-ordered float32 series (X, Y, Z, V).

    The series ends up unchanged, except that integers which had wrapped around are mended.
    """
    measurements = Measurements(series, scheme, options.grid, job)
    try:
        return _describe(measurements, options, job)
    finally:
        measurements.restore()


def _describe(measurements: Measurements, options: NoiseOptions, job: Job) -> Noise:
    scan, grid = measurements.scan, measurements.grid
    return on_stored_grid(describe_noise(scan, options_on_working_grid(options, grid), job), grid)


def _denoise_once(
    series: np.ndarray,
    scheme: Scheme | None,
    method: Method,
    options: NoiseOptions,
    job: Job,
    mask: np.ndarray | None,
    repeatable: bool,
) -> Outcome:
    # Go to the acquired grid, and set aside what is not data.
    measurements = Measurements(series, scheme, options.grid, job)
    scan = measurements.scan
    method = _method_for(scan, method, job)

    # Describe the noise, and find the drop-outs.
    as_stored = _describe(measurements, options, job)
    noise, scales = on_working_grid(as_stored), as_stored.volume_scales(scan.numbers)
    scan.dropouts = find_dropouts(scan, job)
    if scan.scheme is not None and noise.volume_groups:
        scan.scheme = scan.scheme.with_runs(scales)

    # Filter, in units of σ.
    before = _copy_in_sigma(scan, noise, job) if repeatable else None
    scan = scan if mask is None else around_mask(scan, measurements.grid.reach_of(mask), job)
    guard = Guard(scan, is_published=method.is_published)
    _rescale(scan, noise, np.divide, job)
    apply_method(scan, noise, method, job, is_rotated=options.is_rotated)
    kept = None
    if before is not None:
        kept = Filtering(measurements, scan, noise, options.is_rotated, before, scan.data.copy())
    _rescale(scan, noise, np.multiply, job)

    # Hold the result against the input, and put back what was set aside.
    comparisons = guard.compare(noise, signed=method.signed)
    least = LEAST_PUBLISHED if method.is_published else _LEAST_INTERPOLATED
    measurements.accept(scan.valid, as_stored.sigma, scales, least * is_positive(noise, method))
    measurements.restore()
    return Outcome(as_stored, measurements.dropouts, comparisons, method, kept)


def is_positive(noise: Noise, method: Method) -> bool:
    """Whether the result is kept above zero, as a magnitude is."""
    return bool(noise.coils) and not method.signed


def apply_method(scan: Scan, noise: Noise, method: Method, job: Job, *, is_rotated: bool) -> None:
    """Turn a scan's values into the result, in place and in units of σ."""
    method.apply(scan, noise, job)
    if is_positive(noise, method) and method.is_published:
        job.map(lambda plane: np.maximum(plane, LEAST_PUBLISHED, out=plane), scan.data)
    elif is_positive(noise, method):
        make_positive(scan, job)
    elif is_rotated and method.is_precise and not method.is_published:
        turn_upright(scan, job)


def denoise(
    series: np.ndarray,
    scheme: Scheme | None,
    method: Method,
    options: NoiseOptions,
    job: Job,
    reload: Callable[[], np.ndarray],
    mask: np.ndarray | None = None,
    *,
    repeatable: bool = False,
) -> Outcome:
    """Denoise a C-ordered float32 series (X, Y, Z, V) in place, or raise ``InputError``.

    ``reload`` gives the series' values anew. It is called only if the guard rejects the result.
    With a ``mask``, the voxels outside it are not to be used until ``put_back``.
    If it is to be ``repeatable``, the outcome has its ``filtering``.
    """
    is_raw = True

    def attempt(options: NoiseOptions) -> Outcome:
        nonlocal is_raw
        if not is_raw:
            series[...] = reload()
        is_raw = False
        return _denoise_once(series, scheme, method, options, job, mask, repeatable)

    return _guarded(attempt, options, method.flags, job)


def prepare_fit(series: np.ndarray, scheme: Scheme, options: NoiseOptions, job: Job) -> Groundwork:
    """``measure_noise`` for a model that is fitted to the series, with the guard on its floor."""
    measurements = Measurements(series, scheme, options.grid, job)
    scan = measurements.scan
    guard, scan.dropouts = Guard(scan), find_dropouts(scan, job)

    def attempt(options: NoiseOptions) -> Groundwork:
        noise = _describe(measurements, options, job)
        comparisons = guard.compare_without_floor(on_working_grid(noise))
        return Groundwork(noise, measurements.dropouts, comparisons, measurements.measured)

    try:
        return _guarded(attempt, options, [], job)
    finally:
        measurements.restore()


def _guarded(
    attempt: Callable[[NoiseOptions], _F], options: NoiseOptions, method_flags: list[str], job: Job
) -> _F:
    """Make an attempt. If the guard finds a fault, blame it on our estimates or on an option."""
    earlier = list(job.warnings)

    def anew(options: NoiseOptions) -> _F:
        job.warnings[:] = earlier  # those of a discarded attempt do not apply to the result
        return attempt(options)

    first = attempt(options)
    if not (fault := describe_fault(first.comparisons)):
        return first
    if not options.flags:
        read_as = f"σ {first.noise.median_sigma:.4g} and {first.noise.coils:g} coils"
        safe = anew(replace(_SAFE_NOISE, grid=options.grid))
        if not describe_fault(safe.comparisons):
            job.warn(
                f"With the noise as it was first read, {read_as}, {fault}. The work was done again "
                "with a safer model, so the noise floor stays. If you know them, give --sigma and "
                "--coils."
            )
            noise = replace(safe.noise, coils_source="guard", coils_range=first.noise.coils_range)
            return replace(safe, noise=noise, verdict="fell back")
        if not method_flags:
            raise InputError(
                f"the result was spoilt, and is not kept: {fault}. The noise was read as "
                f"{read_as}, and a simpler model did no better. Check that this is a raw diffusion "
                "series; or give --sigma and --coils."
            )
        first = anew(options)  # the noise was not to blame, so the user gets what was asked for
    flags = ", ".join(options.flags + method_flags)
    job.warn(f"The result is probably spoilt: {fault}. Try it without {flags}.")
    return replace(first, verdict="warned")


def _method_for(scan: Scan, method: Method, job: Job) -> Method:
    """The method itself, or lowrank if it works on directions and the scan has none."""
    if not method.needs_table:
        return method
    if scan.table.is_weighted.any():
        method.check(scan.table)
        return method
    job.warn("No volume has a diffusion direction, so the series was denoised with lowrank.")
    detail = getattr(method, "detail", None)
    stand_in = LowRank() if detail is None else LowRank(detail)
    job.resolved.update(method="lowrank", detail=stand_in.detail)
    return stand_in


def _rescale(scan: Scan, noise: Noise, operation: np.ufunc, job: Job) -> None:
    scales = noise.volume_scales(scan.numbers) if noise.volume_groups else np.float32(1)

    def plane(x: int) -> None:
        operation(scan.data[x], noise.sigma[x, ..., None] * scales, out=scan.data[x])

    job.map(plane, scan.planes)


def _copy_in_sigma(scan: Scan, noise: Noise, job: Job) -> np.ndarray:
    twin = scan.with_data(scan.data.copy(), job)
    _rescale(twin, noise, np.divide, job)
    return twin.data


def warn_if_no_b0_to_keep(scheme: Scheme, job: Job) -> None:
    """For --keep-b0. Some scanners give their b0s a b-value above the usual threshold."""
    if not scheme.is_b0.any():
        job.warn(
            f"--keep-b0 found no b0 to keep: the lowest b-value is {scheme.bvals.min():g}. If "
            f"those volumes are the b0s, raise --b0-threshold from {scheme.b0_threshold:g}."
        )


def put_back(
    result: np.ndarray, original: np.ndarray, mask: np.ndarray | None, b0s_of: Scheme | None
) -> None:
    """Give the voxels outside a mask, and a scheme's b0 volumes, their original values."""
    if mask is not None:
        np.copyto(result, original, where=~mask[..., None], casting="unsafe")
    if b0s_of is not None:
        np.copyto(result, original, where=b0s_of.is_b0, casting="unsafe")
