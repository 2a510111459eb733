"""Magnitudes come out positive by estimation, and not by a clip."""

import numpy as np
import pytest
from scipy import stats

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.default import positive
from dmrinoise.prepare.phase_reversal import turn_upright
from tests.synthetic import noisy_phantom, scan_of

SCHEME = shelled_scheme([1000, 3000], 30, 1)


def made_positive(first_shell, second_shell=10.0, valid=None):
    """The result for estimates (voxels, 30) in units of σ, by shell."""
    first_shell, second_shell = np.broadcast_arrays(first_shell, second_shell)
    rows = np.c_[np.full(len(first_shell), 30), first_shell, second_shell]
    scan = scan_of(rows[:, None, None], SCHEME, valid)
    positive.make_positive(scan, Job())
    return [scan.data[:, 0, 0, shell] for shell in SCHEME.shells]


def test_a_faint_sample_of_a_bright_shell_against_scipys_truncated_normal():
    doubt, estimates = positive._DOUBT, np.full((200, 30), 10.0)
    estimates[:, 0] = faint = np.linspace(-6, 8, 200) * doubt
    expected = stats.truncnorm.mean(-faint / doubt, np.inf, loc=faint, scale=doubt)
    np.testing.assert_allclose(made_positive(estimates)[0][:, 0], expected, atol=1e-3)


def test_signal_well_above_the_noise_stays_whatever_the_other_shell_holds():
    rng = np.random.default_rng(0)
    bright = rng.uniform(4, 500, (50, 30))
    result = made_positive(bright, rng.normal(0, 0.3, (50, 30)))[0]
    np.testing.assert_allclose(result, bright, atol=1e-3)


@pytest.mark.parametrize("level", [-50, -1, 0, 0.2, 1, 5])
@pytest.mark.parametrize("spread", [0, 0.1, 1, 100])
def test_any_estimates_come_out_positive_and_in_their_order(level, spread):
    estimates = np.sort(np.random.default_rng(0).normal(level, spread, (50, 30)), axis=1)
    result = made_positive(estimates)[0]
    assert np.isfinite(result).all()
    assert result.min() > 0
    assert np.diff(result, axis=1).min() > -1e-5


def test_a_faint_shell_is_lifted_to_what_magnitudes_resolve_and_no_further():
    levels = np.array([-1, 0.0, 0.6, 1.0])
    result = made_positive(levels[:, None] * np.ones(30))[0].mean(1)
    np.testing.assert_allclose(stats.rice.mean(result[:2]) / stats.rayleigh.mean(), 1.02, atol=2e-3)
    np.testing.assert_allclose(result[2:], levels[2:], atol=0.04)


def test_reversed_signal_is_turned_upright_and_a_true_zero_gets_next_to_no_floor():
    truth = np.array([-3, -0.8, 0, 0.8, 3])[:, None, None, None]
    scan = scan_of(truth + np.random.default_rng(0).normal(0, 0.12, (5, 40, 10, 61)), SCHEME)
    turn_upright(scan, Job())
    np.testing.assert_allclose(scan.data.mean((1, 2, 3)), np.abs(truth).ravel(), atol=0.04)


def test_voxels_without_data_stay_zero():
    valid = np.array([True, False, True])[:, None, None]
    result = made_positive(np.zeros((3, 30)), valid=valid)[0]
    assert result.all(1).tolist() == result.any(1).tolist() == [True, False, True]


@pytest.mark.parametrize("method", [dmrinoise.xqnlm, dmrinoise.lowrank])
def test_no_samples_pile_up_at_a_least_value(method):
    noisy, truth, scheme, tissue = noisy_phantom(shells=(3000,))
    result = method(noisy, scheme.bvals, scheme.bvecs, sigma=25, coils=1)
    faint = result[tissue[..., None] & (truth < 25)]
    assert result.min() > 0
    assert len(faint) > 1000
    assert np.mean(faint < 1.01 * faint.min()) < 0.01
    assert result[..., scheme.is_weighted].mean(-1).min() > 0.27 * 25


def test_real_valued_data_may_stay_negative():
    noisy, truth, _, _ = noisy_phantom(coils=0)
    air = dmrinoise.lowrank(noisy, coils=0)[~truth.any(-1)]
    assert 0.3 < np.mean(air < 0) < 0.7
