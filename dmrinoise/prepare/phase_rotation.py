"""One slice of a complex series, turned into real values.

The smooth background phase is taken out of each volume (Eichner et al. 2015). Some signal is then
still imaginary, as partial Fourier makes it at edges, and the brighter the more. So bright samples
keep their magnitudes. No turn depends on a sample's own noise, which would come back as a floor.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.smoothing import blur, gaussian_weights

_WIDE, _NARROW = 4.0, 1.0  # in voxels
_TRUSTED_SNR = 3.0  # from here the narrow blur's phase takes over
_MEDIAN_OF_NOISE = 0.6745  # of the absolute values of a unit Gaussian
_MEAN_OF_NOISE = 0.7979  # of the same
_BRIGHT = 5.0  # local mean over the magnitudes' spread; air has 2, and here the floor adds under 5%
_LEAST_KEPT = 0.7  # by a bright neighbourhood; noise alone does not take this much
# In σ: between these a sample goes over from its real part to its magnitude, whose noise is all
# but Gaussian there. Noise alone passes the first once in 500 samples.
_MAGNITUDE_FROM, _MAGNITUDE_ALONE = 3.5, 5.5
_USUAL_VOLUMES = 0.7  # a share: fewer than the rest are b0s, and a louder run is more


def blur_of_neighbours(image: np.ndarray, width: float) -> np.ndarray:
    """A blur without the voxel itself, whose own noise would otherwise come back as a floor."""
    rows, columns = (float(gaussian_weights(length, width)[0]) for length in image.shape)
    whole = blur(image.real, width)
    if np.iscomplexobj(image):
        whole = whole + 1j * blur(image.imag, width)
    return whole - rows * columns * image


def _without_ramp(image: np.ndarray) -> np.ndarray:
    """Motion shifts k-space, and the steep phase ramp that results would cancel in a blur."""
    steps = np.vdot(image[:-1], image[1:]), np.vdot(image[:, :-1], image[:, 1:])
    x, y = (
        np.exp(-1j * np.angle(s) * np.arange(n)) for s, n in zip(steps, image.shape, strict=True)
    )
    return image * np.outer(x, y).astype(np.complex64)


def turned_towards(image: np.ndarray, towards: np.ndarray) -> np.ndarray:
    size = np.abs(towards)
    return np.where(size > 1e-20, image * towards.conj() / np.maximum(size, 1e-20), np.abs(image))


def _spread(values: np.ndarray) -> float:
    """The standard deviation of values around zero, whatever a few outliers do."""
    return max(float(np.median(np.abs(values))) / _MEDIAN_OF_NOISE, 1e-6)


def is_known(magnitude: np.ndarray, phase: np.ndarray) -> np.ndarray:
    return np.isfinite(magnitude) & np.isfinite(phase) & (magnitude != 0)


def _local_mean(image: np.ndarray, known: np.ndarray, width: float) -> np.ndarray:
    return blur(image, width) / np.maximum(blur(known.astype(np.float32), width), 1e-6)


def noise_level(turned: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The local σ of a turned image, from its imaginary part."""
    return _local_mean(np.abs(turned.imag), known, _WIDE) / np.float32(_MEAN_OF_NOISE)


class Rotation:
    """One slice of one volume, turned by its background phase. Its images are in ``unit``."""

    def __init__(self, magnitude: np.ndarray, phase: np.ndarray) -> None:
        self.known = known = is_known(magnitude, phase)
        self.unit = float(np.abs(magnitude[known]).max())
        signed = np.where(known, magnitude / self.unit, 0).astype(np.float32)
        self.magnitude = np.abs(signed)
        image = signed * np.exp(1j * np.where(known, phase, 0))
        image = _without_ramp(image.astype(np.complex64))
        # A blur flattens the bends of the phase. So it is used twice, the second time on the rest.
        image = turned_towards(image, blur_of_neighbours(image, _WIDE))
        narrow = blur_of_neighbours(image, _NARROW)
        sigma = _spread(turned_towards(image, narrow).imag[known])
        trust = (np.abs(narrow) / (_TRUSTED_SNR * sigma)) ** 2
        self.turned = turned_towards(image, blur_of_neighbours(image, _WIDE) + trust * narrow)

        # What is bright is told from the magnitudes alone, since the phase is in doubt.
        self.level = _local_mean(self.magnitude, known, _NARROW)
        self.bright = known & (self.level > _BRIGHT * _spread((self.magnitude - self.level)[known]))

    def lost(self) -> np.ndarray:
        """The voxels whose signal the rotation would destroy."""
        parts = self.turned.real, self.magnitude
        kept, power = (blur(part * self.magnitude, _NARROW) for part in parts)
        lost = self.bright & (kept < _LEAST_KEPT * power)
        # If most of the bright ones fail, so do the faint ones, where it cannot be seen.
        return self.known if 2 * lost.sum() > self.bright.sum() else lost


def real_values(turned: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The real part of faint samples, and the magnitude less its floor of bright ones."""
    size = np.abs(turned)
    snr = size / np.maximum(sigma, 1e-15)
    share = ((snr - _MAGNITUDE_FROM) / (_MAGNITUDE_ALONE - _MAGNITUDE_FROM)).clip(0, 1)
    # In the few brightest volumes the imaginary part is mostly signal, and overstates the floor.
    floor = np.minimum(sigma, np.sort(sigma, axis=0)[int(_USUAL_VOLUMES * len(sigma))])
    without_floor = np.sqrt(np.maximum(size**2 - floor**2, 0))
    return turned.real + share * (without_floor - turned.real)
