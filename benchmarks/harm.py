"""What denoising gains on real brains and what it keeps of them.

DMRINOISE_TEST_DATA=... python -m benchmarks.harm [--write] [NAME ...]
"""

from functools import cache

import numpy as np

from dmrinoise.dmri.scheme import B0_THRESHOLD
from dmrinoise.evaluation.repeat import Errors, steady_tissue

from . import features
from .pages import run_experiments, table
from .scans import (
    DENOISERS,
    anisotropy,
    brain_mask,
    middle,
    read,
    read_slab,
    read_truth,
    tensor_eigenvalues,
)

REPEATED = "paired/siemens-2repeats"
BRAINS = ("brain-philips", "brain-siemens")
BLOCK = (64, 64)
FEATURES = {
    "Faint lesion": features.lesion,
    "Finest detail": features.fine_detail,
    "Thin tract, along the grid": features.thin_tract,
    "Thin tract, at random angles": features.random_tracts,
    "Anisotropy of one voxel": features.lone_anisotropy,
    "Spot in the b0 alone": features.b0_lesion,
    "Slice drop-out": features.dropout,
}
MAPPED_SCANS = ("philips-32dir", "siemens-b2000", "uih-16dir", "canon-12dir")


def decibels(before, after):
    return float(10 * np.log10(before / after))


def repeat_gain(scans, results, where):
    """In dB, of two scans' results, each of which is held against the other scan."""
    return Errors.of(scans[:, where], results[:, where], scans[::-1][:, where]).gain


def fluid_and_outliers(series, raw, bvals, bvecs):
    """The mean FA where the b0 is brightest, and the share of tensors that no tissue can have."""
    brain = brain_mask(raw, bvals)
    b0 = raw[brain][:, bvals <= B0_THRESHOLD].mean(1)
    eigenvalues = tensor_eigenvalues(series[brain], bvals, bvecs)
    fluid = b0 > np.quantile(b0, 0.97)
    return anisotropy(eigenvalues[fluid]).mean(), np.mean(eigenvalues.min(1) <= 0)


def gains_in_unequal_runs(specimen, denoise):
    """In dB, in the quiet and the loud half of a series whose second half has twice the σ."""
    second = np.arange(len(specimen.bvals)) > len(specimen.bvals) / 2
    loudness = np.where(second, 1.4, 0.7)
    raw, result = specimen.scan(loudness=loudness), specimen.denoised(denoise, loudness=loudness)
    halves = specimen.weighted & ~second, specimen.weighted & second
    return [decibels(specimen.error(raw, half), specimen.error(result, half)) for half in halves]


def specimen_of(name, block=BLOCK):
    truth, labels, tables = read_truth(name)
    return features.Specimen(middle(truth, *block), *tables, middle(labels, *block) > 0)


@cache
def repeat_gains(denoiser):
    first, bvals, bvecs = read(REPEATED)
    scans = np.stack([first, read(REPEATED, "repeat")[0]])
    results = np.stack([DENOISERS[denoiser](scan, bvals, bvecs) for scan in scans])
    weighted = bvals > B0_THRESHOLD
    brain = steady_tissue(*scans, np.flatnonzero(weighted))
    views = {
        "Weighted volumes": lambda pair: pair[..., weighted],
        "Their mean": lambda pair: pair[..., weighted].mean(-1),
        "b0": lambda pair: pair[..., ~weighted],
    }
    return {name: repeat_gain(view(scans), view(results), brain) for name, view in views.items()}


@cache
def percent_kept(denoiser):
    """For each feature, a figure for each brain."""
    denoise, shares = DENOISERS[denoiser], {name: [] for name in FEATURES}
    for specimen in map(specimen_of, BRAINS):
        without = specimen.denoised(denoise)
        for name, feature in FEATURES.items():
            shares[name].append(100 * features.share_kept(specimen, feature, denoise, without))
    return shares


def repeat():
    columns = [repeat_gains(denoiser) for denoiser in DENOISERS]
    rows = [[view, *(column[view] for column in columns)] for view in columns[0]]
    yield table(["Gain in dB", *DENOISERS], rows)


def kept():
    rows = [
        [name, *(" / ".join(f"{p:.0f}" for p in percent_kept(d)[name]) for d in DENOISERS)]
        for name in FEATURES
    ]
    yield table(["% kept", *DENOISERS], rows)


def maps():
    fluid_rows, outlier_rows = [], []
    for name in MAPPED_SCANS:
        raw, *tables = read_slab(f"real/{name}")
        results = [raw, *(denoise(raw, *tables) for denoise in DENOISERS.values())]
        fluid, outliers = np.transpose([fluid_and_outliers(r, raw, *tables) for r in results])
        fluid_rows.append([name, *fluid])
        outlier_rows.append([name, *100 * outliers])
    yield table(["FA of fluid", "Raw", *DENOISERS], fluid_rows, ".2f")
    yield table(["% of tensors not positive", "Raw", *DENOISERS], outlier_rows, ".2f")


def runs():
    specimen = specimen_of(BRAINS[0])
    columns = [gains_in_unequal_runs(specimen, denoise) for denoise in DENOISERS.values()]
    yield table(["Gain in dB", *DENOISERS], zip(("Quiet run", "Loud run"), *columns, strict=True))


EXPERIMENTS = repeat, kept, maps, runs

if __name__ == "__main__":
    run_experiments(EXPERIMENTS, __doc__)
