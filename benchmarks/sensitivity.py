"""Hold ``dmrinoise sensitivity`` against a plainer measure of FA's drift, and time it.

DMRINOISE_TEST_DATA=... python -m benchmarks.sensitivity [--side VOXELS]

The plainer measure shares nothing with the command but the denoiser. It takes σ from the scan's
repeat, adds white Rician noise to the whole scan, marks white matter in the repeat, and fits
tensors without weights.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from dmrinoise.dmri.scheme import B0_THRESHOLD
from dmrinoise.evaluation.repeat import steady_tissue

from .pages import table
from .scans import anisotropy, middle, read, tensor_eigenvalues

REPEATED, WHOLE_BRAIN = "paired/siemens-2repeats", "real/philips-32dir"
MOST_APART = 2.0  # points of per cent


def run(command, series, tables, *arguments):
    """The command's stdout, its seconds, and the image that it wrote as out.nii, if any."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nib.save(nib.Nifti1Image(series.astype(np.float32), np.eye(4)), folder / "dwi.nii")
        for ending, values in zip(("bval", "bvec"), tables, strict=True):
            np.savetxt(folder / f"dwi.{ending}", np.atleast_2d(values))
        line, started = ["dmrinoise", command, "dwi.nii", "--quiet", *arguments], time.monotonic()
        printed = subprocess.run(line, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
        seconds, result = time.monotonic() - started, folder / "out.nii"
        return printed, seconds, nib.load(result).get_fdata() if result.exists() else None


def raw_and_denoised(series, tables):
    return {"Raw": series, "Denoised": run("xqnlm", series, tables, "out.nii")[2]}


def plain_drifts(scan, repeat, tables, states=raw_and_denoised):
    """The per cent by which FA and MD of white matter move as the SNR is halved, by state.

    ``states`` gives the versions of a series to compare, by name.
    """
    white = steady_tissue(repeat, repeat, np.flatnonzero(tables[0] > B0_THRESHOLD))
    smooth = ndimage.gaussian_filter(repeat, 0.7, axes=(0, 1, 2))
    white &= anisotropy(tensor_eigenvalues(smooth, *tables)) > 0.3
    sigma = np.std((scan - repeat)[white]) / np.sqrt(2)
    channels = np.random.default_rng(0).normal(0, np.sqrt(2**2 - 1) * sigma, (2, *scan.shape))
    noisier = np.hypot(scan + channels[0], channels[1]).astype(np.float32)
    before, after = states(scan, tables), states(noisier, tables)

    def medians(series):
        eigenvalues = tensor_eigenvalues(series[white], *tables)
        return np.median([anisotropy(eigenvalues), eigenvalues.mean(-1)], axis=1)

    changes = {state: 100 * (medians(after[state]) / medians(before[state]) - 1) for state in after}
    return {state: {"FA": fa, "MD": md} for state, (fa, md) in changes.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=1000, help="crop the scans, for a quick try")
    block = (parser.parse_args().side,) * 3
    (scan, *tables), repeat = read(REPEATED), read(REPEATED, "repeat")[0]
    scan, repeat = middle(scan, *block), middle(repeat, *block)
    plain = plain_drifts(scan, repeat, tables)
    ours = json.loads(run("sensitivity", scan, tables, "--json")[0])["Change"]
    rows = [
        [f"{name}, {state.lower()}", ours[state]["WhiteMatter"][name], plain[state][name]]
        for state in plain
        for name in plain[state]
    ]
    print(table(["% at half the SNR", "`sensitivity`", "Plain measure"], rows, "+.1f"), end="\n\n")

    brain, *brain_tables = read(WHOLE_BRAIN)
    rows = []
    for name, *series in (
        (REPEATED, scan, tables),
        (WHOLE_BRAIN, middle(brain, *block), brain_tables),
    ):
        one, all_steps = run("xqnlm", *series, "out.nii")[1], run("sensitivity", *series)[1]
        rows.append([name, one, all_steps, all_steps / one])
    print(table(["Seconds", "`xqnlm`", "`sensitivity`", "Ratio"], rows))
    return abs(ours["Denoised"]["WhiteMatter"]["FA"] - plain["Denoised"]["FA"]) > MOST_APART


if __name__ == "__main__":
    sys.exit(int(main()))
