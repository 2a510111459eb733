"""lop-DWI: the experiments of Sepehrband et al. 2015."""

import itertools
from functools import cache

import numpy as np
from scipy import ndimage

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.evaluation.models import FibreShell, TensorMaps
from dmrinoise.evaluation.odf import harmonics
from dmrinoise.evaluation.peaks import peak_errors
from dmrinoise.methods.lopdwi.spirals import spiral_scheme

from ..pages import table
from . import figures
from .claims import ENOUGH, Finding, always, claims_table, reaches, under_each, untested
from .repeat import repeat_block, whole_repeat
from .scans import WHITE_MATTER, Noisy, read_image, read_scheme

PHANTOM, _SLAB = "truth/isbi-3shell-270", np.s_[:, :, 5:9]
B_VALUES, SNRS = (1000, 3000), (5, *range(10, 101, 10), 125, 150)
DIRECTIONS, PAPERS_CUTOFF = 82, 11
CUTOFFS, _SWEPT = (*range(1, 21), 25, 30, 35, 40), (3000, 30)  # at this b-value and SNR
_ORDER = 8  # Phantomas renders with harmonics up to this order, so they resample it exactly
_PHANTOMAS_UNIT = 2**14  # what it stores a signal of 1 as
_TRUE_PEAK = 0.25  # of a voxel's largest: above the ringing of CSD on the clean series
# The signal that is divided by the SNR to give σ, and the peak threshold.
READINGS = {"A": ("white", 0.5), "B": ("white", 0.1), "C": ("unit", 0.5), "D": ("unit", 0.1)}
_IMPROVED_UP_TO = (50, 70)  # the SNR up to which the paper's angular error falls, by b-value
_PAPERS_ANGLE_FALL, _PAPERS_COUNT_RISE = 10, 35  # in degrees, and in percentage points
_CUTOFF_TOLERANCE = 2  # our rule: a best cut-off this close to the paper's bears it out
# The regions of the paper's SNR, set by rule. Squares of these sides, in voxels, close the head's
# holes, keep the air clear of it, and peel it down to the deep white matter.
_CLOSING, _AIR_MARGIN, _PEELING = (np.ones((side, side, 1)) for side in (5, 9, 15))
_CALLOSAL_FA = 0.7
RAW, FILTERED = "Raw", "lop-DWI"


@cache
def _source():
    """The clean slab, its table, and its white matter."""
    white = read_image(PHANTOM, "labels")[_SLAB] == WHITE_MATTER
    return read_image(PHANTOM)[_SLAB], read_scheme(PHANTOM), white


@cache
def _clean(b, even):
    """The phantom on a spiral, and that spiral."""
    series, source, _ = _source()
    scheme, shell = spiral_scheme(DIRECTIONS, b, 3, even=even), source.bvals == b
    resample = harmonics(scheme.bvecs, _ORDER) @ np.linalg.pinv(
        harmonics(source.bvecs[shell], _ORDER)
    )
    clean = np.where(scheme.is_b0, series[..., :1], series[..., shell] @ resample.T)
    return clean.clip(0).astype(np.float32), scheme


def _peaks(series, scheme, threshold, model):
    shell, white, response = FibreShell.choose(scheme, threshold), _source()[2], None
    if model == "CSD":
        response = shell.response(series, TensorMaps.fitted(series, scheme, Job()), white)
    return shell.peaks(series, white, response, Job())


@cache
def _true_peaks():
    return _peaks(*_clean(B_VALUES[-1], True), _TRUE_PEAK, "CSD")


def _lopdwi(noisy, cutoff):
    """With no coils, since the paper leaves the noise floor in."""
    return noisy.denoised(dmrinoise.lopdwi, cutoff=cutoff, coils=0)


@cache
def _scores(level, b, snr, even=True, cutoffs=(PAPERS_CUTOFF,), model="Q-ball"):
    """By peak threshold: the scores without a filter, and then with each cut-off."""
    (clean, scheme), white = _clean(b, even), _source()[2]
    signal = np.median(clean[white][:, scheme.is_b0]) if level == "white" else _PHANTOMAS_UNIT
    noisy, inside = Noisy.simulated(clean, scheme, signal / snr), clean.any(-1)
    scores = {threshold: [] for _, threshold in READINGS.values()}
    for series in (noisy.data, *(_lopdwi(noisy, cutoff) for cutoff in cutoffs)):
        mse = np.mean((series - clean)[inside][:, scheme.is_weighted] ** 2, dtype=float)
        for threshold, rows in scores.items():
            errors = peak_errors(_peaks(series, scheme, threshold, model), _true_peaks())
            right = 100 - errors["OverCountRate"] - errors["UnderCountRate"]
            rows.append(errors | {"MSE": mse, "RightCount": right})
    return scores


class _Reading:
    def __init__(self, level, threshold):
        self.level, self.threshold = level, threshold

    def measure(self, key, b, snr, **options):
        """An array: without a filter, and then with it."""
        rows = _scores(self.level, b, snr, **options)[self.threshold]
        return np.array([row[key] for row in rows])

    def fall(self, key, b, snr, **options):
        return np.subtract(*self.measure(key, b, snr, **options))

    def as_good_as_higher_snr(self):
        ratios = [self.measure("MSE", b, 30)[1] / self.measure("MSE", b, 50)[0] for b in B_VALUES]
        return Finding("{:.2f} and {:.2f} times".format(*ratios), max(ratios) * ENOUGH <= 1)

    def angles_improve(self):
        cases = [
            (b, snr)
            for b, top in zip(B_VALUES, _IMPROVED_UP_TO, strict=True)
            for snr in SNRS
            if snr <= top
        ]
        return always([self.fall("AngularError", *case) > 0 for case in cases])

    def fewer_spurious_by_csd(self):
        raw, filtered = self.measure("OverCountRate", 3000, 40, model="CSD")
        return Finding(f"{raw:.1f}% become {filtered:.1f}%", filtered < raw)

    def even_beats_uneven(self):
        even, uneven = (
            np.mean([self.measure("AngularError", 3000, snr, **table)[1] for snr in SNRS])
            for table in ({}, {"even": False})
        )
        return Finding(f"{even:.1f}° against {uneven:.1f}°", even < uneven)

    def sweep(self):
        return self.measure("SuccessRate", *_SWEPT, cutoffs=CUTOFFS)[1:]

    def best_cutoff(self):
        success = self.sweep()
        best, papers = CUTOFFS[success.argmax()], success[CUTOFFS.index(PAPERS_CUTOFF)]
        figure = f"{best}, with {success.max():.0f}% success against {papers:.0f}%"
        return Finding(figure, abs(best - PAPERS_CUTOFF) <= _CUTOFF_TOLERANCE)


def _draw(readings):
    measures = {"MSE": "MSE", "AngularError": "Angular error (°)", "RightCount": "Right count (%)"}
    figure, axes = figures.panels(2, len(measures), (3, 2.4))
    for row, name in zip(axes, "AD", strict=True):
        for axis, (key, label) in zip(row, measures.items(), strict=True):
            for b, colour in zip(B_VALUES, ("tab:blue", "tab:red"), strict=True):
                raw, filtered = np.transpose([readings[name].measure(key, b, s) for s in SNRS])
                axis.plot(SNRS, raw, ":", color=colour, label=f"{RAW}, b = {b}")
                axis.plot(SNRS, filtered, color=colour, label=f"{FILTERED}, b = {b}")
            figures.curves(axis, SNRS, {}, title=f"Reading {name}", xlabel="SNR", ylabel=label)
        row[0].set_yscale("log")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figures.save(figure, "sepehrband2015-snr")

    figure, ((left, right),) = figures.panels(1, 2, (4.2, 2.7))
    sweeps = {name: reading.sweep() for name, reading in readings.items()}
    figures.curves(left, CUTOFFS, sweeps, xlabel="Cut-off", ylabel="Success (%)")
    left.axvline(PAPERS_CUTOFF, color="black", linewidth=1)
    spirals = {
        f"{name}, {label}": [readings[name].measure("AngularError", 3000, s, **t)[1] for s in SNRS]
        for name in "AD"
        for label, t in (("even", {}), ("uneven", {"even": False}))
    }
    figures.curves(right, SNRS, spirals, xlabel="SNR", ylabel="Angular error (°)")
    left.legend(fontsize=8)
    right.legend(fontsize=8)
    figures.save(figure, "sepehrband2015-cutoff")


def _real_scan():
    """The paper's SNR, and the gain, with the same share of frequencies kept along a tour."""
    noisy, block = whole_repeat().noisy, repeat_block()
    weighted = noisy.scheme.is_weighted
    cutoff = round(PAPERS_CUTOFF * weighted.sum() / DIRECTIONS)
    maps, b0 = TensorMaps.fitted(noisy.data, noisy.scheme, Job()), noisy.data[..., 0]
    head = ndimage.binary_closing(b0 > b0.mean(), _CLOSING)
    air = ~ndimage.binary_dilation(head, _AIR_MARGIN) & noisy.data.all(-1)
    deep = ndimage.binary_erosion(head, _PEELING)
    callosum = deep & (maps.fa > _CALLOSAL_FA) & (np.abs(maps.axis).argmax(-1) == 0)

    def snr(series):
        return np.mean((series[callosum].mean(0) / series[air].std(0))[weighted])

    filtered = _lopdwi(block.noisy, cutoff)
    block.draw("sepehrband2015-brain", {FILTERED: filtered})
    return [
        [RAW, snr(noisy.data), block.gain(block.noisy.data)],
        [f"Cut-off {cutoff}", snr(_lopdwi(noisy, cutoff)), block.gain(filtered)],
    ]


def _phantom_claims(readings):
    finders = {
        "The MSE falls at every SNR, up to 150": lambda r: always(
            [r.fall("MSE", *case) > 0 for case in itertools.product(B_VALUES, SNRS)]
        ),
        "Filtered at SNR 30, the MSE is that of raw data at SNR 50, for both b-values": (
            _Reading.as_good_as_higher_snr
        ),
        "Q-ball's angular error falls up to SNR 50 (b = 1000) or 70 (b = 3000)": (
            _Reading.angles_improve
        ),
        "At SNR 20 it falls by almost 10°": lambda r: reaches(
            max(r.fall("AngularError", b, 20) for b in B_VALUES), _PAPERS_ANGLE_FALL, "°"
        ),
        "At b = 3000 and SNR 20 and 30, right fibre counts rise by almost 35 points": (
            lambda r: reaches(
                np.mean([-r.fall("RightCount", 3000, s) for s in (20, 30)]),
                _PAPERS_COUNT_RISE,
                " points",
            )
        ),
        "CSD finds spurious fibres in fewer voxels at SNR 40": _Reading.fewer_spurious_by_csd,
        "The even spiral has a smaller angular error than the uneven": _Reading.even_beats_uneven,
        "The best cut-off is 11 (here: 9 to 13)": _Reading.best_cutoff,
    }
    return [under_each(claim, readings, find) for claim, find in finders.items()]


def blocks():
    readings = {name: _Reading(*settings) for name, settings in READINGS.items()}
    _draw(readings)
    yield "sepehrband2015-brain", table(["", "The paper's SNR", "Gain (dB)"], _real_scan())
    verdicts = claims_table(
        *_phantom_claims(readings),
        untested("A real brain's SNR rises by about 25%", "We have no scan made on a spiral"),
        untested("Its fibre counts approach those of eight scans", "We have two scans, not eight"),
    )
    yield "sepehrband2015", verdicts
