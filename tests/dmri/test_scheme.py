import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmrinoise.dmri.bands import find_bands
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.evaluation.acquisition import shelled_scheme


@given(st.integers(0, 10_000))
def test_shells_survive_jitter_and_shuffling(seed):
    rng = np.random.default_rng(seed)
    nominal = rng.permutation(np.repeat([5, 300, 1000, 2000, 3000], 12))
    scheme = Scheme.from_table(nominal * rng.uniform(0.98, 1.02, 60), rng.normal(size=(60, 3)))
    expected = [np.flatnonzero(nominal == b).tolist() for b in (300, 1000, 2000, 3000)]
    assert [shell.tolist() for shell in scheme.shells] == expected
    assert scheme.is_shelled
    assert np.array_equal(scheme.is_b0, nominal == 5)


def test_a_grid_and_a_ramp_are_not_shells():
    grid = np.indices((7, 7, 4)).reshape(3, -1).T - [3, 3, 0]
    grid = grid[(grid**2).sum(1) <= 13]
    assert not Scheme.from_table(300 * (grid**2).sum(1), grid).is_shelled
    directions = np.random.default_rng(0).normal(size=(80, 3))
    assert not Scheme.from_table(np.linspace(100, 4000, 80), directions).is_shelled


def test_kinds_of_volume_and_opposite_directions():
    bvecs = [[np.nan] * 3, [0, 0, 2], [0, 0, -1], [0, 1, 1], [0, 0, 0]]
    scheme = Scheme.from_table([0, 1000, 1000, 1000, 1000], np.transpose(bvecs))
    assert scheme.is_weighted.tolist() == [False, True, True, True, False]
    assert scheme.is_directionless.tolist() == [False, False, False, False, True]
    np.testing.assert_allclose(np.degrees(scheme.angles[1, 2:4]), [0, 45], atol=1e-6)
    assert np.degrees(scheme.spacing) == pytest.approx(45)


def test_nearest_pairs_are_symmetric_and_hold_each_volumes_nearest():
    scheme = shelled_scheme([1000], 40, 0)
    near = scheme.nearest(np.ones((40, 40), bool), 3)
    assert np.array_equal(near, near.T)
    assert np.take_along_axis(near, np.argsort(scheme.angles, axis=1)[:, :4], 1).all()
    assert near.sum(1).mean() < 6


@pytest.mark.parametrize(
    ("bvals", "bvecs", "cause"),
    [
        ([0, 1000], [[0, 0, 0]], "2 b-values"),
        ([0, -5], np.eye(2, 3), "negative"),
        ([0, 1000], [[0, 0, 0], [np.nan, 0, 1]], "volume 1"),
    ],
)
def test_bad_tables_are_refused(bvals, bvecs, cause):
    with pytest.raises(InputError, match=cause):
        Scheme.from_table(bvals, bvecs)


@pytest.mark.parametrize(
    ("groups", "threshold"),
    [
        ([[0, 5]], 50),
        ([[0, 0.001, 0.004]], 50),
        ([[0, 5, 10, 15]], 50),
        ([[40, 55, 60, 70]], 100),
        ([[0], [10], [25], [50]], 50),
        ([[0], [5], [10], [20], [30], [40], [50]], 50),
        ([[0, 0.1], [41.48, 41.58]], 50),
        ([[10], [20], [50]], 50),
    ],
)
@pytest.mark.parametrize("repeats", [1, 6])
def test_low_b_values_are_one_band_unless_they_were_chosen_to_differ(groups, threshold, repeats):
    rng = np.random.default_rng(0)
    low = np.repeat(np.concatenate(groups), repeats)
    bvals = rng.permutation(np.r_[low, np.full(12, 1000)])
    scheme = Scheme.from_table(bvals, rng.normal(size=(len(bvals), 3)), threshold)
    bands = find_bands(scheme, np.ones(len(bvals)))
    assert [np.unique(bvals[band.volumes]).tolist() for band in bands] == [*groups, [1000]]
    assert [band.is_b0 for band in bands] == [True] + [False] * len(groups)
    assert np.array_equal(scheme.is_b0, bvals <= threshold)
