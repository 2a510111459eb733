"""Like scans get like answers: the result's level never jumps as the scan changes by degrees."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import dmrinoise
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.transform import Transform
from tests.heads import HEAD, clean, noisy, run, stripped

SCHEME = shelled_scheme([1000, 2500], 15, 2)
TRUTH, HIGHEST = clean(SCHEME), SCHEME.bvals > 2000
LARGEST_JUMP = 0.02


def level(series, scheme=SCHEME, truth=TRUTH, head=HEAD):
    """The highest shell's mean in the head, over the truth's."""
    highest, done = scheme.bvals == scheme.bvals.max(), run(series, scheme, Transform())
    assert done.verdict == "passed"
    return done.result[head][:, highest].mean() / truth[head][:, highest].mean()


@cache
def channel_noises(seed):
    return np.random.default_rng(seed).normal(0, 30, (9, *TRUTH.shape, 2)) @ [1, 1j]


def sum_of_squares(alike, seed):
    common, *own = channel_noises(seed)
    signal = TRUTH / 8**0.5 + alike**0.5 * common
    return np.sqrt(sum(np.abs(signal + (1 - alike) ** 0.5 * each) ** 2 for each in own))


@pytest.mark.parametrize(("form", "seed"), [(np.asarray, 0), (stripped, 1)])
def test_as_the_channels_correlation_grows(form, seed):
    levels = [level(form(sum_of_squares(alike, seed))) for alike in np.arange(0, 0.41, 0.025)]
    assert np.abs(np.diff(levels)).max() < LARGEST_JUMP
    raw = sum_of_squares(0.4, seed)[HEAD][:, HIGHEST].mean() / TRUTH[HEAD][:, HIGHEST].mean()
    assert min(levels) > 0.97 and max(levels) - 1 < (raw - 1) / 2  # it errs low, but not by half


@pytest.mark.parametrize(("alike", "seed"), [(0, 0), (0.2, 1), (1, 1)])
def test_as_the_background_is_zeroed_voxel_by_voxel(alike, seed):
    series, distance = sum_of_squares(alike, seed), ndimage.distance_transform_edt(~HEAD)
    levels = [level(series * (distance <= reach)[..., None]) for reach in np.arange(0, 9, 0.5)]
    assert np.abs(np.diff(levels)).max() < LARGEST_JUMP


@pytest.mark.parametrize("form", [np.asarray, stripped])
@pytest.mark.parametrize("coils", [1, 4])
def test_as_volumes_are_added(coils, form):
    scheme = shelled_scheme([1000], 30)
    scheme = scheme.subset(np.r_[0, 1 + np.random.default_rng(coils).permutation(30)])
    truth = clean(scheme)
    series = form(noisy(truth, 50, coils, seed=coils))
    levels = [
        level(series[..., :n], scheme.subset(np.arange(n)), truth[..., :n]) for n in range(7, 25)
    ]
    assert np.abs(np.diff(levels)).max() < LARGEST_JUMP
    assert levels[-1] == pytest.approx(1, abs=0.015)


def test_a_real_scan_with_a_high_floor_keeps_it_when_cropped_or_masked(test_data):
    folder = test_data / "more/brain-dsi203"
    series = nib.load(folder / "dwi.nii.gz").get_fdata(dtype="f4")
    bvals, bvecs = (np.loadtxt(folder / f"dwi.{kind}") for kind in ("bval", "bvec"))
    head = ndimage.uniform_filter(series[..., 0], 3) > 0.2 * np.percentile(series[..., 0], 99)
    (box,) = ndimage.find_objects(head * 1)
    views = (series, head), (series[box], head[box]), (series * head[..., None], head)
    results = [dmrinoise.transform(view, bvals, bvecs)[inside] for view, inside in views]
    whole, *others = (result[:, bvals > 3000].mean() for result in results)
    assert others == pytest.approx([whole, whole], rel=LARGEST_JUMP)
    assert whole < 0.85 * series[head][:, bvals > 3000].mean()
