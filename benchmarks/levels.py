"""How far `xqnlm`'s result at each level of x86-64 is from that at this processor's highest.

python -m benchmarks.levels SCAN

OpenBLAS chooses its code by the processor too, so it is held to a processor of each level.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from dmrinoise.compute.compiling.levels import X86_64_LEVELS
from dmrinoise.compute.compiling.target import own_target

from .pages import table

BLAS = dict(zip(X86_64_LEVELS, ["Prescott", "Nehalem", "Haswell", "SkylakeX"], strict=True))


def denoise(scan, level, folder):
    result, sigma = folder / "result.nii", folder / "sigma.nii"
    line = [sys.executable, "-m", "dmrinoise", "xqnlm", scan, result, "--sigma-out", sigma, "-fq"]
    variables = {"NUMBA_CPU_NAME": level, "OPENBLAS_CORETYPE": BLAS[level]}
    subprocess.run(line, env=os.environ | variables, check=True)
    return [nib.load(path, mmap=False).get_fdata(dtype=np.float32) for path in (result, sigma)]


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", help="a series with its .bval and .bvec")
    scan, highest = parser.parse_args().scan, own_target().name
    (reference, sigma), rows = denoise(scan, highest, folder), []
    measured = (sigma > 0) & reference.any(axis=3)
    for level in reversed(X86_64_LEVELS[: X86_64_LEVELS.index(highest)]):
        apart = np.abs(denoise(scan, level, folder)[0] - reference)[measured]
        apart /= sigma[measured, None]
        figures = np.sqrt(np.mean(apart**2)), np.quantile(apart, 0.999), apart.max()
        rows.append([f"`{level}`", *map(float, figures)])
    print(table(["Level", "RMS, in σ", "99.9% are within", "Largest"], rows, ".2g"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
