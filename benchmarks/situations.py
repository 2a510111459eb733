"""What scanners and subjects do to the noise, and how far the noise model then goes wrong.

Each situation makes a series, and gives the function that measures one error on it: of the
faintest shell's level, or of σ.
"""

from functools import cache, partial

import numpy as np
from scipy import ndimage

import dmrinoise
from benchmarks.scans import brain_mask, middle, read, read_slab
from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme, varying_gain
from dmrinoise.evaluation.phantoms import make_phantom

SHAPE = 44, 44, 10
VARYING = varying_gain(SHAPE)[..., None]
SNR = 15  # of the b0 in white matter


@cache
def phantom(shells=(1000, 2500), directions=15):
    scheme = shelled_scheme(shells, directions, 2)
    made = make_phantom("textured", scheme, SHAPE)
    inside = made.white + made.grey + made.water > 0.5
    scale = SNR / np.median(made.signal[made.white > 0.9][:, 0])
    return made.signal * scale, inside, (scheme.bvals, scheme.bvecs)


def hiss(shape, seed):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def level_error(series, truth, inside, table):
    result, highest = dmrinoise.transform(series, *table), table[0] == table[0].max()
    return result[inside][:, highest].mean() / truth[inside][:, highest].mean() - 1


def sigma_error(series, sigma, inside, table):
    """The root mean square over the tissue's samples."""
    try:
        noise = dmrinoise.estimate_noise(series, *table)
    except dmrinoise.InputError:
        return 0.0  # a refusal does no harm
    found = noise.sigma[..., None] * noise.volume_scales(np.arange(series.shape[3]))
    return np.sqrt(np.mean(np.log(found / sigma)[inside] ** 2))


def shown(series, inside, masked):
    return series * inside[..., None] if masked else series


def channels(alike, masked=False, shells=(1000, 2500), gain=1):
    truth, inside, table = phantom(shells)
    common = alike**0.5 * hiss(truth.shape, 99)
    noises = (common + (1 - alike) ** 0.5 * hiss(truth.shape, k) for k in range(8))
    series = np.sqrt(sum(np.abs(truth / 8**0.5 + 0.5 * gain * noise) ** 2 for noise in noises))
    return partial(level_error, shown(series, inside, masked), truth, inside, table)


def averaged(masked=False):
    truth, inside, table = phantom()
    counts = np.where(table[0] > 2000, 6, 1)
    draws = (np.abs(truth + 1.5 * hiss(truth.shape, k)) * (k < counts) for k in range(6))
    return partial(level_error, shown(sum(draws) / counts, inside, masked), truth, inside, table)


def resampled():
    truth, inside, table = phantom()
    x, y, z = np.indices(SHAPE, float)
    bend = ((x - 22) ** 2 + (y - 22) ** 2) / 22**3
    at = x + (x - 22) * bend, y + (y - 22) * bend, z

    def warp(series):
        return np.stack([ndimage.map_coordinates(v.T, at, order=1) for v in series.T], -1)

    return partial(level_error, warp(add_noise(truth, 1.2)), warp(truth), inside, table)


def fat():
    truth, inside, table = phantom()
    flat = np.ones((3, 3, 1))
    scalp = ndimage.binary_dilation(inside, flat, 3) & ~ndimage.binary_dilation(inside, flat, 2)
    return partial(level_error, add_noise(truth + 3 * scalp[..., None], 1), truth, inside, table)


def faint_and_even():
    table = phantom((1000,), 20)[2]
    truth = np.full((24, 24, 8, 1), 12.0) * np.where(table[0] > 0, 0.25, 1)
    return partial(level_error, add_noise(truth, 1), truth, truth[..., 0] > 0, table)


def added_constant():
    truth, inside, table = phantom()
    return partial(level_error, add_noise(truth, 1) + 25, truth + 25, inside, table)


def uneven(sigma, masked=True):
    truth, inside, table = phantom()
    sigma = np.broadcast_to(sigma(table[0]), truth.shape)
    series = truth + sigma * hiss(truth.shape, 0)
    return partial(sigma_error, shown(np.abs(series), inside, masked), sigma, inside, table)


def background():
    truth, inside, table = phantom()
    outside = ~ndimage.binary_dilation(inside, iterations=3)
    return partial(sigma_error, add_noise(truth, 1), 1, outside, table)


def cord():
    """Against the level of the weighted volumes where the b0 is dark, which is their floor."""
    series, *table = read("real/cord-6dir")
    dark = ndimage.uniform_filter(series[..., 0], (3, 3, 1)) < 90
    sigma = series[dark][:, 1:].mean() / (np.pi / 2) ** 0.5
    return partial(sigma_error, series, sigma, dark, table)


def restless():
    """Odd and even slices move apart by a voxel or two."""
    truth, inside, table = phantom((1000,), 30)
    random, moved = np.random.default_rng(0), truth.copy()
    for volume, first in np.ndindex(truth.shape[3], 2):
        by = *random.normal(0, 1.5, 2), 0
        moved[:, :, first::2, volume] = ndimage.shift(truth[:, :, first::2, volume], by).clip(0)
    return partial(sigma_error, add_noise(moved, 0.3), 0.3, inside, table)


def sharp_fibres(directions, masked=True):
    truth, inside, table = phantom((1000,), max(directions, 6))
    kept = np.arange(1, directions + 2)
    series = shown(add_noise(truth[..., kept], 0.1), inside, masked)
    return partial(sigma_error, series, 0.1, inside, [each[kept] for each in table])


def six_directions(folder):
    """Against the whole series' σ, with every rule on."""
    series, bvals, bvecs = read_slab(folder)
    series = middle(series, 56, 56)
    whole = dmrinoise.estimate_noise(series, bvals, bvecs).sigma
    kept = np.r_[bvals.argmin(), np.flatnonzero(bvals > 50)[::2][:6]]
    table = bvals[kept], bvecs[:, kept]
    return partial(
        sigma_error, series[..., kept], whole[..., None], brain_mask(series, bvals), table
    )


def masked_dsi():
    """The highest b-values of a real scan with a high floor, without and with its background."""
    series, *table = read("more/brain-dsi203")
    inside = ndimage.uniform_filter(series[..., 0], 3) > 0.2 * np.percentile(series[..., 0], 99)

    def level(masked):
        result = dmrinoise.transform(shown(series, inside, masked), *table)
        return result[inside][:, table[0] > 3000].mean()

    return lambda: level(True) / level(False) - 1


SITUATIONS = {
    "8 channels": partial(channels, 0),
    "8 channels, masked": partial(channels, 0, True),
    "8 channels, varying σ": partial(channels, 0, shells=(700,), gain=2 * VARYING),
    "8 channels, varying σ, b = 3000": partial(channels, 0, shells=(3000,), gain=2 * VARYING),
    "correlated channels": partial(channels, 0.2),
    "an averaged shell": averaged,
    "an averaged shell, masked": partial(averaged, True),
    "resampled": resampled,
    "scalp fat": fat,
    "a faint, even phantom": faint_and_even,
    "an added constant": added_constant,
    "a real DSI scan, masked": masked_dsi,
    "σ: a varying map": partial(uneven, lambda b: 1.5 * VARYING, False),
    "σ: a real cord in faint surroundings": cord,
    "σ: in the background": background,
    "σ: a louder run": partial(uneven, lambda b: 1 + 0.25 * (np.arange(len(b)) % 4 > 1), False),
    "σ: a louder run, masked": partial(uneven, lambda b: 0.5 + 0.5 * (np.arange(len(b)) % 16 > 8)),
    "σ: averaged b0s, masked": partial(uneven, lambda b: np.where(b > 0, 1, 0.4)),
    "σ: a step between slices": partial(uneven, lambda b: 1 + 0.6 * (np.arange(10) > 4)[:, None]),
    "σ: a restless head": restless,
    "σ: sharp fibres, 9 directions": partial(sharp_fibres, 9),
    "σ: sharp fibres, 3 directions": partial(sharp_fibres, 3, False),
    "σ: sharp fibres, 3 directions, masked": partial(sharp_fibres, 3),
    "σ: 6 directions, Siemens": partial(six_directions, "real/siemens-b2000"),
    "σ: 6 directions, Philips": partial(six_directions, "real/philips-32dir"),
}
