"""Print every table on accuracy: those of models.py and harm.py, then errors and σ.

DMRINOISE_TEST_DATA=... python -m benchmarks.accuracy [--write] [NAME ...]
"""

from functools import partial

import numpy as np
from scipy import ndimage

import dmrinoise
from dmrinoise.evaluation.acquisition import add_noise, varying_gain
from dmrinoise.noise.chi import signal_from_mean

from . import harm, models
from .pages import run_experiments, table
from .scans import dwidenoise, read, read_slab, read_truth

CASES = [  # the clean series, σ, coils, and whether σ varies
    ("isbi-b1000-30", 200, 0, False),
    ("isbi-b3000-42", 459, 1, False),
    ("isbi-b3000-42", 400, 4, True),
    ("brain-siemens", 14, 1, True),
    ("brain-philips", 20, 1, False),
]
METHODS = {
    "`xqnlm`": dmrinoise.xqnlm,
    "`xqnlm --detail 0`": partial(dmrinoise.xqnlm, detail=0),
    "`lowrank`": dmrinoise.lowrank,
    "`gtv`": dmrinoise.gtv,
    "`lopdwi`": dmrinoise.lopdwi,
    "`chen2019`": partial(dmrinoise.xqnlm, variant="chen2019"),
    "`chen2016`": partial(dmrinoise.xqnlm, variant="chen2016"),
    "`wu2021`": partial(dmrinoise.gtv, variant="wu2021"),
}


def psnr(result, truth, bvals, voxels):
    return 20 * np.log10(
        truth.max() / np.sqrt(np.mean((result - truth)[voxels][:, bvals > 50] ** 2))
    )


def with_truth():
    header, columns = ["Method"], []
    for name, sigma, coils, varying in CASES:
        truth, labels, tables = read_truth(name)
        noisy = add_noise(truth, sigma * (varying_gain(truth.shape) if varying else 1), coils=coils)
        theirs, level = dwidenoise(noisy)
        level = np.fmax(level, 1e-6)[..., None]
        results = [noisy, theirs, level * signal_from_mean(theirs / level, coils)]
        results += [method(noisy, *tables) for method in METHODS.values()]
        scores = [[psnr(r, truth, tables[0], labels >= k) for k in (1, 2)] for r in results]
        columns.append([f"{tissue:.1f} / {white:.1f}" for tissue, white in scores])
        header.append(f"{name}, σ {'≈' if varying else '='} {sigma}, N = {coils}")
    names = ["none", "`dwidenoise`", "`dwidenoise`, floor removed", *METHODS]
    yield table(header, zip(names, *columns, strict=True))


def water():
    series, bvals, bvecs = read_slab("real/phantom-water")
    inside = ndimage.binary_erosion(series[..., bvals == 0].mean(-1) > 300, iterations=3)
    low, middle = (series[inside][:, bvals == b] for b in (100, 700))
    decay = middle.mean() * (middle.mean() / low.mean()) ** (1300 / 600)
    rows = [["the repeats and the decay", np.sqrt(middle.var(1, ddof=1).mean()), decay]]
    noise = dmrinoise.estimate_noise(series)
    ours = dmrinoise.xqnlm(series, bvals, bvecs, sigma=noise), noise.sigma
    for name, (result, sigma) in {"`xqnlm`": ours, "`dwidenoise`": dwidenoise(series)}.items():
        rows.append(
            [name, np.sqrt(np.mean(sigma[inside] ** 2)), result[inside][:, bvals == 2000].mean()]
        )
    yield table(["From", "σ", "Mean at b = 2000"], rows)


def six_repeats():
    """Motion shows where the image has a gradient, and pulsation in fluid; neither is noise."""
    series = read("real/brain-6repeats")[0]
    mean = series.mean(-1)
    brain = ndimage.binary_erosion(mean > 0.5 * np.median(mean[mean > mean.mean()]), iterations=2)
    gradient = ndimage.maximum_filter(ndimage.gaussian_gradient_magnitude(mean, 0.7), 3)
    still = brain & (gradient < np.quantile(gradient[brain], 0.2)) & (mean < np.median(mean[brain]))
    deviation = series - mean[..., None]
    drift = ndimage.gaussian_filter(deviation, (4, 4, 0, 0))
    spreads = np.sqrt((deviation**2).sum(-1) / 5), np.sqrt(((deviation - drift) ** 2).sum(-1) / 5)
    maps = [dmrinoise.estimate_noise(series, method=m).sigma for m in ("mppca", "median")]
    maps = [*spreads, *maps, dwidenoise(series)[1]]
    rows = [
        [name, *(np.sqrt(np.mean(values[voxels] ** 2)) for values in maps)]
        for name, voxels in (("whole brain", brain), ("flat tissue, away from fluid", still))
    ]
    yield table(
        ["Where", "Spread over repeats", "Without drift", "`mppca`", "`median`", "`dwidenoise`"],
        rows,
    )


def phase():
    truth, labels, tables = read_truth("isbi-b3000-42")
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.normal(size=truth.shape), (10, 10, 0, 0))
    field = 1.5 * field / field.std() + rng.uniform(-np.pi, np.pi, truth.shape[2:])
    real, imaginary = rng.normal(0, 688, (2, *truth.shape))
    signal, rows = truth * np.exp(1j * field) + real + 1j * imaginary, []
    for name, angle in (("magnitude", None), ("magnitude and phase", np.angle(signal))):
        result = dmrinoise.xqnlm(np.abs(signal), *tables, phase=angle)
        rows.append([name, *(psnr(result, truth, tables[0], labels >= k) for k in (1, 2))])
    result = dmrinoise.xqnlm((signal * np.exp(-1j * field)).real, *tables, coils=0)
    best = [psnr(result, truth, tables[0], labels >= k) for k in (1, 2)]
    rows.append(["the real part, given the true phase", *best])
    yield table(["`xqnlm` from", "Tissue", "White matter"], rows, ".2f")


if __name__ == "__main__":
    own = with_truth, water, six_repeats, phase
    run_experiments([*models.EXPERIMENTS, *harm.EXPERIMENTS, *own], __doc__)
