"""Peak memory on a long series of the Human Connectome Project's size, over its float32 size.

python -m benchmarks.memory SCAN [--slices 145] [--only xqnlm,lowrank] [--keep FOLDER]

The series is made from a real scan, enlarged to 145×174×145 voxels and 288 volumes on three
shells. The head moves between volumes, so it has more components than the methods make room for.
"""

import argparse
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from dmrinoise import resources
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.io.names import beside

from .pages import table
from .speed import measure

SCHEME = shelled_scheme([1000, 2000, 3000], 90, 18)
SNR, MOTION = 20, 0.3  # of the b0; in voxels
SIGMA_AS_STORED = 30  # so that the brightest fluid fits in int16


def write_long_series(source, path, grid):
    real = nib.load(source).get_fdata(dtype="f4")
    bvals, bvecs = (np.loadtxt(beside(source, ending)) for ending in (".bval", ".bvec"))
    b0, rng = real[..., bvals.argmin()].clip(1), np.random.default_rng(0)
    sigma = np.quantile(b0, 0.8) / SNR
    series = np.empty((*grid, len(SCHEME)), np.int16, order="F")
    for v, (b, direction) in enumerate(zip(SCHEME.bvals, SCHEME.bvecs, strict=True)):
        nearest = np.argmax(np.abs(direction @ bvecs) + (bvals > bvals.min()))
        signal = b0 * (real[..., nearest] / b0).clip(0.01, 1) ** (b / bvals[nearest])
        scale, shift = np.divide(b0.shape, grid), rng.normal(0, MOTION, 3)
        signal = ndimage.affine_transform(signal, scale, shift * scale, grid, order=1)
        noise = sigma * rng.standard_normal((2, *grid), np.float32)
        series[..., v] = np.hypot(signal + noise[0], noise[1]) * (SIGMA_AS_STORED / sigma)
    nib.save(nib.Nifti1Image(series, np.eye(4)), path)
    np.savetxt(beside(path, ".bval"), SCHEME.bvals[None], "%g")
    np.savetxt(beside(path, ".bvec"), SCHEME.bvecs.T, "%.6f")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path, help="a series with its .bval and .bvec")
    parser.add_argument("--slices", type=int, default=145)
    parser.add_argument("--only", default="xqnlm", help="commands, separated by commas")
    parser.add_argument("--keep", type=Path, help="a folder in which the series is kept for reuse")
    arguments = parser.parse_args()
    grid, rows = (145, 174, arguments.slices), []
    size = resources.series_bytes((*grid, len(SCHEME))) / 2**20
    with tempfile.TemporaryDirectory() as folder:
        path = Path(arguments.keep or folder, f"long-{arguments.slices}.nii")
        if not path.exists():
            write_long_series(arguments.scan, path, grid)
        for command in arguments.only.split(","):
            output = Path(folder, "out.nii.gz")
            seconds, peak = measure("dmrinoise", *command.split(), path, output, "--force", "-q")
            rows.append([command, seconds, peak, f"{peak / size:.2f}"])
    print(table(["Command", "Seconds", "Peak MB", f"Over the series' {size:.0f} MB"], rows))


if __name__ == "__main__":
    main()
