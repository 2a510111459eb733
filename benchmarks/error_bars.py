"""Do the replicates scatter as repeated scans do, and what does each cost?

    python -m benchmarks.error_bars [coverage] [share] [cost] [--write]

A clean series is scanned several times with other noise, and each scan is denoised with no
options. The first also gives replicates. docs/measurements/error-bars.md explains the columns.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage, signal, stats

import dmrinoise
from dmrinoise import replicates
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.kurtosis import FASTEST_TISSUE
from dmrinoise.evaluation.models import TensorMaps
from dmrinoise.evaluation.phantoms import make_phantom

from .pages import DOCS, run_experiments, table
from .scans import find

PAGE = DOCS / "measurements" / "error-bars.md"
GRID, SNR = (44, 44, 10), 20
REPLICATES, SCANS = 8, 5
REGION = 3, 3, 2  # voxels
COLUMNS = [
    *(f"{name} {figure}" for name in ("FA", "MD") for figure in ("covered", "ratio", "regions")),
    "Noise left",
]


@dataclass(frozen=True)
class Case:
    """A way to scan the textured phantom.

    blur: the weight of each neighbour within the slices, in a filter on the noise.
    filling: stored voxels for each acquired one, along both axes of the slices.
    """

    directions: int = 30
    b0s: int = 2
    coils: int = 1
    blur: float = 0.0
    filling: int = 1
    has_phase: bool = False
    keep_b0: bool = False
    snr: float = SNR


CASES = {
    "Rician": Case(),
    "SNR 8": Case(snr=8),
    "Eight coils": Case(coils=8),
    "Correlated noise": Case(blur=0.25),
    "Zero-filled twice": Case(filling=2),
    "Phase image": Case(has_phase=True),
    "Six directions": Case(directions=6, b0s=1),
    "`--keep-b0`": Case(keep_b0=True),
}


class Scanner:
    """Scans one case's phantom."""

    def __init__(self, case):
        self.case = case
        self.scheme: Scheme = shelled_scheme([1000], case.directions, case.b0s)
        phantom = make_phantom("textured", self.scheme, GRID)
        self._clean = phantom.signal
        inside = ndimage.binary_erosion(phantom.mask, np.ones((3, 3, 1)))
        inside = inside.repeat(case.filling, 0).repeat(case.filling, 1)
        truth = np.abs(self._filled(self._clean))
        self.tissue = inside & (TensorMaps.fitted(truth, self.scheme, Job()).md < FASTEST_TISSUE)
        self.true_maps = self.maps(truth)
        self._sigma = np.median(truth[self.tissue][:, 0]) / case.snr

    def _filled(self, values):
        for axis in (0, 1):
            values = signal.resample(values, self.case.filling * GRID[axis], axis=axis)
        return values

    def maps(self, series):
        """(2, voxels) FA and MD in the tissue."""
        fit = TensorMaps.fitted(series[self.tissue], self.scheme, Job())
        return np.array([fit.fa, fit.md])

    def regions(self, maps):
        """The same, as means over a block about each voxel."""
        images = np.zeros((2, *self.tissue.shape))
        images[:, self.tissue] = maps
        size = np.multiply(REGION, [self.case.filling, self.case.filling, 1])
        return ndimage.uniform_filter(images, (1, *size))[:, self.tissue]

    def denoised(self, seed, **options):
        case, random = self.case, np.random.default_rng(seed)
        noise = random.normal(0, self._sigma, (case.coils, *self._clean.shape, 2)) @ [1, 1j]
        taps = np.array([case.blur, 1, case.blur]) / np.sqrt(1 + 2 * case.blur**2)
        for axis in (1, 2):
            noise = ndimage.convolve1d(noise, taps, axis, mode="wrap")
        if case.has_phase:  # smooth, and another in each slice of each volume
            x, y = np.indices(GRID[:2])[..., None, None] / GRID[0]
            offset, along_x, along_y = random.normal(0, 3, (3, *self._clean.shape[2:]))
            noise[0] += self._clean * np.exp(1j * (offset + along_x * x + along_y * y))
            options["phase"] = np.angle(noise[0])
        else:
            noise[0] += self._clean
        series = np.linalg.norm([self._filled(channel) for channel in noise], axis=0)
        tables = self.scheme.bvals, self.scheme.bvecs
        return dmrinoise.xqnlm(series, *tables, keep_b0=case.keep_b0, **options)


def size(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis))


def spread(samples):
    return np.std(samples, 0, ddof=1)


def covered(errors, samples):
    """The share of the errors (..., voxels) that lie within the samples' 95% interval."""
    reach = stats.t.ppf(0.975, len(samples) - 1) * spread(samples)
    return np.mean(np.abs(errors) < reach, -1)


@cache
def repeated(case):
    scanner = Scanner(case)
    return scanner, [scanner.denoised(seed) for seed in range(SCANS)]


def figures(case):
    scanner, scans = repeated(case)
    result, made = scanner.denoised(0, replicates=REPLICATES)
    made = list(made)
    told, true = ([scanner.maps(series) for series in each] for each in (made, scans))
    shares = covered(true[0] - scanner.true_maps, told)
    ratios = size(spread(told), -1) / size(spread(true), -1)
    told, true = ([scanner.regions(maps) for maps in each] for each in (told, true))
    of_regions = size(spread(told), -1) / size(spread(true), -1)
    left = np.array(made[: replicates.RUNS_FOR_NOISE_LEFT]) - result
    left = size(left[:, scanner.tissue]) / size(spread(scans)[scanner.tissue])
    return [*np.column_stack([shares, ratios, of_regions]).ravel(), left]


def coverage():
    rows = [[name, *figures(case)] for name, case in CASES.items()]
    yield table(["Scan", *COLUMNS], rows, ".2f")


def share():
    rows = []
    for value in (0.1, 0.25, 0.5, 1):
        with mock.patch.object(replicates, "SHARE", value):
            rows.append([f"{value:g}", *figures(Case())])
    yield table(["Share", *COLUMNS], rows, ".2f")


def run(*arguments):
    """The CPU seconds and the peak megabytes of one command."""
    process = subprocess.Popen([sys.executable, "-m", "dmrinoise", *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"dmrinoise {arguments[0]} failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def cost():
    scan = find("real/philips-32dir") / "dwi.nii.gz"
    with tempfile.TemporaryDirectory() as folder:
        line = "xqnlm", scan, Path(folder, "out.nii.gz"), "--force", "--quiet", "--threads=1"
        run(*line, "--replicates=2")  # fills the cache of kernels
        several = {count: run(*line, f"--replicates={count}") for count in (2, 8)}
        line = "xqnlm", scan, Path(folder, "plain.nii.gz"), *line[3:]
        seconds, megabytes = np.mean([run(*line) for _ in range(3)], 0)
    rows = [
        [count, (cpu - seconds) / count / seconds, peak / megabytes]
        for count, (cpu, peak) in several.items()
    ]
    header = ["Replicates", "CPU time of each, over a plain run's", "Peak memory, over the same"]
    yield table(header, rows, ".2f")


if __name__ == "__main__":
    run_experiments([coverage, share, cost], __doc__, PAGE, needs_dwidenoise=False)
