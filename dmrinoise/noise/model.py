"""What is known about a scan's noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dmrinoise.errors import InputError

if TYPE_CHECKING:
    from dmrinoise.noise.noise_scan import NoiseScan

MOST_COILS = 128.0  # the largest arrays that are built
ESTIMATORS = ("auto", "piesno", "mppca", "median")


@dataclass(frozen=True)
class VolumeGroup:
    """Volumes that share one noise level, as those of one run do.

    volumes: their numbers, counting from 0.
    sigma_scale: their σ over that of the map.
    gain: their signal over that of the largest group; None if they share no b-value with it.
    """

    volumes: tuple[int, ...]
    sigma_scale: float
    gain: float | None = None

    @staticmethod
    def fit(groups: tuple[VolumeGroup, ...], volumes: int) -> bool:
        """Whether the groups can be those of a series with so many volumes."""
        numbers = sorted(number for group in groups for number in group.volumes)
        return numbers == list(range(volumes)) and all(0 < g.sigma_scale < 1e6 for g in groups)


@dataclass(frozen=True)
class SliceStep:
    """From ``first_slice`` on along a voxel axis, σ is ``ratio`` times that of the slice before."""

    axis: int
    first_slice: int
    ratio: float


def scales_of(groups: tuple[VolumeGroup, ...], numbers: np.ndarray) -> np.ndarray:
    """The factor on σ of the volumes with these numbers; 1 for one that is in no group."""
    scales = {number: group.sigma_scale for group in groups for number in group.volumes}
    return np.array([scales.get(number, 1.0) for number in numbers.tolist()])


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one scan, as ``estimate_noise`` gives it and ``sigma=`` takes it.

    Attributes
    ----------
    sigma : ndarray, shape (X, Y, Z), float32
        The standard deviation of one Gaussian channel, in the image's units. It is positive
        everywhere: where there is no data it is carried in from nearby.
    coils : float
        The effective number of receiver channels N. 1 is Rician; 0 is real-valued data.
    correlation : ndarray, shape (3, 4)
        Between voxels 0 to 3 steps apart (columns) along each axis (rows).
    estimator : {"piesno", "mppca", "median", "cautious", "noise scan", "given"}
        What made ``sigma``.
    coils_source : {"given", "background", "tissue", "signed", "noise scan", "assumed"}
        Where ``coils`` came from.
    median_sigma : float
        The median of ``sigma`` over the brighter half of the voxels that hold data.
    volume_groups : tuple
        Empty if all volumes have the same noise. Otherwise each group has ``volumes`` (their
        numbers), ``sigma_scale`` (their factor on ``sigma``) and ``gain`` (their relative signal).
    slice_steps : tuple
        The steps of σ between slices, each with ``axis``, ``first_slice`` and ``ratio``.
        ``sigma`` holds them already.

    Examples
    --------
    >>> import numpy as np, dmrinoise
    >>> series = np.random.default_rng(0).normal(100, 5, (16, 16, 8, 20))
    >>> noise = dmrinoise.estimate_noise(series, coils=0)
    >>> noise.sigma.shape, round(noise.median_sigma), noise.volume_groups
    ((16, 16, 8), 5, ())
    """

    sigma: np.ndarray
    coils: float
    correlation: np.ndarray
    estimator: str
    coils_source: str
    median_sigma: float
    volume_groups: tuple[VolumeGroup, ...] = ()
    slice_steps: tuple[SliceStep, ...] = ()

    def volume_scales(self, numbers: np.ndarray) -> np.ndarray:
        """The factor on ``sigma`` of the volumes with these numbers, as float32."""
        return scales_of(self.volume_groups, numbers).astype(np.float32)


@dataclass(frozen=True, eq=False)
class NoiseOptions:
    """What is said about the noise beforehand; None means "estimate it".

    volume_groups: those that came with a σ map. Without any, they are sought in the data.
    noise_scan: gives σ and the coil count, unless the series shows that it cannot be its own.
    """

    sigma: float | np.ndarray | None = None
    coils: float | None = None
    estimator: str = "auto"
    volume_groups: tuple[VolumeGroup, ...] = ()
    noise_scan: NoiseScan | None = None

    @property
    def flags(self) -> list[str]:
        """The options that could be to blame for a spoilt result. ``--coils 0`` removes nothing."""
        given = self.sigma is not None, bool(self.coils), self.estimator != "auto"
        flags = "--sigma", "--coils", "--noise-method"
        return [flag for flag, is_given in zip(flags, given, strict=True) if is_given]

    def __post_init__(self) -> None:
        if self.estimator not in ESTIMATORS:
            choices = ", ".join(ESTIMATORS)
            raise InputError(f"the noise method is {self.estimator!r}. Give one of {choices}.")
        if self.coils and not 0.5 <= self.coils <= MOST_COILS:
            raise InputError(f"the coil count is {self.coils}. Give 0, or 0.5 to {MOST_COILS:g}.")
