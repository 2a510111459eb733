"""What is not data stays as it is, and has no say in the rest of the result."""

from functools import cache

import numpy as np
import pytest

from dmrinoise.methods.gtv import Gtv
from dmrinoise.methods.lopdwi import LopDwi
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.xqnlm import XqNlm
from tests.heads import HEAD, TWO_SHELLS, clean, error, joined, measure, noisy, run, stripped, table

TRUTH = clean(TWO_SHELLS)
RAW = noisy(TRUTH)
VOLUMES = len(TWO_SHELLS)
RANDOM = np.random.default_rng(0)


@cache
def expected(with_air):
    return run(RAW if with_air else stripped(RAW), TWO_SHELLS).result


FILLS = {
    "for a logarithm": 1e-4,
    "negative": -1024,
    "as bright as tissue": 500,
    "by volume": RANDOM.uniform(0, 100, VOLUMES),
    "by voxel": RANDOM.uniform(0, 50, (*HEAD.shape, 1)),
    "rounding errors": RANDOM.uniform(0, 1e-3, RAW.shape),
}


@pytest.mark.parametrize("fill", FILLS)
def test_a_constant_background_is_as_good_as_zeros(fill):
    series = stripped(RAW, FILLS[fill]).astype(np.float32)
    result = run(series, TWO_SHELLS).result
    np.testing.assert_array_equal(result, stripped(expected(False), series))


@pytest.mark.parametrize(("low", "high", "shape"), [(1, 2, RAW.shape), (50, 150, RAW.shape[2:])])
def test_a_background_that_is_too_quiet_or_flat_in_each_slice_is_no_air(low, high, shape):
    noise, _ = measure(stripped(RAW, RANDOM.uniform(low, high, shape)), TWO_SHELLS)
    assert noise.coils == pytest.approx(1, abs=0.02) and noise.coils_source != "background"


def assert_set_aside(series, scheme, foreign, with_air, words):
    done = run(series, scheme)
    np.testing.assert_array_equal(done.result[..., foreign], series[..., foreign].astype("f4"))
    np.testing.assert_array_equal(np.delete(done.result, foreign, -1), expected(with_air))
    assert words in done.said


@pytest.mark.parametrize(
    ("at", "bval", "with_air"), [(0, 0, True), (VOLUMES, 0, False), (VOLUMES, 1000, True)]
)
def test_volumes_of_noise_are_set_aside(at, bval, with_air):
    series = np.insert(RAW, [at, at], noisy(0 * RAW[..., :2], seed=2), -1)
    scheme = table(
        np.insert(TWO_SHELLS.bvals, [at, at], bval), np.insert(TWO_SHELLS.bvecs, [at, at], 1, 0)
    )
    series = series if with_air else stripped(series)
    assert_set_aside(series, scheme, [at, at + 1], with_air, f"only noise: volume {at}, {at + 1}")


@pytest.mark.parametrize(
    ("low", "high", "with_air"), [(-np.pi, np.pi, False), (0, 4095, True), (-4096, 4094, True)]
)
def test_phase_volumes_are_set_aside(low, high, with_air):
    turns = np.indices(RAW.shape)[0] / 20 + RANDOM.random(RAW.shape[2:])
    turns = np.where(HEAD[..., None], turns + RANDOM.normal(0, 0.02, RAW.shape), RAW) % 1
    series = np.concatenate([RAW, low + (high - low) * turns], -1)
    series = series if with_air else stripped(series)
    phases = list(range(VOLUMES, 2 * VOLUMES))
    assert_set_aside(series, joined(TWO_SHELLS, TWO_SHELLS), phases, with_air, "holding a phase")


def test_trace_and_adc_images_are_set_aside():
    trace = np.exp(np.log(RAW[..., 2:12]).mean(-1))
    series = np.concatenate([RAW, np.stack([trace, 1e3 * np.log(RAW[..., 0] / trace)], -1)], -1)
    scheme = joined(TWO_SHELLS, table([1000, 1000]))
    assert_set_aside(series, scheme, [VOLUMES, VOLUMES + 1], True, "trace or ADC")


@pytest.mark.parametrize("method", [LowRank(), XqNlm(), LopDwi(), Gtv()], ids=repr)
def test_spherical_encoding_beside_a_shell_is_denoised(method):
    scheme = joined(TWO_SHELLS.subset(np.arange(12)), table([1000] * 6))
    truth = clean(scheme)
    done = run(noisy(truth), scheme, method)
    assert error(done.result[..., 12:], truth[..., 12:]) < 0.7 * 50
    assert ("lowrank" in done.said) == isinstance(method, XqNlm)


@pytest.mark.parametrize("bvals", [[0] * 4, [0, 10, 20, 50, 100, 200, 400, 600, 800, 1000]])
def test_a_series_without_directions_goes_to_lowrank(bvals):
    truth = clean(table(bvals))
    done = run(noisy(truth), table(bvals), XqNlm())
    assert done.method == LowRank() and "denoised with lowrank" in done.said
    assert error(done.result, truth) < 0.6 * 50


def scaled_to(top, percentile):
    return np.round(RAW * top / np.percentile(RAW[..., 0][HEAD], percentile)).astype(int)


@pytest.mark.parametrize(("dtype", "percentile"), [("i2", 99.5), ("i2", 85), ("i1", 99)])
def test_values_that_wrapped_to_negative_are_put_back(dtype, percentile):
    whole = scaled_to(np.iinfo(dtype).max, percentile)
    done = run(whole.astype(dtype), TWO_SHELLS)
    np.testing.assert_array_equal(done.result, run(whole, TWO_SHELLS).result)
    assert "overflow" in done.said


def test_negative_values_that_wrapped_to_the_top_are_put_back():
    whole = np.round(RAW).astype(int) - 5
    done = run(whole.astype(np.uint16), TWO_SHELLS)
    np.testing.assert_array_equal(done.result, run(whole, TWO_SHELLS).result)
    assert "overflow" in done.said


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_values_that_wrapped_to_zero_are_named_but_clipped_ones_are_not(bits):
    whole = scaled_to(2**bits, 95)
    assert "overflow" in measure(whole % 2**bits, TWO_SHELLS)[1]
    whole[10, 12, 4, 0], whole[[9, 11], 12, 4, 0] = 3, 2**bits  # a vessel in fluid
    assert "overflow" not in measure(whole.clip(0, 2**bits - 1), TWO_SHELLS)[1]
