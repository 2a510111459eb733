"""Faint features to plant in a clean series, and how much of each a denoiser lets through.

The tests plant the same features in smaller scans.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dmrinoise.dmri.scheme import B0_THRESHOLD

_APART = 6  # voxels; wider than a denoiser's patch, so that no feature helps another
_TRACTS_TRIED, _HALF_TRACT = 300, 7  # a tract reaches so many voxels either way


@dataclass(frozen=True, eq=False)
class Specimen:
    """A clean series, its table and its tissue. ``snr`` is that of the weighted volumes there."""

    truth: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray  # (3, V)
    tissue: np.ndarray
    snr: float = 5.0

    @property
    def weighted(self):
        return self.bvals > B0_THRESHOLD

    @property
    def sigma(self):
        return float(self.truth[self.tissue][:, self.weighted].mean()) / self.snr

    @property
    def interior(self):
        return ndimage.binary_erosion(self.tissue)

    def scan(self, change=0.0, loudness=1.0):
        """Rician magnitudes. The noise is the same in every call, but for its scale (V,)."""
        channels = np.random.default_rng(0).normal(0, self.sigma, (2, *self.truth.shape)) * loudness
        return np.hypot(self.truth + change + channels[0], channels[1]).astype(np.float32)

    def denoised(self, denoise, change=0.0, loudness=1.0):
        return denoise(self.scan(change, loudness), self.bvals, self.bvecs)

    def error(self, result, volumes):
        return float(np.mean((result - self.truth)[self.tissue][:, volumes] ** 2))


def _lone_voxels(specimen):
    on_lattice = (np.indices(specimen.tissue.shape) % _APART == _APART // 2).all(0)
    return (on_lattice & specimen.interior)[..., None]


def _fibre_signal(specimen, direction):
    """(V,), darkest along the fibre. Over the weighted volumes its mean is 0 and its spread σ."""
    along = (np.array(direction) @ specimen.bvecs[:, specimen.weighted]) ** 2
    signal = np.zeros(len(specimen.bvals))
    signal[specimen.weighted] = specimen.sigma * (along.mean() - along) / along.std()
    return signal


def lesion(specimen):
    """Single voxels of slower diffusion: σ brighter in each weighted volume."""
    return specimen.sigma * _lone_voxels(specimen) * specimen.weighted


def b0_lesion(specimen):
    """Single voxels that are 3σ brighter in the b0 alone."""
    return 3 * specimen.sigma * _lone_voxels(specimen) * ~specimen.weighted


def thin_tract(specimen, slope=0.0):
    """Straight tracts one voxel thick, which leave the mean weighted image as it was."""
    x, y, z = np.indices(specimen.tissue.shape)
    across = x - np.round(slope * y).astype(int)
    on_tract = (across % _APART == _APART // 2) & (z % _APART == _APART // 2) & specimen.interior
    return on_tract[..., None] * _fibre_signal(specimen, (slope, 1, 0))


def oblique_tract(specimen):
    """The same at 22° to the grid, halfway between an axis and a diagonal."""
    return thin_tract(specimen, slope=0.4)


def random_tracts(specimen):
    """The same in random directions, up to 20° out of the slices, and well apart."""
    random, shape = np.random.default_rng(2), np.array(specimen.tissue.shape)
    change, is_taken = np.zeros_like(specimen.truth), np.zeros(shape, bool)
    for _ in range(_TRACTS_TRIED):
        azimuth, rise = random.uniform(0, np.pi), np.tan(np.radians(random.uniform(-20, 20)))
        direction = np.array([np.cos(azimuth), np.sin(azimuth), rise])
        steps = np.arange(-_HALF_TRACT, _HALF_TRACT + 1)[:, None] / np.abs(direction).max()
        voxels = np.round(random.uniform(0, shape) + steps * direction).astype(int)
        on_tract = np.zeros(shape, bool)
        on_tract[tuple(voxels[((voxels >= 0) & (voxels < shape)).all(1)].T)] = True
        if not (on_tract & is_taken).any():
            change[on_tract & specimen.interior] = _fibre_signal(specimen, direction)
            is_taken |= ndimage.maximum_filter(on_tract, 2 * _APART - 3)
    return change


def lone_anisotropy(specimen):
    """The signal of such a tract, in single voxels."""
    return _lone_voxels(specimen) * _fibre_signal(specimen, (0, 1, 0))


def fine_detail(specimen):
    """Each voxel's weighted signal 2% up or down, at random."""
    signs = np.random.default_rng(1).choice([-1, 1], specimen.tissue.shape) * specimen.tissue
    return 0.02 * signs[..., None] * specimen.truth * specimen.weighted


def dropout(specimen):
    """The middle slice of one weighted volume loses a third of its signal."""
    z, volume = specimen.tissue.shape[2] // 2, np.flatnonzero(specimen.weighted)[7]
    change = np.zeros_like(specimen.truth)
    change[:, :, z, volume] = -specimen.truth[:, :, z, volume] / 3
    return change


def share_kept(specimen, feature, denoise, without):
    """The slope of the result's change on the feature. ``without`` is the result without it."""
    change = feature(specimen)
    through, planted = (specimen.denoised(denoise, change) - without), change[specimen.tissue]
    return float(np.vdot(through[specimen.tissue], planted) / np.vdot(planted, planted))
