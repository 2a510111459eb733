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


RAISED = {
    "a small offset": RAW + 100,
    "a large offset": RAW + 1000,
    "an offset without air": stripped(RAW + 1000),
    "a lower limit": np.maximum(RAW, 90),
}


@pytest.mark.parametrize("form", RAISED)
def test_a_raised_background_is_not_the_floor_of_many_coils(form):
    done = run(RAISED[form], TWO_SHELLS)
    assert (done.noise.coils, done.verdict) == (1, "passed")
    assert done.result[HEAD].mean() == pytest.approx(RAISED[form][HEAD].mean(), rel=0.03)
    assert ("constant was probably added" in done.said) == ("without air" not in form)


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
