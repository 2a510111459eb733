"""Slices that lost signal are listed, and stay where eddy can find them."""

import numpy as np
import pytest

from dmrinoise.methods.gtv import Gtv
from dmrinoise.methods.lopdwi import LopDwi
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.xqnlm import XqNlm
from tests.heads import HEAD, ONE_SHELL, clean, noisy, run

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
