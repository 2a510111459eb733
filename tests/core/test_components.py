import numpy as np
import pytest

from dmrinoise.core.components import Subspace
from dmrinoise.core.job import Job
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.odf import degrees, harmonics

SCHEME, SHAPE = shelled_scheme([2000], 200, 0), (20, 20, 10)


def share_kept(signal, scheme):
    noisy = signal + np.random.default_rng(1).normal(size=signal.shape).astype("f4")
    subspace, kept = Subspace(noisy, np.ones(SHAPE, bool), scheme, Job()), signal.copy()
    assert subspace.columns < 50
    with subspace.holding(kept):
        pass
    return (kept**2).sum() / (signal**2).sum()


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
