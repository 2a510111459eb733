import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme
from dmrinoise.evaluation.dropouts import dropouts_of
from dmrinoise.evaluation.residual import measure_residual
from dmrinoise.noise.chi import mean_magnitude
from dmrinoise.noise.correlation import WHITE
from dmrinoise.noise.model import Noise

SCHEME = shelled_scheme([1000], 12)
SIGMA, SLICE, VOLUME, LOSS = 30, 5, 4, 0.4
CLEAN = np.full((24, 24, 10, 13), 200, np.float32)


def darkened(*changes):
    """The clean series, less a share of the loss in each (slice, volume, share)."""
    series = CLEAN.copy()
    for slice_number, volume, share in changes:
        series[:, :, slice_number, volume] *= 1 - share * LOSS
    return series


def judged(result, truth=None, axis=2, mask=None):
    truth = darkened((SLICE, VOLUME, 1)) if truth is None else truth
    original, result = (
        np.ascontiguousarray(np.moveaxis(series, 2, axis), np.float32)
        for series in (add_noise(truth, SIGMA), result)
    )
    grid, job = original.shape[:3], Job()
    noise = Noise(np.full(grid, SIGMA, np.float32), 1, WHITE, "given", "given", SIGMA)
    mask = np.ones(grid, bool) if mask is None else mask
    dropouts = dropouts_of(original, SCHEME, job)
    return measure_residual(original, result, SCHEME, noise, job, mask, dropouts)


def summary(residual):
    figures = residual.figures
    passed = figures["Verdicts"]["Dropouts"]["Passed"]
    return figures["DropoutCount"], figures["DropoutFilled"], figures["DropoutSpread"], passed


@pytest.mark.parametrize("keeps_floor", [False, True])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_share_that_was_filled_in_is_measured_on_any_axis(axis, keeps_floor):
    for filled, passed in [(0, True), (50, False), (100, False)]:
        result = darkened((SLICE, VOLUME, 1 - filled / 100))
        result = SIGMA * mean_magnitude(result / SIGMA, 1) if keeps_floor else result
        assert summary(judged(result, axis=axis)) == (1, pytest.approx(filled, abs=5), 0, passed)


@pytest.mark.parametrize("victim", [(SLICE + 1, VOLUME), (SLICE, VOLUME + 3)])
def test_a_loss_that_spreads_fails(victim):
    residual = judged(darkened((SLICE, VOLUME, 1), (*victim, 0.25)))
    assert summary(residual) == (1, 0, pytest.approx(25, abs=5), False)
    mean, _ = residual.slices.mean_and_spread()
    assert np.unravel_index(mean.argmax(), mean.shape) == victim


def test_drop_outs_side_by_side_are_not_taken_for_spreading():
    both = darkened((SLICE, VOLUME, 1), (SLICE + 1, VOLUME, 1))
    assert summary(judged(both, both)) == (2, 0, 0, True)


def test_without_a_drop_out_in_the_mask_there_are_no_figures():
    assert summary(judged(CLEAN, CLEAN)) == (0, None, None, True)
    below = np.broadcast_to(np.arange(10) < SLICE, CLEAN.shape[:3])
    assert summary(judged(CLEAN, mask=below)) == (1, None, None, None)
