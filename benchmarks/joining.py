"""What ``batch --join-runs`` gains, as the second run moves or is distorted the other way.

python -m benchmarks.joining

A clean series is dealt into two runs, each with a b0. The gain is that of denoising them as one
series over denoising each alone, against each run's own truth. It exits with 1 if a pair that
``batch`` would join loses.
"""

import sys
import warnings

import numpy as np
from scipy import ndimage

import dmrinoise
from dmrinoise.dmri.likeness import compare
from dmrinoise.workflows.batch.visits import LEAST_DETAIL

from .pages import table
from .scans import middle, read_truth

SNR, SLICES = 20, 5
WITHIN_CHANCE = 0.05  # dB


def resampled(series, coordinates):
    volumes = np.moveaxis(series, -1, 0)
    moved = [ndimage.map_coordinates(volume, coordinates, mode="nearest") for volume in volumes]
    return np.stack(moved, -1).clip(0)


def still(series, run):
    return series


def moved(voxels=0.0, degrees=0.0):
    def change(series, run):
        x, y, z = np.indices(series.shape[:3], float)
        centre = (np.array(series.shape[:2]) - 1) / 2
        place = (x - centre[0] + 1j * (y - centre[1])) * np.exp(1j * np.radians(degrees))
        place += centre @ [1, 1j] + voxels * (0.6 + 0.8j)
        return resampled(series, [place.real, place.imag, z]) if run else series

    return change


def distorted(voxels):
    """Each run by so much at the worst place, one forwards and one backwards, with pile-up."""

    def change(series, run):
        x, y, z = np.indices(series.shape[:3], float)
        u, v = x / series.shape[0], y / series.shape[1]
        field = 0.8 * np.exp(-((u - 0.5) ** 2 + (v - 0.75) ** 2) / 0.04) + 0.2 * np.cos(7 * u)
        shift = (-1) ** run * voxels * field
        density = (1 + np.gradient(shift, axis=1)).clip(0.2)
        return resampled(series, [x, y + shift, z]) * density[..., None]

    return change


CASES = {
    "Still": still,
    **{f"Moved {n:g} voxel{'s' * (n > 1)}": moved(n) for n in (0.5, 0.75, 1, 2, 4)},
    "Turned 8°": moved(degrees=8),
    **{f"Opposite encoding, ±{n} voxels": distorted(n) for n in (2, 4, 8)},
}


def scene(name, by_shell=False):
    """The clean series, its tissue, its tables, its σ, and the volumes of the two runs."""
    truth, labels, (bvals, bvecs) = read_truth(name)
    truth, labels = (middle(each, 72, 72, SLICES) for each in (truth, labels))
    b0, weighted = bvals.argmin(), np.flatnonzero(bvals > 50)
    halves = weighted[::2], weighted[1::2]
    if by_shell:
        halves = (np.flatnonzero(np.abs(bvals - b) < 100)[::2] for b in (1000, 3000))
    sigma = np.median(truth[labels == 2][:, b0]) / SNR
    return truth, labels > 0, (bvals, bvecs), sigma, [np.r_[b0, half] for half in halves]


def trial(truth, tissue, tables, sigma, runs, change):
    """The detail that the b0s share; the gain in dB; the same with only the second run's b0."""
    random = np.random.default_rng(1)
    clean = [change(truth[..., volumes], run) for run, volumes in enumerate(runs)]
    inside = [change(tissue[..., None] * 1.0, run)[..., 0] > 0.5 for run in (0, 1)]
    scans = [np.abs(each + random.normal(0, sigma, (*each.shape, 2)) @ [1, 1j]) for each in clean]

    def denoise(series, volumes):
        return dmrinoise.xqnlm(series, tables[0][volumes], tables[1][:, volumes])

    def error(result, run):
        return np.mean((result - clean[run][..., : result.shape[-1]])[inside[run]] ** 2)

    def gain(before, after, run):
        return float(10 * np.log10(error(before, run) / error(after, run)))

    alone, cut = [denoise(scans[run], runs[run]) for run in (0, 1)], [len(runs[0])]
    series, volumes = np.concatenate(scans, -1), np.concatenate(runs)
    joined = np.split(denoise(series, volumes), cut, -1)
    with_b0 = np.split(denoise(series[..., : cut[0] + 1], volumes[: cut[0] + 1]), cut, -1)
    return (
        compare(scans[0][..., 0], scans[1][..., 0]).detail,
        min(gain(alone[run], joined[run], run) for run in (0, 1)),
        gain(scans[1][..., :1], with_b0[1], 1),
        gain(alone[0], with_b0[0], 0),
    )


def main():
    warnings.simplefilter("ignore")
    scenes = {
        "Brain, 2 × 16 at b=1000": scene("brain-philips"),
        "Brain, 2 × 10 at b=2000": scene("brain-siemens"),
        "Phantom, 45 at b=1000 and 45 at 3000": scene("isbi-3shell-270", by_shell=True),
        "Phantom, 2 × 21 at b=3000": scene("isbi-b3000-42"),  # the limit was not set on this one
    }
    found = {case: [trial(*each, CASES[case]) for each in scenes.values()] for case in CASES}

    def cell(detail, gain, *_):
        return f"{gain:+.2f} ({detail:.0%}{', apart' * (detail < LEAST_DETAIL)})"

    rows = [[case, *(cell(*each) for each in trials)] for case, trials in found.items()]
    print(table(["The second run", *scenes], rows))
    details, gains, of_b0, of_partner = np.concatenate(list(found.values())).T
    print(f"\nA lone b0 gains {of_b0.min():+.2f} to {of_b0.max():+.2f} dB over the raw one,")
    print(f"and its partner {of_partner.min():+.2f} to {of_partner.max():+.2f} dB.")
    return min(gains[details >= LEAST_DETAIL].min(), of_b0.min()) > -WITHIN_CHANCE


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
