import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.odf import degrees, harmonics
from dmrinoise.methods.default.components import Estimate, Subspace, most_columns

SCHEME, SHAPE = shelled_scheme([2000], 200, 0), (20, 20, 10)


def share_kept(signal, scheme):
    noisy = signal + np.random.default_rng(1).normal(size=signal.shape).astype("f4")
    subspace = Subspace(noisy.__getitem__, np.ones(SHAPE, bool), scheme, Job())
    assert subspace.columns < 50
    return (subspace.expand(subspace.project(signal)) ** 2).sum() / (signal**2).sum()


def test_weak_harmonics_are_kept_where_plain_pca_loses_them():
    fourth = np.linalg.qr(harmonics(SCHEME.bvecs, 4)[:, degrees(4) == 4])[0]
    weights = np.random.default_rng(0).normal(0, 0.35, (10, 10, 5, 9))
    signal = (np.kron(weights, np.ones((2, 2, 2, 1))) @ fourth.T).astype("f4")
    rows = (signal + np.random.default_rng(1).normal(size=signal.shape)).reshape(-1, 200)
    plain = ((np.linalg.eigh(rows.T @ rows)[1][:, -25:].T @ fourth) ** 2).sum() / 9
    assert share_kept(signal, None) > 1.5 * plain
    assert share_kept(signal, SCHEME) > 0.9


@pytest.mark.parametrize("scheme", [None, SCHEME])
def test_one_volumes_own_fine_pattern_is_kept(scheme):
    signal = np.zeros((*SHAPE, 200), "f4")
    signal[..., 7] = 3 * (-1.0) ** np.indices(SHAPE).sum(0)
    assert share_kept(signal, scheme) > 0.97


def test_components_that_find_no_room_are_taken_from_the_data():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(300, 130)))[0]
    signal = (rng.normal(0, 5, (*SHAPE, 130)) @ axes.T).astype("f4")
    noisy = signal + rng.normal(size=signal.shape).astype("f4")
    subspace = Subspace(noisy.__getitem__, np.ones(SHAPE, bool), None, Job())
    assert subspace.columns == most_columns(300) < 130
    scores = subspace.project(noisy)
    assert np.mean((subspace.expand(scores) - signal) ** 2) > 1.5
    assert np.mean((subspace.expand(scores, noisy) - signal) ** 2) < 0.6  # 130 / 300 at best


@pytest.mark.parametrize("ranks", [(2, 30), (30, 2)])
def test_an_estimate_moves_to_a_wider_or_narrower_subspace(ranks):
    rng = np.random.default_rng(0)
    valid, patterns = rng.random(SHAPE) < 0.7, rng.normal(size=(30, 200))
    series = [rng.normal(size=(*SHAPE, n)) @ patterns[:n] for n in ranks]
    series = [(each + rng.normal(size=each.shape)).astype("f4") for each in series]
    old, new = (Subspace(each.__getitem__, valid, None, Job()) for each in series)
    assert old.columns != new.columns
    estimate = Estimate(old, valid)
    estimate.scores[valid] = old.project(series[0][valid])
    expected = new.project(2 * old.expand(estimate.scores.copy()))
    with Job(2) as job:
        estimate.move_to(new, lambda signal: 2 * signal, valid, job)
    np.testing.assert_allclose(estimate.scores, expected, atol=1e-3)
