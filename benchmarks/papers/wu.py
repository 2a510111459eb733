"""Graph total variation: the experiments of Wu and Yan 2021."""

import numpy as np

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.evaluation.fidelity import mean_ssim

from ..pages import table
from . import baselines, figures
from .claims import Finding, always, best_is, claims_table, judged, under_each, untested
from .repeat import repeat_block
from .scans import Noisy, psnr, read_image, read_scheme

PHANTOM, _SLAB = "truth/isbi-b1000-30", np.s_[:, :, 10:19]
SIGMAS = (100, 200, 300)
SIGMA_Q = (0.1, 0.3, 0.5, 0.7, 0.9, 1.1, 1.3, 1.5, 2.0)
PAPERS_LAMBDA, PAPERS_SIGMA_Q = 0.1, 1.1
READINGS = {reading: f"GTV, {reading}" for reading in "ABC"}
XQ = "XQ-NLM"


def _gtv(noisy, reading, **options):
    """λ is the paper's in raw intensities (A) or in units of σ (B), or our default (C)."""
    strengths = {"A": PAPERS_LAMBDA / float(np.median(noisy.sigma)), "B": PAPERS_LAMBDA, "C": None}
    return noisy.denoised(dmrinoise.gtv, variant="wu2021", strength=strengths[reading], **options)


def _all_methods(noisy):
    return {
        "ANLM": baselines.adaptive_nlm(noisy, patch_radius=2),
        "MP-PCA": baselines.dipy_mppca(noisy),
        XQ: noisy.xqnlm("chen2019"),
    } | {name: _gtv(noisy, reading) for reading, name in READINGS.items()}


class _Phantom:
    def __init__(self):
        whole, self.scheme = read_image(PHANTOM), read_scheme(PHANTOM)
        self.clean, self.peak = np.ascontiguousarray(whole[_SLAB]), float(whole.max())
        self.mask, self.weighted = self.clean.any(-1), np.flatnonzero(self.scheme.is_weighted)

    def noisy(self, sigma):
        simulated = Noisy.simulated(self.clean, self.scheme, sigma, coils=0)
        return simulated.with_estimated_sigma("mppca")

    def psnr(self, series):
        volumes = self.weighted
        return psnr(series[..., volumes], self.clean[..., volumes], self.mask, self.peak)

    def ssim(self, series):
        return mean_ssim(series, self.clean, self.weighted, self.mask, Job())


def _three_levels(phantom):
    """The PSNRs and the SSIMs over the noise levels, by method."""
    psnrs, ssims = {}, {}
    for sigma in SIGMAS:
        noisy = phantom.noisy(sigma)
        results = {"Noisy": noisy.data} | _all_methods(noisy)
        for name, series in results.items():
            psnrs[name] = np.append(psnrs.get(name, []), phantom.psnr(series))
            ssims[name] = np.append(ssims.get(name, []), phantom.ssim(series))
    shown = np.s_[:, :, phantom.clean.shape[2] // 2, phantom.weighted]
    planes = {name: results[name][shown] for name in results if name != READINGS["A"]}
    figures.images_and_errors("wu2021-phantom", planes, phantom.clean[shown], volume=4)
    return psnrs, ssims


def _draw(psnrs, sweeps):
    figure, ((left, right),) = figures.panels(1, 2, (4.6, 3))
    figures.curves(left, SIGMAS, psnrs, xlabel="σ", ylabel="PSNR (dB)", xticks=SIGMAS)
    changes = {READINGS[name]: sweep - sweep.max() for name, sweep in sweeps.items()}
    figures.curves(right, SIGMA_Q, changes, xlabel="σq", ylabel="PSNR less its best (dB)")
    left.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    right.legend(fontsize=8)
    figures.save(figure, "wu2021-psnr")


def _peaks_at_papers_width(sweep):
    best = SIGMA_Q[sweep.argmax()]
    behind = sweep.max() - sweep[SIGMA_Q.index(PAPERS_SIGMA_Q)]
    neighbouring = abs(sweep.argmax() - SIGMA_Q.index(PAPERS_SIGMA_Q)) <= 1
    return Finding(f"best at {best}, by {behind:.3f} dB", neighbouring)


def blocks():
    phantom = _Phantom()
    psnrs, ssims = _three_levels(phantom)
    rows = [[name, *map("{:.1f} / {:.4f}".format, psnrs[name], ssims[name])] for name in psnrs]
    yield "wu2021-phantom", table(["PSNR (dB) / SSIM", *(f"σ = {s}" for s in SIGMAS)], rows)

    noisy = phantom.noisy(SIGMAS[1])
    sweeps = {
        reading: np.array([phantom.psnr(_gtv(noisy, reading, sigma_q=q)) for q in SIGMA_Q])
        for reading in READINGS
    }
    _draw(psnrs, sweeps)

    repeat = repeat_block()
    results = _all_methods(repeat.noisy)
    repeat.draw("wu2021-brain", results)
    lost = {name: repeat.structure_removed(series) for name, series in results.items()}
    rows = [[name, repeat.gain(series), lost[name]] for name, series in results.items()]
    yield "wu2021-brain", table(["", "Gain (dB)", "Fine detail removed (%)"], rows)

    def beats(rival):
        claim = f"GTV has a higher PSNR than {rival}"
        return under_each(claim, READINGS, lambda gtv: always(psnrs[gtv] > psnrs[rival]))

    most_similar = np.maximum(ssims["MP-PCA"], ssims[XQ])
    gains = {name: repeat.gain(series) for name, series in results.items()}
    verdicts = claims_table(
        *map(beats, ("MP-PCA", "ANLM", XQ)),
        judged("XQ-NLM has a higher PSNR than MP-PCA", always(psnrs[XQ] > psnrs["MP-PCA"])),
        under_each(
            "GTV has a higher SSIM than MP-PCA and XQ-NLM",
            READINGS,
            lambda gtv: always(ssims[gtv] > most_similar),
        ),
        under_each("The best σq is 1.1", sweeps, _peaks_at_papers_width),
        under_each(
            "GTV is best on a real brain (here: gain against a repeat, dB)",
            READINGS,
            lambda gtv: best_is(
                gtv, {name: gains[name] for name in (gtv, "ANLM", "MP-PCA", XQ)}, max, ".1f"
            ),
        ),
        under_each(
            "MP-PCA, XQ-NLM and GTV leave less structure in the residual than ANLM",
            READINGS,
            lambda gtv: always([lost[name] < lost["ANLM"] for name in ("MP-PCA", XQ, gtv)]),
        ),
        untested("A real brain's ODFs have fewer spurious peaks", "We lack its true fibres"),
    )
    yield "wu2021", verdicts
