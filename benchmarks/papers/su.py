"""Non-local means of tensors: the experiments of Su et al. 2014."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.dmri.tensor import fit_tensors, predict_signal
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.models import TensorMaps
from dmrinoise.evaluation.peaks import angle_between
from dmrinoise.evaluation.phantoms import make_phantom

from ..pages import table
from . import baselines, figures
from .claims import TIE, Finding, best_is, claims_table, judged, under_each
from .repeat import repeat_block
from .scans import Noisy, read_image, read_scheme

METRICS = ("Log-Euclidean", "Riemannian", "Euclidean")
CURVED, UNLM, GAUSSIAN = METRICS[:2], "UNLM", "Gaussian"
# Direction and FA errors of Table I. It prints 0.489 for UNLM's FA, a slip for 0.0489.
PUBLISHED = {
    "Noisy": (5.23, 0.0573),
    "Log-Euclidean": (3.98, 0.0487),
    "Riemannian": (4.11, 0.0496),
    "Euclidean": (4.44, 0.0512),
    UNLM: (4.13, 0.0489),
    GAUSSIAN: (4.49, 0.0459),
}
# The noise in percent, and how h is set.
READINGS = {
    "A": (5, "shared"),
    "B": (5, "literal"),
    "C": (5, "own"),
    "D": (10, "shared"),
    "E": (10, "own"),
}
PAPERS_H, _TRIED_H = 30.0, np.geomspace(0.05, 6.4, 29)
PERMUTATIONS, _PERMUTED_VOXELS = 1000, 40  # the paper's count, and enough voxels for a steady mean
_INTERVAL_WIDTH = 2 * 1.96  # of a normal distribution's 95% interval, in standard deviations
_TO_UM2_PER_MS = 1e3  # from mm²/s
_UNLM_SETTINGS = {"search": 5, "patch": 2, "h": 1.2}  # ours, since the paper lists none
_LIKE = 1.1  # our rule: an error up to this many times another is "like" it
_FIBRE_FA = 0.3  # below it, a real voxel's direction is mostly noise
_PHILIPS, _PHILIPS_SLAB = "real/philips-32dir", np.s_[24:104, 16:116, 30:35]


class Errors(NamedTuple):
    direction: float
    fa: float


def _fit(series, scheme):
    return fit_tensors(series, scheme, Job(), weighted=False)[0]


def _filtered(tensors, metric, h):
    return dmrinoise.tensor_nlm(tensors, metric=metric.lower(), h=h, window="5x5", threads=1)


def _errors(tensors, true, region):
    found, true = TensorMaps.of(tensors[region]), TensorMaps.of(true[region])
    return Errors(angle_between(found.axis, true.axis).mean(), np.abs(found.fa - true.fa).mean())


def _choose_h(rule, noisy, true, bands):
    """By metric. The paper tuned h by hand; here it minimises Table I's two errors together."""
    raw = _errors(noisy, true, bands)

    def best(metric):
        return min(
            _TRIED_H,
            key=lambda h: np.divide(_errors(_filtered(noisy, metric, h), true, bands), raw).sum(),
        )

    if rule == "own":
        return {metric: best(metric) for metric in METRICS}
    return dict.fromkeys(METRICS, PAPERS_H if rule == "literal" else best(METRICS[0]))


def _all_methods(noisy, widths):
    tensors = _fit(noisy.data, noisy.scheme)
    slices = [noisy.crop(np.s_[:, :, z : z + 1]) for z in range(tensors.shape[2])]
    unlm = [baselines.nlm(each, unbiased=True, **_UNLM_SETTINGS) for each in slices]
    return {
        "Noisy": tensors,
        **{metric: _filtered(tensors, metric, h) for metric, h in widths.items()},
        UNLM: _fit(np.concatenate(unlm, axis=2), noisy.scheme),
        GAUSSIAN: ndimage.gaussian_filter(tensors, (1, 1, 0, 0), radius=2),
    }


def _uncertainty(found, true, scheme):
    """The mean width of the components' 95% intervals, in µm²/ms, when each voxel's errors in
    the signal are shuffled among the directions, added to the clean signal and fitted again."""
    clean = predict_signal(true, np.ones(len(true)), scheme)
    errors = (predict_signal(found, np.ones(len(true)), scheme) - clean)[:, scheme.is_weighted]
    samples = np.tile(clean, (PERMUTATIONS, 1, 1))
    shuffled = np.random.default_rng(0).permuted(np.tile(errors, (PERMUTATIONS, 1, 1)), axis=-1)
    samples[..., scheme.is_weighted] += shuffled
    return float(_INTERVAL_WIDTH * _TO_UM2_PER_MS * _fit(samples, scheme).std(0).mean())


def _draw(name, results, mask=True):
    maps = {title: TensorMaps.of((tensors * mask)[:, :, 0]) for title, tensors in results.items()}
    fa = {title: each.fa for title, each in maps.items()}
    colour = {title: (np.abs(m.axis) * m.fa[..., None]).clip(0, 1) for title, m in maps.items()}
    grey = {"cmap": "gray", "vmin": 0, "vmax": 1}
    figures.image_rows(name, [("FA", fa, grey), ("Direction", colour, {})], scales=False)


class _Sinusoid:
    """One reading's scores, each by method."""

    def __init__(self, percent, rule):
        scheme = shelled_scheme([1000], 32)
        phantom = make_phantom("sinusoid", scheme)
        noisy = Noisy.simulated(phantom.signal, scheme, percent / 100 * phantom.signal.max())
        self.true, bands = _fit(phantom.signal, scheme), phantom.white > 0
        self.h = _choose_h(rule, _fit(noisy.data, scheme), self.true, bands)
        self.results = _all_methods(noisy, self.h)
        self.direction, self.fa, self.width = {}, {}, {}
        some = np.s_[:: bands.sum() // _PERMUTED_VOXELS]
        for name, tensors in self.results.items():
            self.direction[name], self.fa[name] = _errors(tensors, self.true, bands)
            self.width[name] = _uncertainty(tensors[bands][some], self.true[bands][some], scheme)


def _curved_below(scores, rival, style, slack=1 - TIE):
    worst = max(scores[name] for name in CURVED)
    return Finding(
        f"{worst:{style}} against {scores[rival]:{style}}", worst < slack * scores[rival]
    )


def _cuts_direction_error(reading):
    cut = reading.direction["Noisy"] - max(reading.direction[name] for name in CURVED)
    return Finding(f"by {cut:.2f}°", cut > 1)


def _least_uncertain(reading):
    rival = min(("Euclidean", UNLM), key=reading.width.get)
    return _curved_below(reading.width, rival, ".3f")


def _real_scans(widths):
    """Errors against the repeat's raw tensors. Draws a brain that has the paper's protocol."""
    series, scheme = read_image(_PHILIPS), read_scheme(_PHILIPS)
    slab = Noisy(series[_PHILIPS_SLAB], scheme, None, 1).with_estimated_sigma("mppca")
    middle = slab.crop(np.s_[:, :, 2:3])
    brightness = middle.data.mean(-1, keepdims=True)
    _draw("su2014-brain", _all_methods(middle, widths), brightness > brightness.mean() / 2)

    repeat = repeat_block()
    scheme = repeat.noisy.scheme
    second = _fit(repeat.second, scheme)
    fibres = TensorMaps.of(_fit((repeat.noisy.data + repeat.second) / 2, scheme)).fa > _FIBRE_FA
    results = _all_methods(repeat.noisy, widths)
    return {name: _errors(tensors, second, fibres) for name, tensors in results.items()}


def blocks():
    readings = {name: _Sinusoid(*settings) for name, settings in READINGS.items()}
    first = readings["A"]
    _draw("su2014-phantom", {"Truth": first.true} | first.results)
    rows = [
        [name, "{:.2f} / {:.4f}".format(*published)]
        + [f"{r.direction[name]:.2f} / {r.fa[name]:.4f}" for r in readings.values()]
        for name, published in PUBLISHED.items()
    ]
    widths = [", ".join(f"{h:.2f}" for h in r.h.values()) for r in readings.values()]
    rows.append(["h of the three metrics", f"{PAPERS_H:g}", *widths])
    yield "su2014-phantom", table(["Direction (°) / FA", "The paper", *readings], rows)

    real = _real_scans(first.h)
    rows = [[name, f"{errors.direction:.2f}", f"{errors.fa:.4f}"] for name, errors in real.items()]
    yield "su2014-brain", table(["", "Direction difference (°)", "FA difference"], rows)
    real_directions = {name: errors.direction for name, errors in real.items()}

    verdicts = claims_table(
        under_each(
            "Log-Euclidean and Riemannian weights cut the direction error by more than 1°",
            readings,
            _cuts_direction_error,
        ),
        under_each(
            "Both leave a smaller direction error (°) than Euclidean weights",
            readings,
            lambda reading: _curved_below(reading.direction, "Euclidean", ".2f"),
        ),
        under_each(
            "Both leave a smaller FA error than Euclidean weights",
            readings,
            lambda reading: _curved_below(reading.fa, "Euclidean", ".4f"),
        ),
        under_each(
            "Their direction error (°) is like UNLM's (here: at most 10% more)",
            readings,
            lambda reading: _curved_below(reading.direction, UNLM, ".2f", slack=_LIKE),
        ),
        under_each(
            "The Gaussian filter has the least FA error",
            readings,
            lambda reading: best_is(GAUSSIAN, reading.fa, min, ".4f"),
        ),
        under_each(
            "The two leave narrower 95% intervals (µm²/ms) than Euclidean weights and UNLM",
            readings,
            _least_uncertain,
        ),
        judged(
            "They restore a real brain's directions (here: ° from a repeat, against no filter)",
            _curved_below(real_directions, "Noisy", ".2f"),
        ),
        judged(
            "There too, they do better than Euclidean weights",
            _curved_below(real_directions, "Euclidean", ".2f"),
        ),
    )
    yield "su2014", verdicts
