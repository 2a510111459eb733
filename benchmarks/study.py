"""Time ``batch``: what --jobs gains, and how it grows with the study.

python -m benchmarks.study [--scans 20] [--most 5000]

The growth is that of batch's own work. So its scans are single volumes, which are opened, skipped
and recorded, and start no process.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from .pages import table

MOST_WITH_TWO_JOBS = 0.6  # of the time of one job on one thread
MOST_GROWTH = 11  # for ten times the scans
LAYOUTS = {
    "BIDS": ("sub-{0}/dwi/sub-{0}_dwi", []),
    "One folder": ("sub-{0}_dwi", ["--glob", "*.nii.gz"]),
}


def make_study(study, scan, count, layout="BIDS"):
    """Copies of the files dwi.* in the folder ``scan``."""
    for number in range(count):
        stem = study / LAYOUTS[layout][0].format(number)
        stem.parent.mkdir(parents=True, exist_ok=True)
        for file in scan.glob("dwi.*"):
            shutil.copy(file, f"{stem}{file.name.removeprefix('dwi')}")
    return study


def seconds(study, *options):
    with tempfile.TemporaryDirectory() as results:
        started = time.monotonic()
        line = ["dmrinoise", "batch", study, results, "--quiet", *options]
        subprocess.run(line, check=True, stderr=subprocess.DEVNULL)
        return time.monotonic() - started


def jobs(folder, count):
    line = ["dmrinoise", "simulate", folder / "scan", "--quiet", "--shape", "32", "32", "12"]
    subprocess.run(line, check=True)
    seconds(make_study(folder / "one", folder / "scan", 1))  # compiles
    study = make_study(folder / "small", folder / "scan", count)
    options = "--jobs 1 --threads 1", "--jobs 1", "--jobs 2"
    times = [seconds(study, *each.split()) for each in options]
    rows = [[f"`{each}`", t, t / times[0]] for each, t in zip(options, times, strict=True)]
    print(table([f"{count} small scans", "Seconds", "Share"], rows, ".2f"), end="\n\n")
    return times[-1] <= MOST_WITH_TWO_JOBS * times[0]


def growth(folder, most):
    (scan := folder / "volume").mkdir()
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4), np.float32), np.eye(4)), scan / "dwi.nii.gz")
    counts, rows = (most // 100, most // 10, most), []
    for layout, (_, options) in LAYOUTS.items():
        studies = [make_study(folder / f"{layout}{n}", scan, n, layout) for n in counts]
        times = np.array([seconds(study, *options) for study in studies])
        rows.append([layout, *times, max(times[1:] / times[:-1])])
    print(table(["Seconds", *(f"{n:,} scans" for n in counts), "Most growth"], rows))
    return all(row[-1] <= MOST_GROWTH for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scans", type=int, default=20, help="for --jobs")
    parser.add_argument("--most", type=int, default=5000, help="for the growth; 100 or more")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        return all([jobs(Path(name), arguments.scans), growth(Path(name), arguments.most)])


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
