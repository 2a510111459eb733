"""The methods that the papers compare themselves with. Each takes a ``Noisy``."""

import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.denoise.adaptive_soft_matching import adaptive_soft_matching
from dipy.denoise.localpca import mppca
from dipy.denoise.nlmeans import nlmeans
from scipy import ndimage

# NLSAM is under the GPL and needs an older scipy, so `make papers` gives it its own environment.
NLSAM = Path(__file__).parents[2] / "build/nlsam/bin/nlsam_denoising"
VOXEL_SIZE = 2.0  # mm
_WINDOW = 5  # the side of MP-PCA's window in Chen et al. 2019, and the default of both programs
AFFINE = np.diag([VOXEL_SIZE] * 3 + [1])


def missing_programs():
    return [str(name) for name in ("dwidenoise", "tckgen", NLSAM) if not shutil.which(name)]


@contextmanager
def folder_with(**images):
    """A temporary folder that holds each array as NAME.nii."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in images.items():
            nib.save(nib.Nifti1Image(values.astype(np.float32), AFFINE), f"{folder}/{name}.nii")
        yield Path(folder)


def run(folder, program, arguments):
    seeded = os.environ | {"MRTRIX_RNG_SEED": "1"}
    command = [program, *arguments.split()]
    done = subprocess.run(command, cwd=folder, env=seeded, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{program} failed:\n{done.stderr[-2000:]}")


def _result(folder):
    return np.ascontiguousarray(nib.load(folder / "out.nii", mmap=False).get_fdata(), np.float32)


def dwidenoise(noisy):
    """MRtrix3's MP-PCA with a window of 5×5×5, or as much of that as one slice holds."""
    extent = ",".join(str(min(length, _WINDOW)) for length in noisy.data.shape[:3])
    with folder_with(dwi=noisy.data) as folder:
        run(folder, "dwidenoise", f"dwi.nii out.nii -extent {extent} -nthreads 0")
        return _result(folder)


def dipy_mppca(noisy):
    return mppca(noisy.data, patch_radius=_WINDOW // 2, suppress_warning=True)


def nlsam(noisy):
    """NLSAM with its defaults, which are the paper's: patch radius 1 and 5 angular neighbours."""
    data, sigma, slices = noisy.data, noisy.sigma, noisy.data.shape[2]
    if slices == 1:  # it fails on a lone slice; with flat patches, a copy adds no information
        data, sigma = np.repeat(data, 2, axis=2), np.repeat(sigma, 2, axis=2)
    mask = np.indices(sigma.shape)[2] < slices
    with folder_with(dwi=data, sigma=sigma, mask=mask) as folder:
        np.savetxt(folder / "bval", noisy.scheme.bvals[None])
        np.savetxt(folder / "bvec", noisy.scheme.bvecs.T)
        arguments = (
            f"dwi.nii out.nii bval bvec --mask mask.nii --load_sigma sigma.nii -N {noisy.coils} "
            f"--block_size 3,3,{min(slices, 3)} --cores 1"
        )
        run(folder, NLSAM, arguments)
        return _result(folder)[:, :, :slices]


def adaptive_nlm(noisy, patch_radius):
    """DIPY's soft matching of a sharp and a smooth NLM of each volume. It needs several slices.

    DIPY's default, blockwise NLM blurs the ISBI phantom so much that it would flatter any rival.
    """
    options = {"method": "classic", "rician": noisy.coils > 0, "num_threads": 1}
    sigma = noisy.sigma.astype(float)

    def denoise(volume):
        sharp = nlmeans(volume, sigma, patch_radius=1, block_radius=patch_radius + 1, **options)
        smooth = nlmeans(volume, sigma, patch_radius=patch_radius, block_radius=3, **options)
        return adaptive_soft_matching(volume, sharp, smooth, np.median(sigma))

    return np.stack([denoise(volume) for volume in np.moveaxis(noisy.data, -1, 0)], axis=-1)


def nlm(noisy, *, unbiased, search=2, patch=1, h=2**0.5):
    """Non-local means of each volume, which unlike DIPY's also works within one slice.

    A neighbour's weight is exp(−mean squared difference of the patches / (hσ)²). ``unbiased``
    averages squares and takes out the noise floor; classic NLM averages the magnitudes.
    """
    data, grid = noisy.data, noisy.data.shape[:3]
    thick = np.array(grid) > 1
    variance = noisy.sigma[..., None] ** 2
    padded = np.pad(data, [(search * t, search * t) for t in thick] + [(0, 0)], mode="reflect")
    total, weights = np.zeros_like(data), np.zeros_like(data)
    for corner in itertools.product(*map(range, 1 + 2 * search * thick)):
        other = padded[tuple(map(slice, corner, np.add(corner, grid)))]
        distance = ndimage.uniform_filter((data - other) ** 2, [*(1 + 2 * patch * thick), 1])
        weight = np.exp(-distance / (h**2 * variance))
        total += weight * (other**2 if unbiased else other)
        weights += weight
    mean = total / weights
    return np.sqrt((mean - 2 * noisy.coils * variance).clip(0)) if unbiased else mean
