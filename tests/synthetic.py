"""Small seeded scans with a known truth, for the tests of the numerical core."""

from functools import cache

import numpy as np

from dmrinoise.dmri.scan import Scan
from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom


@cache
def phantom(shells=(2000,), directions=30, b0s=2, shape=(32, 32, 10)):
    """The clean series, scaled to a brightest value of 1000, its scheme and its tissue."""
    scheme = shelled_scheme(shells, directions, b0s)
    made = make_phantom("bundles", scheme, shape)
    truth = made.signal * np.float32(1000 / made.signal.max())
    truth.flags.writeable = False
    return truth, scheme, made.white + made.grey + made.water > 0.99


def noisy_phantom(sigma=25.0, coils=1, **kind):
    truth, scheme, tissue = phantom(**kind)
    return add_noise(truth, sigma, coils=coils, seed=1), truth, scheme, tissue


def rmse(result, truth, where=...):
    return float(np.sqrt(np.mean((result - truth)[where] ** 2)))


def scan_of(data, scheme=None, valid=None):
    valid = np.ones(data.shape[:3], bool) if valid is None else valid
    return Scan(np.array(data * valid[..., None], np.float32, order="C"), valid, valid, scheme)


def zero_filled_noise(rng, shape, share):
    """Unit noise with only this share of k-space along y, and its correlation at lags 0 to 3."""
    lines = np.abs(np.fft.fftfreq(shape[1])) <= share / 2
    spectrum = np.fft.fft(rng.standard_normal(shape), axis=1) * lines[:, None, None]
    noise = np.fft.ifft(spectrum, axis=1).real / np.sqrt(lines.mean())
    return noise, np.fft.ifft(lines).real[:4] / lines.mean()
