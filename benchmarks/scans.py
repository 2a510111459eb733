"""The public scans, the denoisers that are compared on them, and a tensor fit."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import dmrinoise
from dmrinoise.dmri.scheme import B0_THRESHOLD

SLAB = 12  # slices; whole scans would take several times as long
IN_PLANE = ndimage.generate_binary_structure(2, 2)[..., None]


def find(folder):
    path = Path(os.environ.get("DMRINOISE_TEST_DATA", ""), folder)
    if not path.is_dir():
        sys.exit(f"No {path}. Set DMRINOISE_TEST_DATA to the scans that CONTRIBUTING.md lists.")
    return path


def read(folder, name="dwi"):
    """An image of the folder, and its bvals (V,) and bvecs (3, V)."""
    path = find(folder)
    tables = np.loadtxt(path / "dwi.bval"), np.loadtxt(path / "dwi.bvec")
    return nib.load(path / f"{name}.nii.gz").get_fdata(dtype=np.float32), *tables


def middle(image, *size):
    """The central block of this size, or as much of it as there is."""
    starts = [max(length - side, 0) // 2 for length, side in zip(image.shape, size, strict=False)]
    return image[tuple(slice(a, a + side) for a, side in zip(starts, size, strict=True))]


def read_slab(folder, name="dwi"):
    image, *tables = read(folder, name)
    return middle(image, *image.shape[:2], SLAB), *tables


def read_truth(name):
    """The slab of a clean series, its labels (1: tissue, 2: white matter), and its two tables."""
    truth, *tables = read_slab(f"truth/{name}")
    return truth, read_slab(f"truth/{name}", "labels")[0], tables


def dwidenoise(series):
    """Its result and its σ map, with its defaults."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.nii") for name in ("in", "out", "sigma")]
        nib.save(nib.Nifti1Image(series, np.eye(4)), paths[0])
        subprocess.run(["dwidenoise", "-quiet", *paths[:2], "-noise", paths[2]], check=True)
        return [nib.load(path, mmap=False).get_fdata(dtype=np.float32) for path in paths[1:]]


DENOISERS = {  # each takes a series, its bvals and its bvecs
    "`dwidenoise`": lambda series, *_: dwidenoise(series)[0],
    "`xqnlm`": dmrinoise.xqnlm,
    "`xqnlm --detail 0`": partial(dmrinoise.xqnlm, detail=0),
    "`lowrank`": dmrinoise.lowrank,
}


def brain_mask(series, bvals, margin=2):
    """Where the mean weighted image is bright, with the ventricles, less a margin in voxels."""
    mean = ndimage.gaussian_filter(series[..., bvals > B0_THRESHOLD].mean(-1), (1, 1, 0))
    bright = mean > 0.6 * np.median(mean[mean > mean.mean()])
    filled = ndimage.binary_fill_holes(bright, IN_PLANE)
    return ndimage.binary_erosion(filled, IN_PLANE, margin) if margin else filled


def tensor_fit(samples, bvals, bvecs):
    """(..., 3, 3), by least squares on the logarithms, which is the default of FSL's dtifit."""
    outer = np.einsum("v,iv,jv->vij", bvals, bvecs, bvecs).reshape(-1, 9)
    # The solution of least norm shares each off-diagonal term equally, so it is symmetric.
    solver = np.linalg.pinv(np.c_[-outer, np.ones(len(bvals))], 1e-10)[:9]
    logs = np.log(np.maximum(samples, 1e-6 * samples.max(), dtype=np.float64))
    return (logs @ solver.T).reshape(*samples.shape[:-1], 3, 3)


def tensor_eigenvalues(samples, bvals, bvecs):
    return np.linalg.eigvalsh(tensor_fit(samples, bvals, bvecs))


def anisotropy(eigenvalues):
    """FA, which can exceed 1 if an eigenvalue is negative."""
    differences = eigenvalues - np.roll(eigenvalues, 1, -1)
    return np.sqrt((differences**2).sum(-1) / (2 * (eigenvalues**2).sum(-1) + 1e-30))
