"""More noise for a real scan, of the kind that it has already.

A magnitude is the length of a vector with 2N components. New noise adds to each: to one along the
signal, which has the scan's correlation, and to 2N − 1 across it. Those count by their squares,
whose correlation is the square of the scan's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.resampling import Resampler
from dmrinoise.noise.chi import Floor, Floors
from dmrinoise.noise.model import Noise

_NORMAL_STEPS = np.linspace(-6, 6, 2049)  # in standard deviations; for a table of quantiles
# A voxel with a larger share of zeros was blanked by the scanner. Fewer are values that were
# rounded to zero.
_MOST_ZEROS = 0.1
_NEGLIGIBLE = 0.01  # a weight on a neighbour. The correlation is not measured any better
_PLANES_IN_A_TASK = 8
_SNR_STEPS = 256  # of the table of spreads, over η / (η + 4σ) from 0 to 1
_MIDDLE_SNR = 4.0
_ALONG, _ACROSS = 1, 2  # the two fields of noise, by the power of the correlation that each has

Seed = tuple[int, ...]
_UsePlane = Callable[[int, np.ndarray], None]  # gets a position along x, and values (Y, Z, V)


def _mixer(lags: np.ndarray, length: int) -> np.ndarray | None:
    """A matrix that gives white noise this correlation at lags 0, 1, 2...; None if it has it."""
    if np.abs(lags[1:]).max() < 2 * _NEGLIGIBLE:
        return None
    apart = np.abs(np.subtract.outer(range(length), range(length)))
    values, vectors = np.linalg.eigh(np.r_[lags, np.zeros(length)][apart])
    # Measured lags that are cut short need not be those of any noise. This is the nearest.
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    root[np.abs(root) < _NEGLIGIBLE] = 0
    return (root / np.linalg.norm(root, axis=1, keepdims=True)).astype(np.float32)


@cache
def _normal_values() -> np.ndarray:
    """One for each 16-bit number. Looking them up is several times as fast as drawing them."""
    return special.ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


@kernel
def _look_up(numbers: np.ndarray, table: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = table[numbers[i]]


def _fill_white(white: np.ndarray, seed: Seed, x: int) -> None:
    bits = np.random.PCG64((*seed, x)).random_raw(-(-white[x].size // 4))
    _look_up(np.asarray(bits).view(np.uint16), _normal_values(), white[x].reshape(-1))


def _mix(mixers: Resampler, white: np.ndarray, use: _UsePlane, first: int) -> None:
    rows = range(first, min(first + _PLANES_IN_A_TASK, len(white)))
    for x, plane in zip(rows, mixers.planes(white, rows), strict=True):
        use(x, plane)


def _spreads(floor: Floor, part: int) -> np.ndarray:
    """How much one of the two fields moves a magnitude, in σ, at each step of the signal."""
    steps = np.arange(_SNR_STEPS) + 0.5
    snr = _MIDDLE_SNR * steps / (_SNR_STEPS - steps)
    # A squared magnitude has the variance 4η² + 4N: the first from along, the second from across.
    along = snr**2 / (snr**2 + floor.averages * floor.coils)
    return np.sqrt(floor.variance(snr) * (along if part == _ALONG else 1 - along))


@kernel
def _add_spread(
    rows: np.ndarray, field: np.ndarray, snr: np.ndarray, spreads: np.ndarray, kinds: np.ndarray
) -> None:
    """Add a field (voxels, V), each sample times the spread for its floor and its signal."""
    places = np.empty(len(kinds), np.uint32)
    last = np.float32(_SNR_STEPS - 1)
    for i in range(len(rows)):
        for v in range(len(kinds)):  # without the look-ups, this loop is vectorised
            signal = abs(snr[i, v])
            step = np.float32(_SNR_STEPS) * signal / (signal + np.float32(_MIDDLE_SNR))
            places[v] = kinds[v] + np.uint32(step if step < last else last)
        for v in range(len(kinds)):
            rows[i, v] += spreads[places[v]] * field[i, v]


@cache
def _chi_squared(coils: float) -> np.ndarray:
    """The sum of the squares across the signal, at each of ``_NORMAL_STEPS``."""
    half_freedom = max(coils - 0.5, np.finfo(np.float32).eps)
    return 2 * special.gammaincinv(half_freedom, special.ndtr(_NORMAL_STEPS))


def _length(
    coils: float, snr: np.ndarray, along: np.ndarray, across: np.ndarray, spread: float
) -> np.ndarray:
    """A vector's length, once two unit fields have added ``spread`` to each component."""
    if not coils:
        return snr + spread * along
    squares = np.interp(across, _NORMAL_STEPS, _chi_squared(coils))
    return np.hypot(snr + spread * along, spread * np.sqrt(squares))


# A mean of magnitudes is distributed much as one magnitude from ``Floor.height`` channels, except
# that above the floor it has less bias. The next two functions make up for that.


def _measured(floor: Floor, snr: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """A measurement of a clean signal."""
    apparent = Floor(floor.height).signal(floor.mean(snr)) if floor.averages > 1 else snr
    return _length(floor.height, apparent, along, across, 1)


def _noisier(
    floor: Floor, snr: np.ndarray, along: np.ndarray, across: np.ndarray, *, factor: float
) -> np.ndarray:
    """Measured samples, with their σ raised by a factor."""
    noisy = _length(floor.height, snr, along, across, np.sqrt(factor**2 - 1))
    if floor.averages > 1:
        wanted, got = (f.mean(f.signal(snr) / factor) for f in (floor, Floor(floor.height)))
        noisy += factor * (wanted - got)
    return noisy


@dataclass(frozen=True, eq=False)
class AddedNoise:
    """Draws the noise of some volumes of a scan. The draws do not depend on the thread count.

    sigma: (X, Y, Z) the map, with its factors for the slices.
    scales, floors: each volume's factor on the map, and its floor.
    correlation: (3, lags) along each axis.
    """

    sigma: np.ndarray
    scales: np.ndarray
    floors: Floors
    correlation: np.ndarray

    @classmethod
    def of(cls, noise: Noise, numbers: np.ndarray) -> AddedNoise:
        """For the volumes with these numbers, on the grid of the noise's map."""
        scales, floors = noise.volume_scales(numbers), noise.floors(numbers)
        return cls(noise.sigma, scales, floors, noise.correlation)

    def unit(self, x: int) -> np.ndarray:
        """(Y, Z, V) the σ of each sample of a plane."""
        return self.sigma[x, ..., None] * self.scales

    def _draw(self, uses: Sequence[_UsePlane], seed: Seed, job: Job) -> None:
        """Hand each plane of the field along the signal to the first use, and across to the second.

        Both are normal, with unit variance.
        """
        white = np.empty((*self.sigma.shape, len(self.scales)), np.float32)
        for part, use in zip((_ALONG, _ACROSS), uses, strict=False):
            job.map(partial(_fill_white, white, (*seed, part)), range(len(white)))
            mixers = Resampler(list(map(_mixer, self.correlation**part, self.sigma.shape)))
            job.map(partial(_mix, mixers, white, use), range(0, len(white), _PLANES_IN_A_TASK))

    def add_scatter(
        self, values: np.ndarray, snr: np.ndarray, share: float, seed: Seed, job: Job
    ) -> None:
        """Add a share of what a measurement of the signal ``snr`` would stray from its mean.

        Both arrays are (X, Y, Z, V), float32, in C order and in units of σ.
        """
        volumes = len(self.scales)
        floors = list(dict.fromkeys(self.floors[v] for v in range(volumes)))
        kinds = np.array([_SNR_STEPS * floors.index(self.floors[v]) for v in range(volumes)], "u4")

        def add(spreads: np.ndarray, x: int, field: np.ndarray) -> None:
            rows = (each.reshape(-1, volumes) for each in (values[x], field, snr[x]))
            _add_spread(*rows, spreads, kinds)

        parts = (_ALONG, _ACROSS) if floors[0].coils else (_ALONG,)
        tables = (np.concatenate([_spreads(floor, part) for floor in floors]) for part in parts)
        self._draw([partial(add, (share * each).astype(np.float32)) for each in tables], seed, job)

    def noisier(self, series: np.ndarray, factor: float, job: Job) -> np.ndarray:
        """A copy of a series (X, Y, Z, V) whose σ, and so its floor, is ``factor`` times as high.

        The random draws are the same for every ``factor``.
        """
        if factor == 1:
            return series.astype(np.float32)
        return self._redrawn(series, partial(_noisier, factor=factor), (), job)

    def measured(self, signal: np.ndarray, seed: Seed, job: Job) -> np.ndarray:
        """A raw scan (X, Y, Z, V) of a clean signal, with its floor."""
        return self._redrawn(signal, _measured, seed, job)

    def _redrawn(
        self, series: np.ndarray, draw: Callable[..., np.ndarray], seed: Seed, job: Job
    ) -> np.ndarray:
        """``draw(floor, samples, along, across)`` in units of σ, wherever there are data."""
        result, has_data = np.empty(series.shape, np.float32), series.any((0, 1))

        def finish(x: int, across: np.ndarray) -> None:
            values, along, unit = series[x], result[x], self.unit(x)
            noisy = unit * self.floors.apply(draw, values / unit, along, across)
            blanked = (values == 0).mean(-1, keepdims=True) > _MOST_ZEROS
            result[x] = np.where((values == 0) & (blanked | ~has_data), values, noisy)

        self._draw([result.__setitem__, finish], seed, job)
        return result
