"""Finding the volumes that were computed from others: traces, ADC maps, synthetic b-values.

Such a volume has no noise of its own, whatever its label says. A fit by the volumes that it was
made from leaves nothing but rounding, and the noise model would take that for the noise level.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.samples import robust_spread, unexplained
from dmrinoise.dmri.scheme import Scheme

_ROWS, _ROWS_PER_VOLUME = 1500, 4  # with fewer for each volume, a fit explains the noise too
_OF_OTHERS = 0.3  # of what a fit leaves of a measured volume; an average of ten repeats has this
_OF_ROUNDING = 3.0  # the sources' own rounding comes on top
_OF_LEVEL = 0.003  # no diffusion-weighted measurement has an SNR of 300
_BRIGHTER = 1.15  # than the weighted volumes: a true b0 is, and a trace with its label is not
_SAME_DIRECTION = 0.999  # a cosine
_MOST_MISLABELLED = 2  # computed volumes that were given a direction of their own


def _by_trust(scheme: Scheme | None, levels: np.ndarray) -> np.ndarray:
    """The data show that some volumes depend on each other, but not which of them was computed.

    So a b0 comes first, then the volumes with directions by rising b, and last all others.
    """
    if scheme is None:
        return np.arange(len(levels))
    ranks = np.where(scheme.is_weighted, scheme.shell_bvals, 1e9 + scheme.bvals * ~scheme.is_b0)
    weighted = np.median(levels[scheme.is_weighted]) if scheme.is_weighted.any() else 0
    ranks[np.flatnonzero(scheme.is_b0 & (levels > _BRIGHTER * weighted))[:1]] = -1
    return np.argsort(ranks, kind="stable")


def _left_by_earlier(targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """What is left of each column of ``targets`` after a fit by the earlier ``sources``."""
    basis = np.linalg.qr(np.c_[np.ones(len(sources)), sources[:, :-1]])[0]
    return targets - basis @ np.triu(basis.T @ targets)


def _rounding(rows: np.ndarray) -> np.ndarray:
    """(V,) the standard deviation of each volume's rounding, from its smallest step."""
    steps = np.diff(np.sort(rows, 0), axis=0)
    return np.where(steps > 0, steps, np.inf).min(0) / 12**0.5


def _has_own_direction(scheme: Scheme, computed: np.ndarray) -> np.ndarray:
    others = scheme.bvecs[scheme.is_weighted & ~computed]
    return scheme.is_weighted & (np.abs(scheme.bvecs @ others.T) < _SAME_DIRECTION).all(1)


def computed_volumes(rows: np.ndarray, scheme: Scheme | None, candidates: np.ndarray) -> np.ndarray:
    """(V,) which of the candidates are functions of others, from a sample (voxels, V) of a series.

    A trace or a synthetic b-value is linear in the logarithms, an ADC map is linear in the
    logarithms without being one, and a mean is linear in the values.
    """
    computed, order = np.zeros(len(candidates), bool), _by_trust(scheme, rows.mean(0))
    candidates = candidates & ((rows > 0).mean(0) > 0.5)
    # An exact copy is a measurement that was stored twice.
    firsts = np.unique(rows[:, order].T @ np.sqrt(np.arange(len(rows))), return_index=True)[1]
    order = order[np.sort(firsts)]
    order = order[candidates[order]]
    rows = rows[:, order][(rows[:, order] > 0).all(1)]
    fewest = _ROWS_PER_VOLUME * len(order) + 20
    if len(order) < 3 or len(rows) < fewest:
        return computed
    brightest = np.argsort(-np.log(rows).mean(1), kind="stable")[: max(len(rows) // 3, fewest)]
    rows = rows[brightest[:: max(len(brightest) // max(_ROWS, fewest), 1)]]
    logs = np.log(rows)
    forms = rows * _left_by_earlier(logs, logs), *(_left_by_earlier(rows, s) for s in (logs, rows))
    left = np.min([robust_spread(form) for form in forms], 0)
    exact = left < np.maximum(_OF_ROUNDING * _rounding(rows), _OF_LEVEL * rows.mean(0))
    if exact.any() and (~exact).sum() >= 2:
        # An ADC map has a unit of its own, so these are compared as shares of their levels.
        noise = robust_spread(unexplained(rows[:, ~exact]))
        is_small = left < _OF_OTHERS * np.median(noise)
        is_small |= left / rows.mean(0) < _OF_OTHERS * np.min(noise / rows[:, ~exact].mean(0))
        computed[order] = exact & is_small
    # Where many directions follow from a few, the series is a model's, and has no noise at all.
    if (
        scheme is not None
        and _has_own_direction(scheme, computed)[computed].sum() > _MOST_MISLABELLED
    ):
        return computed & False
    return computed & (scheme is not None or 3 * computed.sum() <= len(order))
