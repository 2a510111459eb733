"""Slices that lost signal are listed, and stay where eddy can find them."""

import numpy as np
import pytest
from scipy import ndimage

from dmrinoise.compute.job import Job
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.gtv import Gtv
from dmrinoise.methods.lopdwi import LopDwi
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.xqnlm import XqNlm
from dmrinoise.prepare.dropouts import find_dropouts
from tests.heads import HEAD, ONE_SHELL, clean, noisy, run
from tests.synthetic import scan_of

WHOLE = clean(ONE_SHELL)
LEFT = {(0, 5): 0.5, (4, 9): 0.3, (5, 16): 0.6}  # by slice and volume
TRUTH = WHOLE.copy()
for (slice_number, volume), left in LEFT.items():
    TRUTH[:, :, slice_number, volume] *= left


@pytest.mark.parametrize(
    ("method", "axis"),
    [
        *[(LowRank(), axis) for axis in range(3)],
        (LowRank(0), 0),
        (XqNlm(), 1),
        (Gtv(), 0),
        (LopDwi(), 1),
    ],
    ids=repr,
)
def test_they_are_neither_filled_in_nor_spread(method, axis):
    done = run(np.moveaxis(noisy(TRUTH, 30), 2, axis), ONE_SHELL, method)
    assert {drop.axis for drop in done.dropouts} == {axis}
    listed = {(drop.slice, drop.volume): drop.signal_left for drop in done.dropouts}
    assert listed == pytest.approx(LEFT, abs=0.08)
    result, truth, whole = (
        each[HEAD[..., 0]].mean(0) for each in (np.moveaxis(done.result, axis, 2), TRUTH, WHOLE)
    )
    assert np.abs((result - truth) / whole).max() < 0.04


def test_a_sound_scan_has_none():
    assert not run(noisy(WHOLE, 100), ONE_SHELL).dropouts


def test_plain_motion_makes_none_and_hides_none():
    scheme, random = shelled_scheme([1000], 120, 8), np.random.default_rng(0)
    still = np.moveaxis(clean(scheme), 3, 0)
    moved = [ndimage.shift(v, random.normal(0, 0.5, 3), order=1, mode="nearest") for v in still]
    series = noisy(np.stack(moved, -1), 30)
    series[:, :, 4, 50] *= 0.7
    found = find_dropouts(scan_of(series, scheme), Job())
    assert [(drop.axis, drop.slice, drop.volume) for drop in found] == [(2, 4, 50)]
