"""Fitting the noise model to a scan: the factors first, then the floor and the map together."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import box
from dmrinoise.compute.samples import rows_at, sample_rows, sample_voxels
from dmrinoise.compute.smoothing import blur, weighted_blur, weighted_blurrer
from dmrinoise.dmri.magnitudes import STRAY_NEGATIVES
from dmrinoise.dmri.scan import Scan
from dmrinoise.errors import InputError
from dmrinoise.noise import checks, factors, floor, readings, sigma
from dmrinoise.noise.background import find_background, has_contrast, unevenness
from dmrinoise.noise.belief import belief
from dmrinoise.noise.chi import noise_floor
from dmrinoise.noise.correlation import measure_correlation
from dmrinoise.noise.floor import Coils
from dmrinoise.noise.model import MOST_COILS, Noise, NoiseOptions, SliceStep, VolumeGroup, by_volume

_SMALLEST_SIGMA = 1e-7  # of the signal: float32 resolves no less
_FEWEST_REPEATS = 4  # volumes: two to choose voxels by, and two to read them in
_FEWEST_VOXELS = 7  # an image with no more faint ones cannot show its σ
_AS_FAINT = 1.15  # bands within this factor of the faintest are read with it
_FEWEST_FOR_STEPS = 6  # volumes; with fewer, no component is free of anatomy
_MOST_FOR_STEPS = 32  # more only take longer
_CENTRED = 0.5  # the background's mean over its spread: 0 if real-valued, 1.9 or more in magnitudes
_RINGING = 0.1  # of the finest detail; a quieter background is what resampling made of zeros
_OFF_THE_RIM = (
    0.02  # of a voxel's surroundings are subject; nearer, fluid is bright in the b0 alone
)
_WHITE = 0.02, 0.06  # neighbours' correlation: by chance, and after the mildest interpolation
_BESIDE = 1.0  # steps of two voxels, over which the tissue's σ is carried into the background
_CAUTIOUS = 0.8  # a map that was lowered to this share is named so in the sidecar
_UNTELLABLE = 0.5  # below this, the finest detail is no safe bound by itself
Steps = tuple[SliceStep, ...]


@contextmanager
def _divided(series: np.ndarray, by: np.ndarray, job: Job) -> Iterator[None]:
    """The series over some factors, within its own memory: a long one has no room for a copy."""
    planes = range(len(series) if (by != 1).any() else 0)
    by = np.broadcast_to(by.astype(np.float32), series.shape)
    job.map(lambda x: np.divide(series[x], by[x], out=series[x]), planes)
    yield
    job.map(lambda x: np.multiply(series[x], by[x], out=series[x]), planes)


def _factors_in_background(scan: Scan, region: np.ndarray) -> np.ndarray | None:
    """(V,) from squares within the slices; None if the region was painted in, and has no noise."""
    flattest = min((2, 1, 0), key=region.shape.__getitem__)
    square = tuple(min(1 + (axis != flattest), n) for axis, n in enumerate(region.shape))
    rows = readings.finest_detail(scan.data, region, square).fine.reshape(-1, len(scan.levels))
    has_noise = len(rows) > 1 and (np.abs(rows) > 1e-6 * np.abs(scan.levels)).mean(0).min() > 0.2
    return factors.factors_in_background(rows) if has_noise else None


def _volume_factors(scan: Scan, detail: readings.Detail) -> tuple[np.ndarray, np.ndarray]:
    """(V,) each volume's relative σ, and the background, which shows it best."""
    # A background that is a third as bright as the b0 counts as subject, and leaves no room.
    occupied = scan.subject if scan.subject.sum() < 0.9 * scan.usable.sum() else scan.bright
    found = find_background(scan.data, scan.complete, occupied, scan.levels, scan.job)
    if not found.any():
        # A louder volume is brighter in the background too, which then looks like tissue.
        trial = _factors_in_background(
            scan, scan.complete & (blur(occupied * 1.0, 1) < _OFF_THE_RIM)
        )
        if trial is not None and (trial != 1).any() and has_contrast(levels := scan.levels / trial):
            with _divided(scan.data, trial, scan.job):
                found = find_background(scan.data, scan.complete, occupied, levels, scan.job)
    scales = _factors_in_background(scan, found)
    found &= scales is not None
    if scales is None or unevenness(scan.brightness, found)[0] == 1:
        scales = factors.factors_in_tissue(detail, scan.bands, scan.levels, scan.scheme)
    return scales, found


def _slice_steps(scan: Scan, order: np.ndarray) -> Steps:
    """The steps along the axis that has most."""
    volumes, axes = order[:_MOST_FOR_STEPS], (2, 1, 0) * (len(order) >= _FEWEST_FOR_STEPS)
    found = scan.job.map(lambda a: factors.steps_along(scan.data, scan.bright, volumes, a), axes)
    return max(found, key=lambda steps: sum(abs(np.log(s.ratio)) for s in steps), default=())


def _repeats(scan: Scan, volumes: np.ndarray) -> readings.Repeats | None:
    enough = len(volumes) >= _FEWEST_REPEATS
    return readings.Repeats(scan.data, scan.subject, volumes) if enough else None


def _count_coils(evidence: sigma.Evidence, among: np.ndarray) -> Coils:
    """N from the chosen volumes (V,), as if each were a single magnitude."""
    scan, roots = evidence.scan, np.sqrt(evidence.averages)
    bands = [band.volumes[among[band.volumes]] for band in scan.bands]
    bands = [band for band in bands if len(band) >= _FEWEST_REPEATS] or [np.flatnonzero(among)]
    levels = sample_rows(scan.data, scan.bright).mean(0) / roots
    means = np.abs([levels[band].mean() for band in bands])
    volumes = np.concatenate([bands[k] for k in np.flatnonzero(means <= _AS_FAINT * means.min())])
    root, single = roots[volumes].max(), among & (roots == roots[among].min())
    faint = _repeats(scan, volumes[roots[volumes] == root])
    figures = (faint.nearby(faint.own_levels), faint.own_levels) if faint else ()
    voxels = sample_voxels(evidence.background & (single.sum() > 1), len(roots))

    air, place = rows_at(scan.data, voxels)[:, single], np.unravel_index(voxels, scan.subject.shape)
    # Every second voxel will do for so smooth a map, along the axes that are long.
    steps = [1 + (2 * length > max(scan.subject.shape)) for length in scan.subject.shape]
    coarse = tuple(slice(None, None, step) for step in steps)
    carry = weighted_blurrer(scan.subject[coarse] + 1e-12, _BESIDE) if len(voxels) else np.asarray

    def read(coils: float) -> tuple[floor.Reading | None, list[floor.Reading], float]:
        (found, _, excess), tissue, background = (
            sigma.from_patches(evidence, coils, False),
            None,
            [],
        )
        if faint:
            rows = map(faint.lowest, figures, (found, found), floor.FAINTEST_SHARES)
            faintest, darkest = (r - r.mean(1, keepdims=True) * (1 - 1 / root) for r in rows)
            tiny = (_FEWEST_VOXELS / len(faintest)) ** 2
            tissue = floor.read_tissue(faintest, darkest, excess + tiny, evidence.crowding[0])
        if len(voxels):
            carried = carry(found[coarse])[tuple(map(np.floor_divide, place, steps))]
            overall = np.mean(air**2) / 2 / np.median(found[scan.subject]) ** 2
            resampled = float(belief(evidence.correlation[:, 1].max(), *_WHITE))
            known = floor.Air(overall, evidence.air_level[1], evidence.air_trust + 1e-3, resampled)
            background = floor.read_background(air / carried[:, None], known, excess)
        return tissue, background, excess

    return floor.count_coils(read)


def _averages(evidence: sigma.Evidence, scales: np.ndarray) -> np.ndarray:
    """(V,) from each group's floor: in the background, or else in its faintest tissue."""
    if evidence.background.any():
        levels = factors.robust_size(sample_rows(evidence.scan.data, evidence.background))
    else:
        of_group = {s: _count_coils(evidence, scales == s).count for s in np.unique(scales)}
        levels = np.array([noise_floor(of_group[scale]) for scale in scales])
        # A loud group that stays clear of its floor shows too low a one.
        levels = np.maximum(levels, (levels * scales).max() / scales.max())
    return floor.averages_from_levels(levels, scales)


def _signs(scan: Scan, evidence: sigma.Evidence) -> checks.Signs:
    negatives = sum(scan.job.map(lambda plane: np.count_nonzero(plane < 0), scan.data))
    rows = sample_rows(scan.data, evidence.background)
    if negatives <= STRAY_NEGATIVES * scan.valid.sum() * len(scan.levels):
        return "raised" if readings.shape_of_noise(rows) > MOST_COILS else "magnitudes"
    fine = np.abs(evidence.detail.fine)
    if not rows.size or np.median(rows.std(1)) * fine.size < _RINGING * fine.sum():
        return "negative"
    return "centred" if rows.mean() < _CENTRED * rows.std() else "magnitudes"


def _given_map(given: float | np.ndarray, steps: Steps, scan: Scan) -> np.ndarray:
    """A map with σ everywhere, since other tools leave zeros or NaN outside their mask, and with
    the steps between slices, which a number or a smooth map lacks."""
    values, shape = np.asarray(given, np.float32), scan.valid.shape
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
    if (
        name := {"auto": "mppca"}.get(options.estimator, options.estimator)
    ) not in sigma.ESTIMATORS:
        raise InputError(f"the noise method is {name!r}. Give auto, {', '.join(sigma.ESTIMATORS)}.")
    detail = readings.finest_detail(scan.data, scan.subject, box(scan.valid.shape, 4))
    scales, background = _volume_factors(scan, detail)
    averages = by_volume(options.volume_groups, scan.numbers, "averages")
    if options.volume_groups:
        scales = by_volume(options.volume_groups, scan.numbers, "sigma_scale")
    order = np.argsort(-scan.levels / scales, kind="stable")
    with ExitStack() as evened:
        evened.enter_context(_divided(scan.data, scales, job))
        steps = _slice_steps(scan, order)
        by_slice = factors.slice_factors(steps, scan.valid.shape)
        evened.enter_context(_divided(scan.data, by_slice[..., None], job))
        in_patches = np.broadcast_to(by_slice, scan.valid.shape).take(detail.voxels).mean(1)
        detail = replace(detail, fine=detail.fine / scales / in_patches[:, None, None])
        shell = _repeats(scan, max((band.volumes for band in scan.bands), key=len))
        read = *measure_correlation(scan.data, scan.bright, order, job), detail, shell
        evidence = sigma.Evidence(
            scan, order, averages, background, *read, sigma.ESTIMATORS[name][1]
        )
        signs, own = _signs(scan, evidence), Coils(0.0, 0.0, 0.0, "signed")
        if options.coils or (options.coils is None and signs in ("magnitudes", "raised")):
            if (scales != 1).any() and not options.volume_groups:
                evidence = replace(evidence, averages=_averages(evidence, scales))
            own = _count_coils(evidence, scales > 0)
        noise = _with_options(evidence, own, name, options, steps)
    noise = _groups(scan, noise, scales, evidence.averages)
    checks.warn_of(scan, noise, signs, job)
    return noise


def _with_options(
    evidence: sigma.Evidence, own: Coils, name: str, options: NoiseOptions, steps: Steps
) -> Noise:
    """The scan's own σ and N, or those that were given, which are held against them."""
    scan, pure = evidence.scan, options.noise_scan
    coils, source = (own.count, own.source) if options.coils is None else (options.coils, "given")
    is_given = options.sigma is not None or pure is not None
    found, share, _ = sigma.ESTIMATORS[name][0](evidence, own.count if is_given else coils)
    found = found * factors.slice_factors(steps, scan.valid.shape)
    name = "cautious" if share < _CAUTIOUS else name
    is_unsupported = not (evidence.shell or evidence.has_air)
    if pure and checks.noise_scan_fits(pure, options.coils, found, own, scan):
        found, name = pure.sigma(options.coils), "noise scan"
        if options.coils is None and pure.coils and own.count:
            coils, source = pure.coils, "noise scan"
    elif options.sigma is not None:
        given = _given_map(options.sigma, steps, scan)
        checks.warn_of_given_sigma(given, found, share, scan)
        found, name = given, "given"
    elif share < _UNTELLABLE and is_unsupported and has_contrast(scan.levels):
        raise InputError(
            f"{len(scan.levels)} volumes are too few to tell its noise from its anatomy, and it "
            "has no background noise. Give the noise level with --sigma, or a longer series."
        )
    found = np.maximum(found, np.float32(_SMALLEST_SIGMA * np.abs(scan.levels).max()))
    median, span = float(np.median(found[scan.subject])), (own.least, own.most)
    return Noise(found, float(coils), evidence.correlation, name, source, median, (), steps, span)
