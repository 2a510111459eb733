"""The time that a mask saves, and how far the result inside it is from the unmasked one.

python -m benchmarks.mask SCAN

The mask is a column through the middle of the image, over a tenth of its voxels. "Filtering" is
all that follows the description of the noise, which needs the whole image and takes no less time.
"""

import argparse
import time
from operator import itemgetter
from pathlib import Path

import nibabel as nib
import numpy as np

from dmrinoise import pipeline
from dmrinoise.api.arguments import checked_scheme
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import B0_THRESHOLD
from dmrinoise.io.names import beside
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.xqnlm import XqNlm
from dmrinoise.noise.model import NoiseOptions

from .pages import table

SHARE, THREADS, REPEATS = 0.1, 2, 3


def column(shape):
    mask, half = np.zeros(shape, bool), SHARE**0.5 / 2
    mask[tuple(slice(round(n * (0.5 - half)), round(n * (0.5 + half))) for n in shape[:2])] = True
    return mask


def run(series, scheme, method, mask):
    """The result in units of σ, and the seconds from the first filter's start to the end."""
    result, seen = series.copy(), {}

    def note(stage, done, total):
        seen.setdefault(stage, time.perf_counter())

    with Job(THREADS, note) as job:
        noise = pipeline.denoise(
            result, scheme, method, NoiseOptions(), job, series.copy, mask
        ).noise
    return result / noise.sigma[..., None], time.perf_counter() - seen["Estimating the signal"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path, help="a series with its .bval and .bvec")
    path = parser.parse_args().scan
    series = np.ascontiguousarray(nib.load(path).get_fdata(dtype="f4"))
    bvals, bvecs = (np.loadtxt(beside(path, ending)) for ending in (".bval", ".bvec"))
    scheme, mask = checked_scheme(bvals, bvecs, series, B0_THRESHOLD), column(series.shape[:3])
    rows = []
    for name, method in {"xqnlm": XqNlm(), "lowrank": LowRank()}.items():
        (whole, slow), (part, quick) = (
            min((run(series, scheme, method, m) for _ in range(REPEATS)), key=itemgetter(1))
            for m in (None, mask)
        )
        apart = np.abs(part - whole)[mask]
        rows.append([name, quick / slow, np.sqrt(np.mean(apart**2)), np.quantile(apart, 0.999)])
    header = ["Command", "Share of the filtering time", "RMS distance, σ", "99.9% within, σ"]
    print(table(header, rows, ".2f"))


if __name__ == "__main__":
    main()
