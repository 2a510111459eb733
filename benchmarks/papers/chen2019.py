"""XQ-NLM against ANLM, NLSAM and MP-PCA: the experiments of Chen et al. 2019."""

import itertools
from dataclasses import replace

import numpy as np

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.evaluation.acquisition import shelled_scheme, varying_gain
from dmrinoise.evaluation.models import FibreShell

from ..pages import table
from . import baselines, figures, matching, tracts
from .claims import Finding, always, best_is, claims_table, judged, reaches, under_each, untested
from .repeat import repeat_block
from .scans import Noisy, psnr, read_image, read_scheme

PHANTOM = "truth/isbi-3shell-270"
# A case is the kind of noise, the coil count and the level in percent.
KINDS, COILS, LEVELS = ("stationary", "varying"), (1, 4, 8), (5, 7.5, 10)
MILDEST, HARSHEST = ("stationary", 1, 5), ("stationary", 8, 10)
LARGEST_LEAD, PICTURED = ("stationary", 1, 10), ("varying", 4, 5)
_ESTIMATORS = {"stationary": "piesno", "varying": "mppca"}  # section 3.2.2
_SLICE, _SLAB, _BLOCK = np.s_[:, :, 6:7], np.s_[:, :, 4:9], np.s_[15:39, 15:39]
_SCORED_PER_SHELL = 4  # more would steady the PSNR, but NLSAM's time grows with them
_SCORED_AXIS = (1, 2, 3)  # the scored directions lie nearest to it; any oblique axis would do
PAPERS_LEAD = 6.42  # over NLSAM, in dB
_NLSAM_BIAS = "NLSAM's bias (σ)"
XQ, WIDE, FLOORLESS = "XQ-NLM", "XQ-NLM, wide", "MP-PCA without floor"


def _scored_volumes(scheme):
    """A b0, then neighbouring directions of each shell. NLSAM filters five neighbours at a time,
    so it gives these much what it would in the whole series, in a twentieth of the time."""
    distance = -np.abs(scheme.bvecs @ _SCORED_AXIS)
    nearest = [shell[np.argsort(distance[shell])[:_SCORED_PER_SHELL]] for shell in scheme.shells]
    return np.concatenate([np.flatnonzero(scheme.is_b0)[:1], *nearest])


def _four_methods(noisy, volumes=None):
    """The results on ``volumes``. MP-PCA and XQ-NLM draw on the whole series."""
    volumes = np.arange(len(noisy.scheme)) if volumes is None else volumes
    few = noisy.volumes(volumes)
    if noisy.data.shape[2] > 1:
        spatial = {"ANLM": baselines.adaptive_nlm(few, patch_radius=1)}
    else:
        spatial = {"NLM": baselines.nlm(few, unbiased=True)}
    return spatial | {
        "NLSAM": baselines.nlsam(few),
        "MP-PCA": baselines.dwidenoise(noisy)[..., volumes],
        XQ: noisy.xqnlm("chen2019")[..., volumes],
    }


def _noise_grid(cases, slices, crop):
    """PSNR by case and method. σ is estimated before the crop, where there is still air."""
    whole, scheme = read_image(PHANTOM), read_scheme(PHANTOM)
    peak, volumes, scores = float(whole.max()), _scored_volumes(scheme), {}
    clean = whole[slices][crop][..., volumes[1:]]
    for case in cases:
        kind, coils, percent = case
        gain = varying_gain(whole[slices].shape) if kind == "varying" else 1
        noisy = Noisy.simulated(whole[slices], scheme, gain * percent / 100 * peak, coils)
        noisy = noisy.with_estimated_sigma(_ESTIMATORS[kind]).crop(crop)
        results = {"Noisy": noisy.data[..., volumes]} | _four_methods(noisy, volumes)
        if slices == _SLICE and case == PICTURED:
            planes = {name: series[:, :, 0, 1:] for name, series in results.items()}
            figures.images_and_errors("chen2019-phantom", planes, clean[:, :, 0], volume=0)
        gaussian = replace(noisy, data=noisy.denoised(dmrinoise.transform))
        results[FLOORLESS] = baselines.dwidenoise(gaussian)[..., volumes]
        scores[case] = {
            name: psnr(series[..., 1:], clean, clean.any(-1), peak)
            for name, series in results.items()
        }
        bias = (results["NLSAM"][..., 1:] - clean) / noisy.sigma[..., None]
        scores[case][_NLSAM_BIAS] = bias[clean.any(-1)].mean()
    return scores


def _rivals(scores):
    return [scores[name] for name in ("NLM", "ANLM", "NLSAM", "MP-PCA") if name in scores]


def _overtaken(grid):
    mild, harsh = (grid[case]["MP-PCA"] - grid[case]["NLSAM"] for case in (MILDEST, HARSHEST))
    return Finding(f"{mild:+.1f} dB, then {harsh:+.1f} dB", mild > 0 > harsh)


def _phantom_claims(readings):
    yield under_each(
        "XQ-NLM has a higher PSNR than ANLM, NLSAM and MP-PCA at every noise level",
        readings,
        lambda grid: always([case[XQ] > max(_rivals(case)) for case in grid.values()]),
    )
    yield under_each(
        "Every method raises the PSNR",
        readings,
        lambda grid: always([min(c[XQ], *_rivals(c)) > c["Noisy"] for c in grid.values()]),
    )
    yield under_each(
        f"XQ-NLM leads NLSAM by {PAPERS_LEAD} dB at 10% stationary Rician noise",
        readings,
        lambda grid: reaches(
            grid[LARGEST_LEAD][XQ] - grid[LARGEST_LEAD]["NLSAM"], PAPERS_LEAD, " dB"
        ),
    )
    yield under_each(
        "MP-PCA leads NLSAM with one channel at 5%, and trails it with eight at 10%",
        readings,
        _overtaken,
    )


def _draw_grid(grid):
    figure, axes = figures.panels(len(KINDS), len(COILS), (3, 2.3), sharey=True)
    for axis, (kind, coils) in zip(axes.flat, itertools.product(KINDS, COILS), strict=True):
        lines = {name: [grid[kind, coils, p][name] for p in LEVELS] for name in grid[MILDEST]}
        del lines[_NLSAM_BIAS]
        figures.curves(axis, LEVELS, lines, title=f"{kind}, N = {coils}", xticks=LEVELS)
    figure.supxlabel("Noise (%)", fontsize=10)
    figure.supylabel("PSNR (dB)", fontsize=10)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figures.save(figure, "chen2019-psnr")


def _grid_table(grid):
    rows = [[kind, n, f"{level}%", *scores.values()] for (kind, n, level), scores in grid.items()]
    return table(["Noise", "Channels", "Level", *grid[MILDEST]], rows)


def _tractography():
    scheme = shelled_scheme([3000], 42)  # the table of the paper's repeated scans
    clean, fibres = tracts.render(scheme)
    sigma = varying_gain(tracts.SHAPE) * LEVELS[0] / 100 * tracts.BRIGHTEST
    noisy = Noisy.simulated(clean, scheme, sigma).with_estimated_sigma("mppca")
    results = {"Truth": clean, "Noisy": noisy.data} | _four_methods(noisy)
    return tracts.score(results, scheme, fibres)


def _real_scan():
    """By method: the gain, and the mean absolute difference from the second scan's GFA."""
    repeat = repeat_block()
    results = _four_methods(repeat.noisy)
    results[WIDE] = repeat.noisy.denoised(dmrinoise.xqnlm, variant="chen2019")
    repeat.draw("chen2019-brain", results)
    shell, everywhere = FibreShell.choose(repeat.noisy.scheme), repeat.noisy.sigma > 0
    gfa = shell.gfa(repeat.second, everywhere, Job())
    return {
        name: (repeat.gain(series), np.abs(shell.gfa(series, everywhere, Job()) - gfa).mean())
        for name, series in ({"Raw": repeat.noisy.data} | results).items()
    }


def blocks():
    readings = {
        "A": _noise_grid(itertools.product(KINDS, COILS, LEVELS), _SLICE, np.s_[:]),
        "B": _noise_grid((MILDEST, LARGEST_LEAD, HARSHEST, PICTURED), _SLAB, _BLOCK),
    }
    _draw_grid(readings["A"])
    yield "chen2019-slice", _grid_table(readings["A"])
    yield "chen2019-block", _grid_table(readings["B"])

    fibres = _tractography()
    columns = {
        "PFFD": "False peaks, PFFD (%)",
        "AngularError": "Angular error (°)",
        "streamlines": "Streamlines",
        "valid": "Valid (%)",
        "invalid": "Invalid (%)",
        "none": "No connection (%)",
    }
    rows = [[name, *(scores[key] for key in columns)] for name, scores in fibres.items()]
    yield "chen2019-tracts", table(["", *columns.values()], rows)
    del fibres["Truth"]
    false_peaks, valid = ({name: s[key] for name, s in fibres.items()} for key in ("PFFD", "valid"))

    real = _real_scan()
    rows = [[name, f"{gain:.1f}", f"{gfa:.4f}"] for name, (gain, gfa) in real.items()]
    yield "chen2019-brain", table(["", "Gain (dB)", "GFA difference from the second scan"], rows)
    rivals = {name: gain for name, (gain, _) in real.items() if name not in (XQ, WIDE)}

    turned, callosal = matching.journal_findings()
    verdicts = claims_table(
        *_phantom_claims(readings),
        judged("Patches match whatever the fibre's orientation", turned),
        untested(
            "They also do in the corpus callosum",
            f"Our scan's directions are too few and uneven to judge. {callosal.figure}",
        ),
        judged("XQ-NLM leaves the fewest false peaks (%)", best_is(XQ, false_peaks, min, ".2f")),
        judged(
            "XQ-NLM gives the best tracts (here: valid connections on a phantom, %)",
            best_is(XQ, valid, max, ".1f"),
        ),
        under_each(
            "XQ-NLM is best on a real brain (here: gain against a repeat, dB)",
            {"30°": XQ, "wide": WIDE},
            lambda name: best_is(name, rivals | {name: real[name][0]}, max, ".1f"),
        ),
        untested("Its GFA is closest to that of 25 averaged scans", "We have two scans, not 25"),
        untested("Its ODFs and named tracts look best on HCP data", "We have no multi-shell brain"),
    )
    yield "chen2019", verdicts
