"""The series that the experiments start from, and the noise that is added to them."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np

import dmrinoise
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import add_noise

WHITE_MATTER = 2  # in a truth's labels
_PAPERS_ANGLES = {"patch_angle": 30, "search_angle": 30}  # degrees, in both papers by Chen et al.


def data_folder():
    folder = os.environ.get("DMRINOISE_TEST_DATA")
    if not folder or not Path(folder, "truth").is_dir():
        raise SystemExit("Set DMRINOISE_TEST_DATA to the folder that CONTRIBUTING.md describes.")
    return Path(folder)


def read_image(folder, name="dwi"):
    image = nib.load(data_folder() / folder / f"{name}.nii.gz")
    return np.ascontiguousarray(image.get_fdata(dtype=np.float32))


def read_scheme(folder):
    tables = (np.loadtxt(data_folder() / folder / f"dwi.{kind}") for kind in ("bval", "bvec"))
    return Scheme.from_table(*tables)


@dataclass(frozen=True)
class Noisy:
    """A noisy series, with the σ map (X, Y, Z) and coil count that every method is given."""

    data: np.ndarray
    scheme: Scheme
    sigma: np.ndarray
    coils: float

    @classmethod
    def simulated(cls, clean, scheme, sigma, coils=1):
        """With the true σ, a number or a map."""
        sigma = np.broadcast_to(sigma, clean.shape[:3]).astype(np.float32)
        return cls(add_noise(clean, sigma, coils=coils), scheme, sigma, coils)

    def with_estimated_sigma(self, method):
        noise = dmrinoise.estimate_noise(self.data, method=method, coils=self.coils, threads=1)
        return replace(self, sigma=noise.sigma)

    def crop(self, region):
        return replace(self, data=self.data[region], sigma=self.sigma[region])

    def volumes(self, chosen):
        return replace(self, data=self.data[..., chosen], scheme=self.scheme.subset(chosen))

    def denoised(self, function, **options):
        """The result of one of dmrinoise's public functions."""
        options = {"sigma": self.sigma, "coils": self.coils, "threads": 1} | options
        return function(self.data, self.scheme.bvals, self.scheme.bvecs, **options)

    def xqnlm(self, variant):
        """With the papers' angles, which the default would widen for a sparse table."""
        return self.denoised(dmrinoise.xqnlm, variant=variant, **_PAPERS_ANGLES)


def psnr(result, clean, mask, peak):
    error = np.mean((result[mask] - clean[mask]) ** 2, dtype=float)
    return float(10 * np.log10(peak**2 / error))
