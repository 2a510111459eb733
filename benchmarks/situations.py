"""Scans drawn at random: their anatomy, crop, table, SNR, channels, averaging, resampling, motion.

A seed gives one situation with its truth. The true σ and floor come from sending a very bright
image, and none, through the same simulated scanner.
"""

from dataclasses import dataclass
from functools import cache

import nibabel as nib
import numpy as np
from scipy import fft, ndimage

from benchmarks.scans import find
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom

B0 = 1000.0  # the median in the head
AIR = 8  # voxels, added around the head before it is cropped
PROBES = 4  # volumes of each kind, from which the truth is read


@dataclass
class Situation:
    """traits: what was drawn, by name. sigma: (X, Y, Z) of the last volume, far above the floor.

    floor: (X, Y, Z) the mean square of such a volume without signal.
    """

    traits: dict
    series: np.ndarray
    truth: np.ndarray
    scheme: Scheme
    head: np.ndarray
    sigma: np.ndarray
    floor: np.ndarray

    @property
    def coils(self):
        """The effective number, as the median over the head."""
        return float(np.median(self.floor[self.head] / (2 * self.sigma[self.head] ** 2)))


def pick(random, chances):
    names, weights = list(chances), np.array(list(chances.values()), float)
    return names[random.choice(len(names), p=weights / weights.sum())]


def draw_traits(random):
    channels = pick(random, {1: 10, 2: 1, 4: 2, 8: 4, 16: 1, 32: 2})
    arrays = {"plain": 3, "correlated": 2, "GRAPPA": channels <= 8}
    return {
        "anatomy": pick(random, {"real tensors": 2, "phantom": 1}),
        "slices": pick(random, {"thin": 6, "thick": 1, "spaced": 1, "one to three": 1}),
        "air": pick(random, {"kept": 5, "zeroed": 3, "dimmed": 2}),
        "directions": pick(random, {0: 1, 3: 1, 6: 3, 12: 3, 20: 4, 30: 4}),
        "b": pick(random, {(700,): 1, (1000,): 4, (2000,): 2, (3000,): 2, (1000, 2500): 3}),
        "SNR": round(float(np.exp(random.uniform(np.log(10), np.log(70))))),
        "channels": channels,
        "array": pick(random, arrays) if channels > 1 else "single",
        "σ map": pick(random, {"flat": 1, "varying": 1}),
        "averaging": pick(random, {"none": 8, "all": 1, "highest shell": 1}),
        "resampling": pick(random, {"none": 6, "partial Fourier": 2, "linear": 1, "spline": 1}),
        "motion": pick(random, {0: 5, 0.2: 3, 0.6: 1}),
    }


def draw_table(random, traits):
    """The shells, the directions of each, and the b0s."""
    if not traits["directions"]:
        return (), 0, int(random.integers(2, 6))
    shells = traits["b"][: 1 if traits["directions"] < 12 else 2]
    return shells, traits["directions"], int(random.integers(1, 4))


scheme_of = cache(shelled_scheme)


@cache
def real_brain():
    fit = find("real/tensor-fsl-ants")
    mask = nib.load(fit / "ortho_mean_b0_brain_mask.nii.gz").get_fdata() > 0
    six = nib.load(fit / "ortho_tensor.nii.gz").get_fdata()
    values, axes = np.linalg.eigh(six[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
    b0 = nib.load(find("real/siemens-b2000") / "dwi.nii.gz").dataobj[..., 0] * mask
    return b0, (axes * values.clip(1e-4, 3e-3)[..., None, :]) @ axes.swapaxes(-1, -2)


@cache
def phantom(shells, directions, b0s):
    return make_phantom("textured", scheme_of(shells, directions, b0s), (52, 52, 24)).signal


def whole_head(traits, table, slices):
    """(X, Y, slices, V) without noise."""
    if traits["anatomy"] == "phantom":
        return phantom(*table[:2], 5)[:, :, slices][..., 5 - table[2] :]
    (b0, tensors), scheme = (each[:, :, slices] for each in real_brain()), scheme_of(*table)
    adc = ((tensors @ scheme.bvecs.T) * scheme.bvecs.T).sum(-2)
    return b0[..., None] * np.exp(-scheme.bvals * adc)


def draw_truth(random, traits, table):
    """A crop that has part of a head, and much or little air."""
    count = random.integers(1, 4) if traits["slices"] == "one to three" else random.integers(6, 11)
    depth = count * (2 if traits["slices"] in ("thick", "spaced") else 1)
    first = (
        (24 if traits["anatomy"] == "phantom" else 34) // 2 - depth // 2 + random.integers(-2, 3)
    )
    truth = whole_head(traits, table, slice(first, first + depth))
    if traits["slices"] in ("thick", "spaced"):
        truth = (truth[:, :, ::2] + truth[:, :, int(traits["slices"] == "thick") :: 2]) / 2
    truth = np.pad(truth, [(AIR, AIR), (AIR, AIR), (0, 0), (0, 0)])
    for axis, size in enumerate(random.integers(40, 49, 2)):
        start = random.integers(0, truth.shape[axis] - size + 1)
        truth = truth.take(range(start, start + size), axis)
    head = truth[..., 0] > 0.1 * np.quantile(truth[..., 0], 0.99)
    return truth * (B0 / np.median(truth[head][:, 0])), head


def moved(random, truth, by):
    shifts = random.normal(0, by, (truth.shape[3], 3)) * [1, 1, 0.5]
    pairs = zip(truth.T, shifts, strict=True)
    return np.stack([ndimage.shift(v.T, s, order=1, mode="nearest") for v, s in pairs], -1)


class Scanner:
    """Turns a truth into magnitudes. Channels lie on a ring, and are combined by their squares."""

    def __init__(self, random, traits, head):
        self.random, self.traits, count = random, traits, traits["channels"]
        x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in head.shape[:2]), indexing="ij")
        self.place = (x + 1j * y - complex(*random.uniform(-0.4, 0.4, 2)))[..., None, None]
        bump = 1 + (traits["σ map"] == "varying") * random.uniform(0.3, 1) * np.exp(
            -2 * abs(self.place) ** 2
        )
        # More channels have a higher floor, but also more signal.
        self.sigma = B0 / traits["SNR"] / count**0.25 * bump / bump.mean()
        if traits["air"] == "dimmed":  # as by SENSE's regularisation
            near = ndimage.gaussian_filter(ndimage.maximum_filter(head * 1.0, 3), 1)[..., None]
            self.sigma = self.sigma * (1 - random.uniform(0.3, 0.7) * (1 - near))
        self.alike = random.uniform(0.05, 0.3) * (traits["array"] in ("correlated", "GRAPPA"))
        ring = 1.5 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None, None, None]
        profiles = abs(self.place - ring) ** -random.uniform(0.5, 2)
        if traits["array"] == "GRAPPA":
            profiles = profiles * np.exp(1j * np.angle(1 - self.place / ring))
        self.profiles = (profiles / np.linalg.norm(profiles, axis=0)).astype(np.complex64)
        self.amplify = self._unfolding() if traits["array"] == "GRAPPA" else None
        self.bend = random.uniform(0.5, 1.5)

    def _unfolding(self):
        """(channels, channels, X, Y): how GRAPPA at R = 2 mixes the noise in each voxel."""
        profiles, count = self.profiles[..., 0, 0].astype(complex), len(self.profiles)
        wave = np.exp(2j * np.pi * np.arange(profiles.shape[2]) / profiles.shape[2])
        sources = np.concatenate([profiles * wave, profiles / wave]).reshape(2 * count, -1)
        gram = sources @ sources.conj().T
        gram += 2e-3 * np.trace(gram) / len(gram) * np.eye(len(gram))
        weights = profiles.reshape(count, -1) @ sources.conj().T @ np.linalg.inv(gram)
        before, after = (part[..., None, None] for part in np.split(weights, 2, axis=1))
        return (np.eye(count)[..., None, None] + before * wave + after / wave) / 2**0.5

    def _hiss(self, shape):
        parts = self.random.standard_normal((*shape, 2), np.float32)
        return parts.view(np.complex64)[..., 0]

    def _magnitudes(self, truth):
        noise = self._hiss((len(self.profiles), *truth.shape))
        if self.alike:
            noise *= (1 - self.alike) ** 0.5
            noise += self.alike**0.5 * self._hiss(truth.shape)
        if self.amplify is not None:
            mixing = self.amplify.astype(np.complex64)[:, :, 0]
            noise = np.einsum("aby,bxyzv->axyzv", mixing, noise, optimize=True)
        if self.traits["resampling"] == "partial Fourier":
            kept = (fft.fftfreq(truth.shape[1]) > -0.25)[:, None, None]
            noise = fft.ifft(fft.fft(noise, axis=2) * kept, axis=2)
        channels, sigma = zip(self.profiles, noise, strict=True), self.sigma.astype(np.float32)
        return np.sqrt(sum(np.abs(truth * p + sigma * n) ** 2 for p, n in channels))

    def acquire(self, truth, averages):
        """``averages`` (V,) is how many magnitudes each volume is the mean of."""
        total = np.zeros(truth.shape)
        for repeat in range(averages.max()):
            total[..., averages > repeat] += self._magnitudes(truth[..., averages > repeat])
        return self.unwarp(total / averages)

    def unwarp(self, series):
        """As for the gradients' nonlinearity: by nothing in the middle, and a voxel at the side."""
        if not (order := {"linear": 1, "spline": 3}.get(self.traits["resampling"])):
            return series
        shift = (self.bend * self.place * abs(self.place) ** 2)[..., 0, 0]
        at = np.indices(shift.shape) - np.array([shift.real, shift.imag])
        planes = series.reshape(*shift.shape, -1).transpose(2, 0, 1)
        warped = [ndimage.map_coordinates(p, at, order=order, mode="nearest") for p in planes]
        return np.stack(warped, -1).reshape(series.shape).clip(0)


def smooth(image, head):
    width = 1.5, 1.5, 3
    return ndimage.gaussian_filter(image * head, width) / ndimage.gaussian_filter(
        head * 1.0, width
    ).clip(1e-9)


def draw(seed, **fixed):
    """The situation of a seed. Any trait may be fixed."""
    random = np.random.default_rng(seed)
    traits = draw_traits(random) | fixed
    table = draw_table(random, traits)
    scheme, (truth, head) = scheme_of(*table), draw_truth(random, traits, table)
    truth = moved(random, truth, traits["motion"]) if traits["motion"] else truth
    truth = truth.astype(np.float32)
    scanner, count = Scanner(random, traits, head), int(random.integers(2, 5))
    every = count if traits["averaging"] == "all" else 1
    is_highest = (scheme.bvals == scheme.bvals.max()) & (traits["averaging"] == "highest shell")
    averages = np.where(is_highest, count, every)
    series = scanner.acquire(truth, averages)
    if traits["air"] == "zeroed":
        series *= ndimage.binary_dilation(head, iterations=int(random.integers(1, 3)))[..., None]
    probes, shape = np.full(PROBES, averages[-1]), (*head.shape, PROBES)
    variance = scanner.acquire(np.full(shape, 30 * B0, np.float32), probes).var(-1, ddof=1)
    floor = (scanner.acquire(np.zeros(shape, np.float32), probes) ** 2).mean(-1)
    sigma, floor = smooth(variance, head) ** 0.5, smooth(floor, head)
    series, truth = (np.asarray(each, np.float32) for each in (series, scanner.unwarp(truth)))
    return Situation(traits, series, truth, scheme, head, sigma, floor)
