"""Fitting the noise model to a scan: the factors first, then the floor and the map together."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.patches import box
from dmrinoise.core.samples import rows_at, sample_rows, sample_voxels
from dmrinoise.core.scan import Scan
from dmrinoise.core.smoothing import weighted_blur
from dmrinoise.errors import InputError
from dmrinoise.noise import checks, factors, floor, readings, sigma
from dmrinoise.noise.background import find_background
from dmrinoise.noise.correlation import measure_correlation, without_anatomy
from dmrinoise.noise.floor import Coils, Reading
from dmrinoise.noise.model import MOST_COILS, Noise, NoiseOptions, SliceStep, VolumeGroup, by_volume

_SMALLEST_SIGMA = 1e-7  # of the signal: float32 resolves no less
_FEWEST_REPEATS = 4  # volumes: two to choose voxels by, and two to read them in
_AS_FAINT = 1.15  # bands within this factor of the faintest are read with it
_FEWEST_FOR_STEPS = 6  # volumes; with fewer, no component is free of anatomy
_MOST_FOR_STEPS = 32  # more only take longer
_SIGNED = 1e-3  # a share of negative samples; less would let a few stray values keep the floor in
_CENTRED = 0.5  # the background's mean over its spread: 0 if real-valued, 1.9 or more in magnitudes
_RINGING = 0.1  # of the finest detail; a quieter background is what resampling made of zeros
_BESIDE = 2.0  # voxels over which the tissue's σ is carried into the background
_CAUTIOUS = 0.8  # a map that was lowered to this share is named so in the sidecar


@contextmanager
def _divided(series: np.ndarray, by: np.ndarray, job: Job) -> Iterator[None]:
    """The series over some factors, within its own memory: a long one has no room for a copy."""
    by, planes = np.broadcast_to(by.astype(np.float32), series.shape), range(len(series))
    job.map(lambda x: np.divide(series[x], by[x], out=series[x]), planes)
    yield
    job.map(lambda x: np.multiply(series[x], by[x], out=series[x]), planes)


def _background(scan: Scan, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The background and its finest detail (samples, V). One that was painted in has none."""
    # A background that is a third as bright as the b0 counts as subject, and leaves no room.
    occupied = scan.subject if scan.subject.sum() < 0.9 * scan.usable.sum() else scan.bright
    found = find_background(scan.data, scan.complete, occupied, levels, scan.job)
    flattest = min((2, 1, 0), key=found.shape.__getitem__)
    square = tuple(min(1 + (axis != flattest), n) for axis, n in enumerate(found.shape))
    rows = readings.finest_detail(scan.data, found, square).fine.reshape(-1, len(levels))
    has_noise = len(rows) > 1 and (np.abs(rows) > 1e-6 * np.abs(levels)).mean(0).min() > 0.2
    return found & has_noise, rows


def _volume_factors(scan: Scan, detail: readings.Detail) -> tuple[np.ndarray, np.ndarray]:
    """(V,) each volume's relative σ, and the background, which shows it best."""
    background, rows = _background(scan, scan.levels)
    if background.any():
        return factors.factors_in_background(rows), background
    found = factors.factors_in_tissue(detail, scan.bands, scan.levels)
    if (found != 1).any():  # a louder run is brighter in the background too, which hides that
        with _divided(scan.data, found, scan.job):
            background, rows = _background(scan, scan.levels / found)
    return factors.factors_in_background(rows * found) if background.any() else found, background


def _slice_steps(scan: Scan, order: np.ndarray) -> tuple[SliceStep, ...]:
    """The steps along the axis that has most."""
    volumes, axes = order[:_MOST_FOR_STEPS], (2, 1, 0) * (len(order) >= _FEWEST_FOR_STEPS)
    found = scan.job.map(lambda a: factors.steps_along(scan.data, scan.bright, volumes, a), axes)
    return max(found, key=lambda steps: sum(abs(np.log(s.ratio)) for s in steps), default=())


def _repeats(scan: Scan, volumes: np.ndarray) -> readings.Repeats | None:
    enough = len(volumes) >= _FEWEST_REPEATS
    return readings.Repeats(scan.data, scan.subject, volumes) if enough else None


def faintest_volumes(scan: Scan, levels: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Of the chosen volumes (V,), those of the faintest band and of any as faint."""
    bands = [band.volumes[among[band.volumes]] for band in scan.bands]
    bands = [band for band in bands if len(band) >= _FEWEST_REPEATS] or [np.flatnonzero(among)]
    means = np.abs([levels[band].mean() for band in bands])
    return np.concatenate([bands[k] for k in np.flatnonzero(means <= _AS_FAINT * means.min())])


@dataclass
class _Fit:
    """σ and the floor of a scan whose factors have been divided out."""

    scan: Scan
    evidence: sigma.Evidence

    def map_for(self, coils: float, *, refined: bool) -> tuple[np.ndarray, float]:
        """The map from patches, and the factor that took its anatomy out."""
        found = sigma.from_patches(self.evidence, coils, refined)
        share = sigma.share_that_is_noise(self.evidence, found, coils)
        if share < 1:  # the more anatomy the map holds, the less its shape is the noise's
            typical = np.median(found[self.scan.subject])
            found = np.float32(share) * typical * (found / typical) ** np.float32(share**0.5)
        return found, share

    def count_coils(self, among: np.ndarray) -> Coils:
        """N from the chosen volumes (V,), as if each were a single magnitude."""
        scan, roots = self.scan, np.sqrt(self.evidence.averages)
        volumes = faintest_volumes(scan, self.evidence.levels / roots, among)
        volumes = volumes[roots[volumes] == roots[volumes].max()]
        faint, single = _repeats(scan, volumes), among & (roots == roots[among].min())
        voxels = sample_voxels(self.evidence.background & (single.sum() > 1), len(roots))

        def read(coils: float) -> tuple[Reading | None, Reading | None]:
            found, tissue, background = self.map_for(coils, refined=False)[0], None, None
            if faint:
                rows = faint.faintest(found, floor.FAINTEST_SHARE)
                darkest = faint.darkest(found, floor.DARKEST_SHARE)
                for each in (rows, darkest):
                    each -= each.mean(1, keepdims=True) * (1 - 1 / roots[volumes[0]])
                tissue = floor.read_tissue(rows, darkest, min(len(roots), len(rows)))
            if len(voxels):
                carried = weighted_blur(found, scan.subject * 1.0, _BESIDE).take(voxels)
                rows = rows_at(scan.data, voxels)[:, single] / carried[:, None]
                background = floor.read_background(rows)
            return tissue, background

        return floor.count_coils(read)

    def averages(self, by_volume: np.ndarray) -> np.ndarray:
        """(V,) from each group's floor: in the background, or else in its faintest tissue."""
        if self.evidence.background.any():
            levels = factors.robust_size(sample_rows(self.scan.data, self.evidence.background))
        else:
            counts = {f: self.count_coils(by_volume == f).count for f in np.unique(by_volume)}
            levels = floor.floor_levels(np.array([counts[f] for f in by_volume]), by_volume)
        return floor.averages_from_levels(levels, by_volume)


def _signs(scan: Scan, evidence: sigma.Evidence) -> checks.Signs:
    negatives = sum(scan.job.map(lambda plane: np.count_nonzero(plane < 0), scan.data))
    rows = sample_rows(scan.data, evidence.background)
    if negatives <= _SIGNED * scan.valid.sum() * len(scan.levels):
        return "raised" if readings.shape_of_noise(rows) > MOST_COILS else "magnitudes"
    if not rows.size or np.median(rows.std(1)) < _RINGING * np.abs(evidence.detail.fine).mean():
        return "negative"
    return "centred" if rows.mean() < _CENTRED * rows.std() else "magnitudes"


def _given_map(given: float | np.ndarray, steps: tuple[SliceStep, ...], scan: Scan) -> np.ndarray:
    """A map with σ everywhere, since other tools leave zeros or NaN outside their mask, and with
    the steps between slices, which a number or a smooth map lacks."""
    values, shape = np.asarray(given, np.float32), scan.valid.shape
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

    def is_lacking(step: SliceStep) -> bool:
        before, after = (values.take(step.first_slice - k, step.axis) for k in (1, 0))
        return np.median(np.log(after / before)) / np.log(step.ratio) < 0.5

    return values * factors.slice_factors(steps if all(map(is_lacking, steps)) else (), shape)


def _groups(scan: Scan, noise: Noise, scales: np.ndarray, means: np.ndarray) -> Noise:
    """The noise with the groups that these factors and averages (V,) make, and their gains."""
    if (scales == 1).all():
        return noise
    groups = [
        VolumeGroup(tuple(scan.numbers[scales == scale].tolist()), scale, None, averages)
        for scale, averages in dict(zip(scales.tolist(), means.tolist(), strict=True)).items()
    ]
    there = np.median(noise.sigma[scan.bright]) * scales
    floors = replace(noise, volume_groups=tuple(groups)).floors(scan.numbers)
    signal = floors.signal(scan.levels / there) * there
    gains = (checks.gain(scan, signal, scales == g.sigma_scale, scales == 1) for g in groups)
    found = (replace(group, gain=gain) for group, gain in zip(groups, gains, strict=True))
    return replace(noise, volume_groups=tuple(found))


def describe_noise(scan: Scan, options: NoiseOptions, job: Job) -> Noise:
    """The scan's noise, as far as the options leave it open. The scan changes by rounding only."""
    if scan.data.shape[-1] < 2:
        raise InputError("there are too few usable volumes: only one. Give a series of several.")
    if (estimator := sigma.ESTIMATORS.get(options.estimator)) is None:
        choices = ", ".join(sigma.ESTIMATORS)
        raise InputError(f"the noise method is {options.estimator!r}. Give one of {choices}.")
    detail = readings.finest_detail(scan.data, scan.subject, box(scan.valid.shape, 4))
    scales, background = _volume_factors(scan, detail)
    if options.volume_groups:
        scales = by_volume(options.volume_groups, scan.numbers, "sigma_scale")
    levels, averages = scan.levels / scales, np.ones(len(scales))
    order = np.argsort(-levels, kind="stable")
    with ExitStack() as evened:
        if (scales != 1).any():
            evened.enter_context(_divided(scan.data, scales, job))
        steps = _slice_steps(scan, order)
        by_slice = factors.slice_factors(steps, scan.valid.shape)
        if steps:
            evened.enter_context(_divided(scan.data, by_slice[..., None], job))
        in_patches = np.broadcast_to(by_slice, scan.valid.shape).take(detail.voxels).mean(1)
        detail = replace(detail, fine=detail.fine / scales / in_patches[:, None, None])
        measured = measure_correlation(scan.data, scan.bright, order, job)
        correlation, anatomy = without_anatomy(measured, len(order))
        shell = _repeats(scan, max((band.volumes for band in scan.bands), key=len))
        known = correlation, anatomy, detail, shell, estimator.rule, job
        fit = _Fit(
            scan,
            sigma.Evidence(
                scan.data, scan.usable, scan.subject, background, levels, averages, *known
            ),
        )
        signs = _signs(scan, fit.evidence)
        has_floor = (
            signs in ("magnitudes", "raised") if options.coils is None else options.coils > 0
        )
        if has_floor and (scales != 1).any():
            averages = fit.averages(scales)
            if options.volume_groups:
                averages = by_volume(options.volume_groups, scan.numbers, "averages")
            if (averages != 1).any():
                fit.evidence = replace(fit.evidence, averages=averages)
        own = fit.count_coils(scales > 0) if has_floor else Coils(0.0, 0.0, 0.0, "signed")
        noise = _with_options(fit, own, estimator, options, steps)
    noise = _groups(scan, noise, scales, averages)
    checks.warn_of(scan, noise, signs, job)
    return noise


def _with_options(
    fit: _Fit,
    own: Coils,
    estimator: sigma.Estimator,
    options: NoiseOptions,
    steps: tuple[SliceStep, ...],
) -> Noise:
    """The scan's own σ and N, or those that were given, which are held against them."""
    scan, job, pure = fit.scan, fit.scan.job, options.noise_scan
    by_slice = factors.slice_factors(steps, scan.valid.shape)
    coils, source = (own.count, own.source) if options.coils is None else (options.coils, "given")
    is_given = options.sigma is not None or pure is not None
    found, share = fit.map_for(own.count if is_given else coils, refined=True)
    found, name = found * by_slice, "cautious" if share < _CAUTIOUS else estimator.name
    if pure and checks.noise_scan_fits(pure, options.coils, found, own, scan, job):
        found, name = pure.sigma(options.coils), "noise scan"
        if options.coils is None and pure.coils and own.count:
            coils, source = pure.coils, "noise scan"
    elif options.sigma is not None:
        given = _given_map(options.sigma, steps, scan)
        checks.warn_of_given_sigma(given, found, share, scan.subject, job)
        found, name = given, "given"
    elif estimator.measure is not sigma.from_patches:
        found, name = estimator.measure(fit.evidence, coils, True) * by_slice, estimator.name
    elif sigma.is_untellable(fit.evidence, share):
        raise InputError(
            f"{len(scan.levels)} volumes are too few to tell its noise from its anatomy, and it "
            "has no background noise. Give the noise level with --sigma, or a longer series."
        )
    found = np.maximum(found, np.float32(_SMALLEST_SIGMA * np.abs(scan.levels).max()))
    median, span = float(np.median(found[scan.subject])), (own.least, own.most)
    return Noise(
        found, float(coils), fit.evidence.correlation, name, source, median, (), steps, span
    )
