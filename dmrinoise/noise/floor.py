"""The number of channels N and its range, from the faintest tissue and the background together.

With P = M² / 2σ², a voxel whose signal has the power s has the mean L = N + s and the variance
N + 2s. So N = 2L − variance, and N is never above L. Too high a floor destroys signal, and too low
a one leaves part of a bias that every other pipeline has. So N is taken on the low side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dmrinoise.noise.background import EVEN
from dmrinoise.noise.belief import belief
from dmrinoise.noise.model import FEWEST_COILS, MOST_COILS
from dmrinoise.noise.readings import lopsidedness, shape_of_noise

# Shares of the subject, for the reading and for the bound. More are steadier, but hold more signal.
FAINTEST_SHARES = 0.05, 0.03
_SCORE = 1.5  # standard errors of sampling that make one doubt
_LEAST_DOUBT = 0.03  # of a reading: N is not quite the same all over an image
_PURE_NOISE = 0.7  # of the background, the darker part. The rest may hold fat or ghosts
_BY_RESAMPLING = 0.25  # of the shape: what a spline adds to it, with no more skew
_PER_SKEW = 4.0  # eight channels correlated by 0.1 have 9% more skew, and a shape 37% too high
_BOUND_DOUBT = 0.07  # channels: what the scatter of the σ map takes off the darkest voxels
# Set on seeds 0 to 239 of benchmarks/situations.py. The tissue's reading doubts this share of the
# squared signal, for its anisotropy, and of the further channels, for their correlation.
_ANISOTROPY, _CORRELATION = 0.1, 0.07
_MOST_FEEDBACK = 0.9  # at 1, any N explains the data with a σ to match
_FIRST_TRY, _MOST_TRIES = 1.2, 6  # two or three are usual
_UNTOLD = 3.0  # if the range reaches this, a count of 1 is only assumed
_LARGEST_ARRAY = 64.0  # channels. A floor of twice as many is a constant that was added


@dataclass(frozen=True)
class Reading:
    """A value for N, its uncertainty, and the most that N can be.

    slack: the share of that doubt by which the value is more likely too high than too low.
    hidden: how much lower than N it could be, should another reading say so.
    """

    value: float
    doubt: float
    slack: float = 1.0
    most: float = np.inf
    hidden: float = 0.0


@dataclass(frozen=True)
class Coils:
    """N as it is used, the range that the evidence allows, and which evidence weighed most."""

    count: float
    least: float
    most: float
    source: str


def read_tissue(rows: np.ndarray, darkest: np.ndarray, excess: float, crowding: float) -> Reading:
    """From the faintest and the darkest voxels (rows, lowest first) in units of σ.

    excess: the share by which σ² may be too high. crowding: as in ``Evidence``.
    """
    power = rows**2 / 2
    means, variances = power.mean(1), power.var(1, ddof=1)
    level, variance = means.mean(), variances.mean()
    # Anisotropy and pulsation only add variance, so a reading below 1 says no more than 1 does.
    value = max(min(2 * level - variance, level), 1)
    signal = max(level - value, 0)
    bound = np.average((darkest**2).mean(1) / 2, weights=np.arange(len(darkest), 0, -1))
    doubts = (
        max(variance, level) * (2 * excess + excess**2) - 2 * excess * level,
        _SCORE * np.std(2 * means - variances) / len(means) ** 0.5,
        _ANISOTROPY * crowding * signal**2,
        min(_CORRELATION * (value - 1), signal),
        _LEAST_DOUBT * level,
    )
    return Reading(value, float(np.linalg.norm(doubts)), 0.9, bound + _BOUND_DOUBT, signal**2 / 2)


class Air(NamedTuple):
    """What else is known of a background.

    overall: its power in units of the subject's typical σ. uneven, trust, resampled: from 0 to 1.
    """

    overall: float
    uneven: float
    trust: float
    resampled: float


def read_background(rows: np.ndarray, air: Air, excess: float) -> list[Reading]:
    """From its shape and from its level. ``rows`` are in units of the nearest tissue's σ.

    The shape gives N for independent channels, and too much otherwise, which its skew reveals.
    The level gives N unless a scanner has dimmed it. If it is even, the floor is that high
    everywhere, and is held against the subject's typical σ.
    """
    overall, uneven, trust, resampled = air
    powers = (rows**2).mean(1) / 2
    darker = rows[powers <= np.quantile(powers, _PURE_NOISE)]
    shape = max(shape_of_noise(darker), 1)
    shape = 1 + (shape - 1) * float(belief(shape - 1, _BOUND_DOUBT, 2 * _BOUND_DOUBT))
    skew, error = lopsidedness(darker, shape)
    by_shape = max(shape / (1 + _PER_SKEW * max(abs(skew - 1) - error, 0)), 1)
    local = belief(uneven, *EVEN)
    level = float(np.clip(np.median(powers) ** local * overall ** (1 - local), 1, shape))
    too_high = (
        np.hypot(shape - by_shape, min(shape - level, _BY_RESAMPLING * shape) * resampled) / 2
    )
    by_chance = np.hypot(min(_PER_SKEW * shape * error, shape - 1), _LEAST_DOUBT * shape)
    of_shape = float(np.hypot(too_high, by_chance))
    doubt = np.hypot(level * (excess / 4 + uneven), _LEAST_DOUBT) + max(by_shape - level, 0)
    return [
        Reading(by_shape, of_shape / trust, 0.3 * too_high / of_shape),
        Reading(level, doubt / trust, 0),
    ]


def weigh(tissue: Reading | None, background: list[Reading], excess: float) -> Coils:
    """The readings' mean, each weighted by the inverse square of its doubt.

    The floor is 2Nσ², so the range reaches higher by as much as σ² may be in ``excess``.
    """
    if not (readings := [tissue, *background] if tissue else background):
        return Coils(1.0, 1.0, MOST_COILS, "assumed")
    highest = max(each.value for each in readings)
    doubts = [np.hypot(r.doubt, min(r.hidden, 2 * (highest - r.value))) for r in readings]
    weights = np.array(doubts) ** -2.0
    value, slack = weights @ [(each.value, each.slack) for each in readings] / weights.sum()
    doubt = weights.sum() ** -0.5
    # Nearly the value less its doubt, but without a corner where that reaches 1.
    share = slack * doubt / max(value - 1, 1e-6)
    low = 1 + (value - 1) * max(1 - share / 2.5, 0) ** 2.5
    low *= 1 - belief(value, _LARGEST_ARRAY, 2 * _LARGEST_ARRAY)
    bound = np.clip(min(each.most for each in readings), FEWEST_COILS, MOST_COILS)
    # A floor below the Rician one is more often a σ that is a little too high.
    allowed = bound if bound > 1 else 1 - (1 - bound) * belief(1 - bound, 0.1, 0.2)
    count = min(max(low, 1), allowed)
    least = min(max((min(value, bound) - 2 * doubt) * (1 - _CORRELATION), 1), count)
    top = value + max(2 * doubt, min(each.hidden for each in readings))
    most = min(1 + (top - 1) * (1 + 2 * excess), bound * (1 + 3 * excess), MOST_COILS)
    if most > _UNTOLD and count > 1:  # in so wide a range, a fraction of a channel means nothing
        count = 1 + (count - 1) * belief(count, 1.15, 1.5)
    source = "tissue" if tissue and 2 * weights[0] > weights.sum() else "background"
    count, least, most = np.round([count, min(least, count), max(most, count, 1.0)], 2).tolist()
    return Coils(count, least, most, "assumed" if count == 1 and most > _UNTOLD else source)


def count_coils(read: Callable[[float], tuple[Reading | None, list[Reading], float]]) -> Coils:
    """The N that the tissue and the background give back, when ``read`` with the σ that N implies.

    Near the floor a higher N implies a higher σ, which raises the reading in turn. The stronger
    that feedback, the less the tissue can tell. So N is sought from below.
    """
    first, background, excess = read(1)
    found = weigh(first, background, excess)
    before, was, guess = 1.0, found.count - 1, max(found.count, _FIRST_TRY)
    # At 1, a scan that lies wholly near the floor bears itself out. So one more count is tried.
    is_open = found.count > 1 + _LEAST_DOUBT or (not background and found.most > _FIRST_TRY)
    for _ in range(_MOST_TRIES * is_open):
        tissue, background, excess = read(guess)
        if tissue and first:
            feedback = np.clip((tissue.value - first.value) / (guess - 0.99), 0, _MOST_FEEDBACK)
            tissue = replace(tissue, doubt=tissue.doubt / (1 - feedback))
        found = weigh(tissue, background, excess)
        if abs(miss := found.count - guess) < 0.01 * guess or found.count == 1 == was + 1:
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
