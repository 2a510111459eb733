"""The number of channels N and its range, from the faintest tissue and the background together.

With P = M² / 2σ², a voxel whose signal has the power s has the mean L = N + s and the variance
N + 2s. So N = 2L − variance, and N is never above L. Too high a floor destroys signal, and too low
a one leaves part of a bias that every other pipeline has. So N is taken on the low side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmrinoise.noise.belief import belief
from dmrinoise.noise.model import FEWEST_COILS, MOST_COILS
from dmrinoise.noise.readings import lopsidedness, shape_of_noise

# Shares of the subject, for the reading and for the bound. More are steadier, but hold more signal.
FAINTEST_SHARES = 0.05, 0.03
_SIGMA_DOUBT, _SHORT_SERIES = 0.1, 7  # σ² may be too high by the first, plus (this / volumes)²
_SCORE = 1.5  # standard errors of sampling that make one doubt
_LEAST_DOUBT = 0.03  # of a reading: N is not quite the same all over an image
_AMPLE = 0.05, 0.25  # a background fades in with its size, so that a crop makes no jump
_PURE_NOISE = 0.7  # of the background, the darker part. The rest may hold fat or ghosts
_STEADY_SIGNAL = 0.2  # channels that a trace of fat adds to both its shape and its level
_PER_SKEW = 4.0  # eight channels correlated by 0.1 have 9% more skew, and a shape 37% too high
_BOUND_DOUBT = 0.07  # channels: what the scatter of the σ map takes off the darkest voxels
_MOST_FEEDBACK = 0.9  # at 1, any N explains the data with a σ to match
_MOST_TRIES = 6  # two or three are usual
_LARGEST_ARRAY = 64.0  # channels. A floor of twice as many is a constant that was added


@dataclass(frozen=True)
class Reading:
    """A value for N, its uncertainty, and the most that N can be.

    slack: the share of that doubt by which the value is more likely too high than too low.
    """

    value: float
    doubt: float
    slack: float = 1.0
    most: float = np.inf


@dataclass(frozen=True)
class Coils:
    """N as it is used, the range that the evidence allows, and which evidence weighed most."""

    count: float
    least: float
    most: float
    source: str


def read_tissue(rows: np.ndarray, darkest: np.ndarray, volumes: int) -> Reading:
    """From the faintest and the darkest voxels (rows, lowest first) in units of σ."""
    power = rows**2 / 2
    means, variances = power.mean(1), power.var(1, ddof=1)
    level, variance = means.mean(), variances.mean()
    value = min(2 * level - variance, level)  # correlated channels vary less, and read too high
    bound = np.average((darkest**2).mean(1) / 2, weights=np.arange(len(darkest), 0, -1))
    # With σ² lower by this share, the reading would fall by so much.
    excess = _SIGMA_DOUBT + (_SHORT_SERIES / volumes) ** 2
    from_sigma = max(variance, level) * (2 * excess + excess**2) - 2 * excess * level
    from_chance = _SCORE * np.std(2 * means - variances) / len(means) ** 0.5
    doubt = np.linalg.norm([from_sigma, from_chance, _LEAST_DOUBT * level])
    # Anisotropy and pulsation only add variance, so a reading below 1 says no more than 1 does.
    return Reading(max(value, 1), float(doubt), 1, bound + _BOUND_DOUBT)


def read_background(rows: np.ndarray, size: float) -> Reading:
    """From the background, in units of the σ of the nearest tissue. ``size`` is in subjects.

    Its shape gives N for independent channels on an untouched grid, and too much otherwise. Either
    of two things bears it out: a level that is as high, or a skew like that of so many channels.
    """
    powers = (rows**2).mean(1) / 2
    darker = rows[powers <= np.quantile(powers, _PURE_NOISE)]
    shape, level = max(shape_of_noise(darker), 1), max(np.median(powers), 1)
    shape = 1 + (shape - 1) * float(belief(shape - 1, _BOUND_DOUBT, 2 * _BOUND_DOUBT))
    skew, error = lopsidedness(darker, shape)
    gap = (shape - level) * belief(1 - level / shape, _SIGMA_DOUBT, 3 * _SIGMA_DOUBT)
    gap = max(gap, _SIGMA_DOUBT * (shape - 1))  # the level is only as good as σ
    doubt = min(gap, _PER_SKEW * shape * np.hypot(skew - 1, error))
    # What the skew's own scatter explains is no sign of correlation.
    too_high = min(gap + _STEADY_SIGNAL, _PER_SKEW * shape * max(abs(skew - 1) - error, 0))
    doubt = float(np.hypot(doubt, _LEAST_DOUBT))
    return Reading(shape, doubt / float(belief(size, *_AMPLE) + 1e-3), too_high / doubt)


def weigh(tissue: Reading | None, background: Reading | None) -> Coils:
    """The readings' mean, each weighted by the inverse square of its doubt."""
    named = {"tissue": tissue, "background": background}
    readings = {name: each for name, each in named.items() if each}
    if not readings:
        return Coils(1.0, 1.0, _LARGEST_ARRAY, "assumed")
    weights = np.array([each.doubt**-2.0 for each in readings.values()])
    value, slack = (
        weights @ [(each.value, each.slack) for each in readings.values()] / weights.sum()
    )
    doubt = weights.sum() ** -0.5
    low = (value - slack * doubt) * (1 - belief(value, _LARGEST_ARRAY, 2 * _LARGEST_ARRAY))
    bound = np.clip(min(each.most for each in readings.values()), FEWEST_COILS, MOST_COILS)
    # A floor below the Rician one is more often a σ that is a little too high.
    allowed = bound if bound > 1 else 1 - (1 - bound) * belief(1 - bound, 0.1, 0.2)
    count = min(max(low, 1), allowed)
    least, most = min(max(count - doubt, 1), count), min(value + 2 * doubt, bound, _LARGEST_ARRAY)
    source = "assumed" if count == 1 < doubt else list(readings)[weights.argmax()]
    count, least, most = np.round([count, least, max(most, count, 1.0)], 2).tolist()
    return Coils(count, least, most, source)


def count_coils(read: Callable[[float], tuple[Reading | None, Reading | None]]) -> Coils:
    """The N that the tissue and the background give back, when ``read`` with the σ that N implies.

    Near the floor a higher N implies a higher σ, which raises the reading in turn. The stronger
    that feedback, the less the tissue can tell. So N is sought from below.
    """
    first, background = read(1)
    found = weigh(first, background)
    before, was, guess = 1.0, found.count - 1, found.count
    for _ in range(_MOST_TRIES if guess > 1 + _LEAST_DOUBT else 0):
        tissue, background = read(guess)
        if tissue and first:
            feedback = np.clip((tissue.value - first.value) / (guess - 0.99), 0, _MOST_FEEDBACK)
            tissue = replace(tissue, doubt=tissue.doubt / (1 - feedback))
        found = weigh(tissue, background)
        if abs(miss := found.count - guess) < 0.01 * guess:
            break
        stride = np.clip((guess - before) / (was - miss or 1e-9), 0.3, 1.5)  # the secant rule
        before, was, guess = guess, miss, float(np.clip(guess + stride * miss, 1, MOST_COILS))
    return found


def averages_from_levels(levels: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(V,) of how many magnitudes each volume is the mean, from its floor in units of its σ.

    Averaging keeps the floor's mean and lowers σ, so only the quieter groups can have been
    averaged, and by no more than their σ is lower.
    """
    loudest = factors == factors.max()
    averages = np.ones(len(factors))
    for factor in np.unique(factors[~loudest]):
        ratio = levels[factors == factor].mean() / levels[loudest].mean()
        logs = 2 * np.log(np.clip(ratio, 1, factors.max() / factor))
        averages[factors == factor] = np.exp(logs * belief(logs, 0.1, 0.3))
    return averages.clip(max=MOST_COILS).round(2)
