"""The methods under test, the baselines, and Markdown tables."""

import itertools
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from dmrinoise.cli.group import program
from dmrinoise.core.job import Job
from dmrinoise.evaluation.acquisition import add_noise
from dmrinoise.evaluation.fidelity import signal_errors

from ..pages import table

AFFINE = np.diag([-2.0, 2, 2, 1])


def dmrinoise(*arguments):
    if program.main([*map(str, arguments), "--quiet"], standalone_mode=False):
        raise SystemExit(f"dmrinoise {arguments[0]} failed.")


def _save(path, data):
    nib.save(nib.Nifti1Image(data.astype(np.float32), AFFINE), path)
    return path


@dataclass
class Case:
    """A phantom with noise. Every method but MP-PCA is told the true σ and coil count."""

    phantom: object
    scheme: object
    sigma: object
    coils: int = 1

    def __post_init__(self):
        self.sigma = np.broadcast_to(self.sigma, self.phantom.mask.shape)
        self.noisy = add_noise(self.phantom.signal, self.sigma, coils=self.coils)

    def _through_files(self, run):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            np.savetxt(folder / "in.bval", self.scheme.bvals[None])
            np.savetxt(folder / "in.bvec", self.scheme.bvecs.T)
            run(_save(folder / "in.nii", self.noisy), folder / "out.nii")
            result = nib.load(folder / "out.nii", mmap=False).get_fdata(dtype=np.float32)
            return np.ascontiguousarray(result)

    def ours(self, command, *options):
        def run(source, target):
            sigma = _save(source.with_name("sigma.nii"), self.sigma)
            dmrinoise(command, source, target, "--sigma", sigma, "--coils", self.coils, *options)

        return self._through_files(run)

    def mppca(self):
        """The papers' window of 125 voxels; in a single slice, the nearest square to it."""
        extent = "5,5,5" if self.noisy.shape[2] > 1 else "11,11,1"
        command = ["dwidenoise", "-quiet", "-extent", extent]
        return self._through_files(lambda *files: subprocess.run([*command, *files], check=True))

    def nlm(self):
        """Unbiased non-local means of each volume (Coupé et al. 2008; Wiest-Daesslé et al. 2008):
        patch radius 1, search radius 2, h² = 2σ² per sample of the patch."""
        thick = [length > 1 for length in self.noisy.shape[:3]]
        variance = (self.sigma**2).astype(np.float32)[..., None]
        padded = np.pad(self.noisy, [(2 * t, 2 * t) for t in thick] + [(0, 0)], mode="reflect")
        total, weights = np.zeros_like(self.noisy), np.zeros_like(self.noisy)
        for corner in itertools.product(*(range(1 + 4 * t) for t in thick)):
            other = padded[tuple(map(slice, corner, np.add(corner, variance.shape[:3])))]
            patch = [1 + 2 * t for t in thick] + [1]
            weight = np.exp(
                ndimage.uniform_filter((self.noisy - other) ** 2, patch) / (-2 * variance)
            )
            total += weight * (other**2 if self.coils else other)
            weights += weight
        mean = total / weights
        return np.sqrt((mean - 2 * self.coils * variance).clip(0)) if self.coils else mean

    def errors(self, result):
        return signal_errors(result, self.phantom.signal, self.scheme, self.phantom.mask, Job())

    def psnr(self, result):
        return self.errors(result)["PSNR"]


def claims(*rows):
    """Each row is the paper's claim, our figure, and whether that figure bears the claim out."""
    judged = [[claim, figure, "yes" if holds else "**no**"] for claim, figure, holds in rows]
    return table(["The paper", "Here", "Reproduced"], judged)


def tally(wins, unit):
    """Our figure and verdict for a claim that is made of every case."""
    return f"in {np.sum(wins)} of {len(wins)} {unit}", np.all(wins)
