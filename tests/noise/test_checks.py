"""Options that the data contradict, and floors that are none."""

import numpy as np
import pytest
from scipy import ndimage

import dmrinoise
from tests.heads import HEAD, ONE_SHELL, TWO_SHELLS, clean, measure, noisy, run, stripped, table

TRUTH = clean(TWO_SHELLS)
RAW = noisy(TRUTH)
SHALLOW = table(ONE_SHELL.bvals / 2, ONE_SHELL.bvecs)  # no tissue comes near the floor


@pytest.mark.parametrize("form", [np.asarray, stripped])
@pytest.mark.parametrize(("true", "given"), [(1, 4), (1, 32), (8, 1)])
def test_a_coil_count_is_held_against_the_air_or_the_tissue(form, true, given):
    series = form(noisy(TRUTH, coils=true))
    assert f"--coils is {given}, but" in measure(series, TWO_SHELLS, coils=given)[1]
    assert not measure(series, TWO_SHELLS, coils=true)[1]


def test_a_costly_coil_count_that_nothing_confirms_is_named():
    series = stripped(noisy(clean(SHALLOW), 40))
    assert "shows no such floor" in measure(series, SHALLOW, coils=32)[1]
    assert not measure(series, SHALLOW, coils=2)[1]


@pytest.mark.parametrize(
    ("sigma", "words"),
    [(0.05, "noise is left"), (20, "noise is left"), (100, "Signal was removed")],
)
def test_a_sigma_far_from_the_scans_is_named(sigma, words):
    said = measure(RAW, TWO_SHELLS, sigma=sigma)[1]
    assert "--sigma gives" in said and words in said


@pytest.mark.parametrize("true", [50, 400])
def test_the_right_sigma_passes_even_where_tissue_is_at_the_floor(true):
    for factor in (0.8, 1.2):
        assert "--sigma" not in measure(noisy(TRUTH, true), TWO_SHELLS, sigma=factor * true)[1]


@pytest.mark.parametrize("form", [np.asarray, stripped])
def test_a_large_constant_is_not_the_floor_of_many_coils(form):
    raw = form(RAW + 1000)
    done = run(raw, TWO_SHELLS)
    assert (done.noise.coils, done.verdict) == (1, "passed")
    assert done.result[HEAD].mean() == pytest.approx(raw[HEAD].mean(), rel=0.03)
    assert ("constant was probably added" in done.said) == (form is np.asarray)


@pytest.mark.parametrize("raw", [RAW + 100, np.maximum(RAW, 90)], ids=["added", "a lower limit"])
def test_a_small_constant_may_go_as_floor_but_takes_no_signal_with_it(raw):
    """It has the mean, the spread and the skew of a floor of correlated channels."""
    result = run(raw, TWO_SHELLS).result
    for shell in TWO_SHELLS.shells:
        true, found, was = (series[HEAD][:, shell].mean() for series in (TRUTH, result, raw))
        assert 0.99 * true < found < was - 0.2 * (was - true)
    assert np.std((result - TRUTH)[HEAD]) < 0.9 * np.std((raw - TRUTH)[HEAD])


@pytest.mark.parametrize("given", [None, 1, 3, 32])
def test_no_warning_advises_against_giving_a_coil_count(given):
    faint = noisy(np.broadcast_to(np.where(ONE_SHELL.is_b0, 120, 30), (*HEAD.shape, 20)), 10)
    said = measure(faint, ONE_SHELL, coils=given)[1]
    assert ("give it with --coils" in said) == (given is None)
    assert ("--coils is" in said) == (given in (3, 32))
    assert "without" not in said


@pytest.mark.parametrize("method", ["median", "mppca", "piesno"])
def test_the_api_takes_sigma_beside_a_method_as_the_first_releases_did(method):
    with pytest.warns(UserWarning, match="The σ that was given is used"):
        result = dmrinoise.lowrank(stripped(RAW), sigma=50, noise_method=method)
    assert np.array_equal(result, dmrinoise.lowrank(stripped(RAW), sigma=50))


@pytest.mark.parametrize("shape", [(2, 2, 1), (4, 1, 1), (1, 2, 2)])
@pytest.mark.filterwarnings("error")
def test_four_voxels_with_their_sigma_bring_no_word_on_it(shape):
    voxels = RAW[10:, 10:][: shape[0], : shape[1], : shape[2]]
    assert "--sigma" not in run(voxels, TWO_SHELLS, sigma=50).said


def test_a_few_ghosts_do_not_make_a_true_floor_look_raised():
    series = noisy(TRUTH, coils=8)
    series[np.random.default_rng(0).random(series.shape) < 0.001] += 400
    noise, said = measure(series, TWO_SHELLS)
    assert noise.coils > 5 and "constant" not in said


def test_negative_values_from_resampling_leave_the_floor_with_a_word():
    shifted = ndimage.shift(stripped(RAW), [0.4, 0.3, 0, 0], mode="nearest")
    assert "any noise floor stays" in measure(shifted, TWO_SHELLS)[1]
    real_valued = TRUTH + np.random.default_rng(0).normal(0, 50, TRUTH.shape)
    noise, said = measure(real_valued, TWO_SHELLS)
    assert (noise.coils, said) == (0, "")


def test_keep_b0_says_so_when_the_b0s_lie_above_the_threshold():
    arguments = RAW, np.maximum(TWO_SHELLS.bvals, 60), TWO_SHELLS.bvecs + 1e-2
    with pytest.warns(UserWarning, match="no b0 to keep: the lowest b-value is 60"):
        dmrinoise.lowrank(*arguments, keep_b0=True, threads=1)
    kept = dmrinoise.lowrank(*arguments, keep_b0=True, b0_threshold=70, threads=1)
    np.testing.assert_array_equal(kept[..., :2], RAW[..., :2].astype(np.float32))
