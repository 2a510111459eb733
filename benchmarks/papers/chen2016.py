"""XQ-NLM against non-local means: the experiments of Chen et al. 2016."""

import numpy as np

import dmrinoise
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom

from ..pages import table
from . import baselines, figures, matching
from .claims import always, best_is, claims_table, judged, reaches, under_each, untested
from .repeat import repeat_block
from .scans import Noisy, psnr

LEVELS = (3, 9, 15, 21)  # percent of the brightest value
PAPERS_LEAD, _AT_LEVEL = 5.19, 15  # over NLM, in dB
XQ, WIDE = "XQ-NLM", "XQ-NLM, wide"
RIVALS = {"A": "Unbiased NLM", "B": "Classic NLM"}  # by reading
_SCORED_STRIDE = 4  # NLM treats each volume alone, so a quarter of them tell as much


def _three_methods(noisy, volumes):
    few = noisy.volumes(volumes)
    return {
        RIVALS["B"]: baselines.nlm(few, unbiased=False),
        RIVALS["A"]: baselines.nlm(few, unbiased=True),
        XQ: noisy.xqnlm("chen2016")[..., volumes],
    }


def _spiral():
    """The PSNRs over the noise levels, by method."""
    scheme = shelled_scheme([1000, 2000, 4000, 6000], 81)
    phantom = make_phantom("spiral", scheme, (128, 128, 1))
    volumes = np.flatnonzero(scheme.is_weighted)[::_SCORED_STRIDE]
    clean, peak, scores = phantom.signal[..., volumes], float(phantom.signal.max()), {}
    for percent in LEVELS:
        noisy = Noisy.simulated(phantom.signal, scheme, percent / 100 * peak)
        noisy = noisy.with_estimated_sigma("piesno")
        results = {"Noisy": noisy.data[..., volumes]} | _three_methods(noisy, volumes)
        for name, series in results.items():
            scores[name] = np.append(scores.get(name, []), psnr(series, clean, phantom.mask, peak))
        if percent == LEVELS[0]:
            planes = {name: series[:, :, 0] for name, series in results.items()}
            figures.images_and_errors("chen2016-phantom", planes, clean[:, :, 0], volume=0)
    return scores


def blocks():
    scores = _spiral()
    rows = [[name, *values] for name, values in scores.items()]
    yield "chen2016-spiral", table(["PSNR (dB)", *(f"{level}% noise" for level in LEVELS)], rows)

    repeat = repeat_block()
    results = _three_methods(repeat.noisy, np.arange(len(repeat.noisy.scheme)))
    results[WIDE] = repeat.noisy.denoised(dmrinoise.xqnlm, variant="chen2016")
    repeat.draw("chen2016-brain", results)
    gains = {name: repeat.gain(series) for name, series in results.items()}
    lost = {name: repeat.structure_removed(series) for name, series in results.items()}
    rows = [[name, gains[name], lost[name]] for name in results]
    yield "chen2016-brain", table(["", "Gain (dB)", "Fine detail removed (%)"], rows)

    leads = {reading: scores[XQ] - scores[rival] for reading, rival in RIVALS.items()}
    turned, across = matching.conference_findings()
    verdicts = claims_table(
        under_each("XQ-NLM has a higher PSNR than NLM", leads, lambda lead: always(lead > 0)),
        under_each(
            f"It leads by {PAPERS_LEAD} dB at {_AT_LEVEL}% noise",
            leads,
            lambda lead: reaches(lead[LEVELS.index(_AT_LEVEL)], PAPERS_LEAD, " dB"),
        ),
        judged("Patches match whatever the fibre's orientation", turned),
        judged("Patches match across b-values", across),
        under_each(
            "It does better than NLM on a real brain (here: gain against a repeat, dB)",
            {"30°": XQ, "wide": WIDE},
            lambda xq: best_is(xq, {n: gains[n] for n in (xq, *RIVALS.values())}, max, ".1f"),
        ),
        untested("A real brain's ODFs have fewer spurious peaks", "We lack its true fibres"),
    )
    yield "chen2016", verdicts
