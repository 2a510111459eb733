"""GTV at the three noise levels of Wu and Yan 2021."""

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.fidelity import mean_ssim
from dmrinoise.evaluation.phantoms import make_phantom

from ..pages import table
from .common import Case, claims, tally

LEVELS = (1, 2, 3)  # per cent: σ = 100, 200 and 300 on a phantom that reaches 10,000


def three_levels():
    scheme = shelled_scheme([1000], 30)
    phantom = make_phantom("bundles", scheme, (55, 55, 9))
    psnr, ssim = {}, {}
    for percent in LEVELS:
        case = Case(phantom, scheme, percent / 100 * phantom.signal.max(), coils=0)
        results = {
            "Noisy": case.noisy,
            "NLM": case.nlm(),
            "MP-PCA": case.mppca(),
            "`xqnlm`, `chen2019`": case.ours("xqnlm", "--variant", "chen2019"),
            "`gtv`, `wu2021`": case.ours("gtv", "--variant", "wu2021"),
            "`gtv`, `guided`": case.ours("gtv"),
            "`xqnlm`, `guided`": case.ours("xqnlm"),
        }
        for name, result in results.items():
            similarity = mean_ssim(result, phantom.signal, scheme.shells[0], phantom.mask, Job())
            psnr[name] = np.append(psnr.get(name, []), case.psnr(result))
            ssim[name] = np.append(ssim.get(name, []), similarity)
    gtv, xqnlm = "`gtv`, `wu2021`", "`xqnlm`, `chen2019`"
    yield claims(
        ("GTV has a higher PSNR than non-local means", *tally(psnr[gtv] > psnr["NLM"], "cases")),
        ("GTV has a higher PSNR than MP-PCA", *tally(psnr[gtv] > psnr["MP-PCA"], "cases")),
        ("XQ-NLM has a higher PSNR than MP-PCA", *tally(psnr[xqnlm] > psnr["MP-PCA"], "cases")),
        ("GTV has a smaller error than XQ-NLM", *tally(psnr[gtv] > psnr[xqnlm], "cases")),
        (
            "GTV has a higher SSIM than MP-PCA and XQ-NLM",
            *tally(ssim[gtv] > np.maximum(ssim["MP-PCA"], ssim[xqnlm]), "cases"),
        ),
    )
    yield table(
        ["PSNR / SSIM", *(f"{percent}%" for percent in LEVELS)],
        [[name, *map("{:.1f} / {:.4f}".format, psnr[name], ssim[name])] for name in psnr],
    )
