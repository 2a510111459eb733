"""lop-DWI: the MSE and the fibre counts of Sepehrband et al. 2015 over SNR."""

import itertools
import tempfile
from pathlib import Path

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.scheme import Scheme
from dmrinoise.evaluation.phantoms import make_phantom
from dmrinoise.evaluation.truth import Truth

from ..pages import table
from .common import Case, claims, dmrinoise, tally

B_VALUES, SNRS = (1000, 3000), (5, 10, 20, 30, 40, 50, 100, 150)


def spiral_scheme(b):
    with tempfile.TemporaryDirectory() as folder:
        dmrinoise("spiral", 82, Path(folder) / "s")
        bvals, bvecs = (np.loadtxt(Path(folder) / f"s.{kind}") for kind in ("bval", "bvec"))
    return Scheme.from_table(np.where(bvals > 50, b, 0), bvecs)


def _scores():
    """By b-value and SNR: the scores without a filter, with the paper's cut-off and with ours."""
    for b in B_VALUES:
        scheme = spiral_scheme(b)
        phantom = make_phantom("bundles", scheme, (40, 40, 4))
        truth = Truth(phantom.signal, scheme, Job(), peaks=phantom.peaks)
        white_b0 = phantom.signal[phantom.white > 0.999][:, scheme.is_b0].mean()
        for snr in SNRS:
            case = Case(phantom, scheme, white_b0 / snr)
            results = [case.noisy, case.ours("lopdwi", "--cutoff", 11), case.ours("lopdwi")]
            yield (b, snr), [truth.score(result) for result in results]


def over_snr():
    scores = dict(_scores())

    def gain(b, snr, measure, model="QBall"):
        raw, paper, _ = scores[b, snr]
        return paper[model][measure] - raw[model][measure]

    def cell(three, *keys, style=".1f"):
        values = [s[keys[0]][keys[1]] if keys[1:] else s[keys[0]] for s in three]
        return " / ".join(format(value, style) for value in values)

    low = [(b, snr) for b, snr in itertools.product(B_VALUES, SNRS) if snr <= 50]
    ratios = [scores[b, 30][1]["MSE"] / scores[b, 50][0]["MSE"] for b in B_VALUES]
    angle = min(gain(b, 20, "AngularError") for b in B_VALUES)
    success = min(gain(3000, snr, "SuccessRate") for snr in (20, 30))
    spurious = gain(3000, 40, "OverCountRate", "CSD")
    yield claims(
        (
            "The MSE falls at every SNR, up to 150",
            *tally([paper["MSE"] < raw["MSE"] for raw, paper, _ in scores.values()], "cases"),
        ),
        (
            "Filtered at SNR 30 is as good as raw at SNR 50",
            "{:.2f} and {:.2f} times its MSE at the two b-values".format(*ratios),
            max(ratios) < 1.1,
        ),
        (
            "Q-ball's angular error falls up to SNR 50",
            *tally([gain(*key, "AngularError") < 0 for key in low], "cases"),
        ),
        ("At SNR 20 it falls by almost 10°", f"{angle:+.1f}° at best", angle < -8),
        (
            "At b = 3000 and SNR 20 to 30, success rises by almost 35%",
            f"{success:+.1f} points",
            success > 30,
        ),
        ("CSD finds fewer spurious fibres at SNR 40", f"{spurious:+.1f} points", spurious < 0),
    )
    measures = ("AngularError", "SuccessRate", "OverCountRate", "UnderCountRate")
    yield "Each cell is unfiltered / `--cutoff 11` / `--cutoff auto`. The fibres are Q-ball's."
    yield table(
        ["b", "SNR", "MSE", "Angular error (°)", "Success (%)", "Over (%)", "Under (%)"],
        [
            [*key, cell(three, "MSE", style=".0f"), *(cell(three, "QBall", m) for m in measures)]
            for key, three in scores.items()
        ],
    )
