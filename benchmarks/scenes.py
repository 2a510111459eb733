"""Clean two-shell series whose maps are known, and lesions to plant in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dmrinoise.compute.job import Job
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.kurtosis import KurtosisMaps
from dmrinoise.evaluation.phantoms import make_phantom

from .scans import middle, read_truth, tensor_fit

SCHEME = shelled_scheme([1000, 2000], 30, b0s=4)
TABLES = SCHEME.bvals, SCHEME.bvecs.T
GRID = (44, 44, 10)
WHITE_FA = 0.3
_APART = 6  # voxels; wider than a denoiser's patch, so that no lesion helps another


@dataclass(frozen=True, eq=False)
class Scene:
    """A clean series on ``SCHEME``, and its mask. ``snr`` is that of the b0 in white matter."""

    truth: np.ndarray
    mask: np.ndarray
    snr: float
    seed: int = 0

    def fitted(self, series):
        return KurtosisMaps.fitted(series, SCHEME, self.mask, Job())

    @cached_property
    def maps(self):
        return self.fitted(self.truth)

    @property
    def white(self):
        return self.maps.tissue & (self.maps.fa > WHITE_FA)

    @cached_property
    def sigma(self):
        return float(np.median(self.truth[self.white][:, ~SCHEME.is_weighted])) / self.snr

    def scan(self, change=0.0):
        """Rician magnitudes, with the same noise in every call."""
        real, imaginary = np.random.default_rng(self.seed).normal(
            0, self.sigma, (2, *self.truth.shape)
        )
        return np.hypot(self.truth + change + real, imaginary).astype(np.float32)

    def errors(self, result):
        """The mean absolute errors of a result's FA, MD and MK in tissue."""
        maps, true = self.fitted(result), self.maps
        pairs = (maps.fa, true.fa), (maps.md, true.md), (maps.mk, true.mk)
        return np.array([np.abs(found - right)[true.tissue].mean() for found, right in pairs])

    def with_white_noise(self, result):
        """The truth with Gaussian noise, as large in white matter as a result's error there."""
        size = np.sqrt(np.mean((result - self.truth)[self.white] ** 2))
        noise = np.random.default_rng(self.seed + 1).normal(0, size, self.truth.shape)
        return (self.truth + noise).astype(np.float32)

    def planted(self, lesion):
        """The change of the series by single voxels in white matter, each of 1σ per volume."""
        x, y, z = np.indices(self.mask.shape) % _APART
        spots = (x == 3) & (y == 3) & (z == 2) & self.white
        rows = self.truth[spots]
        pattern = rows * lesion(np.log(rows[:, :1] / rows))
        change = np.zeros_like(self.truth)
        change[spots] = self.sigma * pattern / np.sqrt(np.mean(pattern**2, 1, keepdims=True))
        return change


def _anisotropic_part(decay):
    part = np.zeros_like(decay)
    for shell in SCHEME.shells:
        part[:, shell] = decay[:, shell] - decay[:, shell].mean(1, keepdims=True)
    return part


# Each gives the relative change of the signal from its decay, log(S₀ / S). All differ from one
# direction to the next, so no denoiser keeps them whole by copying the shell means.
LESIONS = {
    "Lower MD": lambda decay: decay,
    "Higher MK": lambda decay: decay**2,
    "Lower FA": _anisotropic_part,
}


def phantom():
    return make_phantom("textured", SCHEME, GRID)


def phantom_scene(snr, seed=0):
    made = phantom()
    return Scene(made.signal, ndimage.binary_erosion(made.mask, np.ones((3, 3, 1))), snr, seed)


def brain_scene(snr, seed=0, name="brain-philips"):
    """A real brain's b0 and tensors. Diffusivities are gamma distributed along each direction.

    The kurtosis is 0.9 at the usual diffusivity of tissue, higher across fibres, and low in fluid.
    """
    series, labels, tables = read_truth(name)
    series, labels = middle(series, *GRID), middle(labels, *GRID)
    values, axes = np.linalg.eigh(tensor_fit(series, *tables))
    along = (values.clip(1e-4, 3e-3)[..., None] * (axes.swapaxes(-1, -2) @ TABLES[1]) ** 2).sum(-2)
    along = along.clip(1e-4)
    kurtosis = 0.9 * (8e-4 / along) ** np.where(along < 8e-4, 0.5, 2)
    decay = (1 + SCHEME.bvals * along * kurtosis / 3) ** (-3 / kurtosis)
    b0 = series[..., tables[0].argmin()]
    return Scene((b0[..., None] * decay).astype(np.float32), (labels > 0) & (b0 > 0), snr, seed)
