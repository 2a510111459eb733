"""A brain that was scanned twice. One scan is denoised, and the other is the judge."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

import dmrinoise
from dmrinoise.evaluation.repeat import Errors

from . import figures
from .scans import Noisy, read_image, read_scheme

FOLDER = "paired/siemens-2repeats"
_INSIDE_BRAIN = np.s_[31:71, 27:75, 6:11]
_SHOWN = np.s_[:, :, 2, 5]  # a slice and a weighted volume


@dataclass(frozen=True)
class Repeat:
    noisy: Noisy
    second: np.ndarray

    def _weighted(self, series):
        return series[..., self.noisy.scheme.is_weighted].astype(float)

    def gain(self, result):
        """The fall in the squared error of the weighted volumes, in dB."""
        return Errors.of(*map(self._weighted, (self.noisy.data, result, self.second))).gain

    def structure_removed(self, result):
        """The percentage of the fine detail common to both scans that went into the residual."""
        second = self._weighted(self.second)
        detail = second - ndimage.uniform_filter(second, (3, 3, 1, 1))
        removed, present = self._weighted(self.noisy.data - result), self._weighted(self.noisy.data)
        return float(100 * np.sum(removed * detail) / np.sum(present * detail))

    def draw(self, name, results):
        images = {"Raw": self.noisy.data} | results
        planes = {title: series[_SHOWN] for title, series in images.items()}
        figures.images_and_residuals(name, planes, self.noisy.sigma[_SHOWN[:3]])


@cache
def whole_repeat():
    """σ comes from MP-PCA, as in the papers that estimate it."""
    first = read_image(FOLDER)
    noise = dmrinoise.estimate_noise(first, method="mppca", threads=1)
    noisy = Noisy(first, read_scheme(FOLDER), noise.sigma, noise.coils)
    return Repeat(noisy, read_image(FOLDER, "repeat"))


def repeat_block():
    whole = whole_repeat()
    return Repeat(whole.noisy.crop(_INSIDE_BRAIN), whole.second[_INSIDE_BRAIN])
