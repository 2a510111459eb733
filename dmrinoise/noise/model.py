"""The noise model. docs/noise.md states it in the same words.

σ of a sample is a smooth map, times a factor for its slice and a factor for its volume. Each group
of volumes has a floor: that of a mean of k magnitudes, each from N channels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.dmri.grid import AcquiredGrid
from dmrinoise.errors import InputError
from dmrinoise.noise.chi import Floor, Floors

FEWEST_COILS = 0.5  # the size of one real channel, as after a homodyne reconstruction
MOST_COILS = 128.0  # the largest arrays that are built


@dataclass(frozen=True)
class VolumeGroup:
    """Volumes that share one noise level, as those of one run do.

    volumes: their numbers, counting from 0.
    sigma_scale: their σ over that of the map.
    gain: their signal over that of the largest group; None if they share no b-value with it.
    averages: how many magnitudes each is the mean of. With the coils, that sets their floor.
    """

    volumes: tuple[int, ...]
    sigma_scale: float
    gain: float | None = None
    averages: float = 1.0

    @staticmethod
    def fit(groups: tuple[VolumeGroup, ...], volumes: int) -> bool:
        """Whether the groups can be those of a series with so many volumes."""
        numbers = sorted(number for group in groups for number in group.volumes)
        sound = all(0 < g.sigma_scale < 1e6 and 1 <= g.averages <= MOST_COILS for g in groups)
        return sound and numbers == list(range(volumes))


@dataclass(frozen=True)
class SliceStep:
    """From ``first_slice`` on along a voxel axis, σ is ``ratio`` times that of the slice before."""

    axis: int
    first_slice: int
    ratio: float


def by_volume(groups: tuple[VolumeGroup, ...], numbers: np.ndarray, field: str) -> np.ndarray:
    """A field of the groups for the volumes with these numbers; 1 for one that is in no group."""
    values = {number: getattr(group, field) for group in groups for number in group.volumes}
    return np.array([values.get(number, 1.0) for number in numbers.tolist()])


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
        An estimate errs low.
    correlation : ndarray, shape (3, 4)
        Between voxels 0 to 3 steps apart (columns) along each axis (rows), on the grid on which
        the scan is denoised.
    estimator : {"piesno", "mppca", "median", "cautious", "noise scan", "given"}
        What made ``sigma``.
    coils_source : {"given", "background", "tissue", "signed", "noise scan", "assumed"}
        Where ``coils`` came from.
    median_sigma : float
        The median of ``sigma`` over the subject.
    volume_groups : tuple
        Empty if all volumes have the same noise. Otherwise each group has ``volumes`` (their
        numbers), ``sigma_scale`` (their factor on ``sigma``), ``gain`` (their relative signal)
        and ``averages`` (how many magnitudes each is the mean of).
    slice_steps : tuple
        The steps of σ between slices, each with ``axis``, ``first_slice`` and ``ratio``.
        ``sigma`` holds them already.
    coils_range : tuple or None
        The least and the most coils that the scan's evidence allows.
    acquired_grid : object or None
        What was measured of a zero-filled scan: ``matrix`` holds the samples along the two voxel
        ``axes`` within the slices, and ``source`` says where that came from.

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
    coils_range: tuple[float, float] | None = None
    acquired_grid: AcquiredGrid | None = None

    def volume_scales(self, numbers: np.ndarray) -> np.ndarray:
        """The factor on ``sigma`` of the volumes with these numbers, as float32."""
        return by_volume(self.volume_groups, numbers, "sigma_scale").astype(np.float32)

    def floors(self, numbers: np.ndarray, coils: float | None = None) -> Floors:
        """The floors of the volumes with these numbers; with ``coils``, if there were so many."""
        coils = self.coils if coils is None else coils
        averages = by_volume(self.volume_groups, numbers, "averages").tolist()
        return Floors([Floor(coils, each if coils else 1.0) for each in averages])


@dataclass(frozen=True, eq=False)
class NoiseScan:
    """What volumes of pure noise show.

    level: (X, Y, Z) the root mean square of their values, smoothed, and carried into their gaps.
    coils: the effective number of channels; None if the values are signed.
    """

    level: np.ndarray
    coils: float | None

    def sigma(self, given_coils: float | None) -> np.ndarray:
        """The map of σ. A coil count of 0 describes the series, and so does not apply here."""
        channels = 2 * (given_coils or self.coils) if self.coils else 1
        return self.level / np.float32(channels**0.5)


@dataclass(frozen=True, eq=False)
class NoiseOptions:
    """What is said about the noise beforehand; None means "estimate it".

    volume_groups: those that came with a σ map. Without any, they are sought in the data.
    noise_scan: gives σ and the coil count, unless the series shows that it cannot be its own.
    grid: the one that was acquired; None for the stored one.
    """

    sigma: float | np.ndarray | None = None
    coils: float | None = None
    estimator: str = "auto"
    volume_groups: tuple[VolumeGroup, ...] = ()
    noise_scan: NoiseScan | None = None
    grid: AcquiredGrid | None = None
    is_rotated: bool = False  # whether the real values were made from complex ones

    @property
    def flags(self) -> list[str]:
        """The options that could be to blame for a spoilt result. ``--coils 0`` removes nothing."""
        given = {
            "--sigma": self.sigma is not None,
            "--coils": bool(self.coils),
            "--noise-method": self.estimator != "auto",
            "--noise-scan": self.noise_scan is not None,
            "--acquired-matrix": bool(self.grid and self.grid.source == "given"),
        }
        return [flag for flag, is_given in given.items() if is_given]

    def __post_init__(self) -> None:
        if self.coils and not FEWEST_COILS <= self.coils <= MOST_COILS:
            raise InputError(f"the coil count is {self.coils}. Give 0, or 0.5 to {MOST_COILS:g}.")
