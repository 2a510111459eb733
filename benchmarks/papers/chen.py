"""XQ-NLM: the noise grid of Chen et al. 2019 and the spiral of Chen et al. 2016."""

import itertools

import numpy as np

from dmrinoise.evaluation.acquisition import shelled_scheme, varying_gain
from dmrinoise.evaluation.phantoms import make_phantom

from ..pages import table
from .common import Case, claims, tally


def noise_grid():
    scheme = shelled_scheme([1000, 2000, 3000], 90, b0s=3)
    phantom = make_phantom("bundles", scheme, (55, 55, 1))
    gains = {"stationary": 1, "varying": varying_gain(phantom.mask.shape)}
    grid, scores = list(itertools.product(gains, (1, 4, 8), (5, 7.5, 10))), []
    for kind, coils, percent in grid:
        case = Case(phantom, scheme, gains[kind] * percent / 100 * phantom.signal.max(), coils)
        results = [
            case.noisy,
            case.nlm(),
            case.mppca(),
            case.ours("xqnlm", "--variant", "chen2019"),
        ]
        scores.append([case.psnr(result) for result in [*results, case.ours("xqnlm")]])
    noisy, nlm, mppca, paper, _ = np.transpose(scores)
    lead = (paper - np.maximum(nlm, mppca)).max()
    fall = mppca[grid.index(("stationary", 1, 5))] - mppca[grid.index(("stationary", 8, 10))]
    yield claims(
        ("Every method raises the PSNR", *tally(np.min([nlm, mppca, paper], 0) > noisy, "cases")),
        ("XQ-NLM beats non-local means", *tally(paper > nlm, "cases")),
        ("XQ-NLM beats MP-PCA", *tally(paper > mppca, "cases")),
        ("It leads the next best by up to 6.42 dB", f"by up to {lead:.2f} dB", lead > 6.42 - 1),
        ("MP-PCA falls steeply with noise and channels", f"by {fall:.1f} dB", fall > 10),
    )
    yield table(
        ["Noise", "Coils", "Level", "Noisy", "NLM", "MP-PCA", "`chen2019`", "`guided`"],
        [[kind, coils, f"{p}%", *row] for (kind, coils, p), row in zip(grid, scores, strict=True)],
    )


def spiral():
    scheme = shelled_scheme([1000, 2000, 4000, 6000], 81)
    phantom = make_phantom("spiral", scheme, (64, 64, 1))
    levels, scores = (3, 9, 15, 21), []
    for percent in levels:
        case = Case(phantom, scheme, percent / 100 * phantom.signal.max())
        results = [case.noisy, case.nlm(), case.ours("xqnlm", "--variant", "chen2016")]
        scores.append([case.psnr(result) for result in [*results, case.ours("xqnlm")]])
    _, nlm, paper, _ = np.transpose(scores)
    lead = (paper - nlm)[levels.index(15)]
    yield claims(
        ("XQ-NLM beats non-local means", *tally(paper > nlm, "cases")),
        ("It leads by 5.19 dB at 15% noise", f"{lead:+.2f} dB", lead > 5.19 - 1),
    )
    yield table(
        ["Level", "Noisy", "NLM", "`chen2016`", "`guided`"],
        [[f"{percent}%", *row] for percent, row in zip(levels, scores, strict=True)],
    )
