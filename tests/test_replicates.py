"""Replicates and the noise left, through the Python functions, against repeated scans."""

import tracemalloc
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

import dmrinoise
from dmrinoise.noise.model import Noise, VolumeGroup
from tests.heads import HEAD, ONE_SHELL, SHAPE, clean, joined, noisy, stripped, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIGMA = 40
TABLE = ONE_SHELL.bvals, ONE_SHELL.bvecs
TRUTH = clean(ONE_SHELL)
RAW = noisy(TRUTH, SIGMA).astype(np.float32)


def size(values):
    return np.sqrt(np.mean(np.square(values)))


def spread(series):
    return np.std(list(series), 0, ddof=1)


def denoised(series=RAW, **options):
    return dmrinoise.lowrank(series, *TABLE, **{"threads": 1} | options)


def channels(seed):
    return SIGMA * np.random.default_rng(seed).normal(size=(*TRUTH.shape, 2)) @ [1, 1j]


def rician(seed):
    return {"series": noisy(TRUTH, SIGMA, seed=seed)}


def four_coils(seed):
    return {"series": noisy(TRUTH, SIGMA, coils=4, seed=seed)}


def with_phase(seed):
    values = TRUTH * np.exp(0.1j * np.indices(TRUTH.shape)[0]) + channels(seed)
    return {"series": np.abs(values), "phase": np.angle(values)}


def zero_filled(seed):
    values = TRUTH + channels(seed)
    for axis in (0, 1):
        values = signal.resample(values, 2 * SHAPE[axis], axis=axis)
    return {"series": np.abs(values), "acquired_matrix": SHAPE[:2]}


@pytest.mark.parametrize("scan", [rician, four_coils, with_phase, zero_filled])
def test_replicates_scatter_as_the_results_of_repeated_scans_do(scan):
    result, replicates = denoised(**scan(0), replicates=3)
    repeats = [result, *(denoised(**scan(seed)) for seed in (1, 2))]
    head = np.kron(HEAD, np.ones((len(result) // len(HEAD),) * 2 + (1,))) > 0
    told, true = spread(replicates)[head], spread(repeats)[head]
    assert 0.85 < size(told) / size(true) < 1.2
    assert size(told) < 0.7 * SIGMA


@cache
def everything():
    result, replicates, left = denoised(replicates=5, noise_left=True)
    return result, list(replicates), left


def test_the_result_is_the_same_whatever_else_is_asked_for():
    result, _, left = everything()
    np.testing.assert_array_equal(denoised(), result)
    for found, expected in zip(denoised(noise_left=True), (result, left), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_the_noise_left_is_the_scatter_of_the_replicates():
    result, replicates, left = everything()
    expected = np.sqrt(np.mean((np.array(replicates[:4]) - result) ** 2, (0, 4)))
    np.testing.assert_allclose(left, expected, rtol=1e-4)
    assert left.dtype == np.float32


def test_replicates_lie_around_the_result_and_above_zero():
    result, replicates, left = everything()
    assert abs(np.mean((np.mean(replicates, 0) - result)[HEAD])) < 0.05 * size(left[HEAD])
    assert np.min(replicates) > 0
    first, second = ((each - result)[HEAD].ravel() for each in replicates[:2])
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1


def test_a_replicate_depends_only_on_its_number():
    result, replicates = denoised(replicates=3, threads=3)
    result[:] = 0  # the caller's to change
    assert len(replicates) == 3
    np.testing.assert_array_equal(replicates[-1], everything()[1][2])
    np.testing.assert_array_equal(list(replicates[:1]), everything()[1][:1])
    with pytest.raises(IndexError):
        replicates[3]


def test_the_replicates_of_two_scans_of_one_head_are_independent():
    """Or the difference between them, replicate by replicate, would seem to have no error."""
    result, (replicate,) = denoised(**rician(5), replicates=1)
    changes = replicate - result, everything()[1][0] - everything()[0]
    assert abs(np.corrcoef([each[HEAD].ravel() for each in changes])[0, 1]) < 0.1


def test_memory_does_not_grow_with_the_count():
    def peak(count):
        tracemalloc.start()
        try:
            assert all(map(np.any, denoised(replicates=count)[1]))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    everything()  # loads the kernels
    assert peak(4) < peak(1) + RAW.nbytes / 2


def test_what_was_passed_through_scatters_as_the_raw_scan_does():
    mask = np.indices(SHAPE)[0] < 8
    result, (replicate,) = denoised(mask=mask, keep_b0=True, replicates=1)
    change, b0s = replicate - result, ONE_SHELL.is_b0
    assert size(change[HEAD & ~mask]) == pytest.approx(SIGMA, rel=0.08)
    assert size(change[HEAD & mask][:, b0s]) == pytest.approx(SIGMA, rel=0.08)
    assert size(change[HEAD & mask][:, ~b0s]) < 0.65 * SIGMA
    rayleigh = SIGMA * np.sqrt(2 - np.pi / 2)
    assert size(change[~HEAD & ~mask]) == pytest.approx(rayleigh, rel=0.15)
    assert replicate.min() >= 0


def test_the_added_noise_has_the_scans_map_and_factors():
    sigma = np.where(np.indices(SHAPE)[2] < 4, 20, 50).astype(np.float32)
    groups = VolumeGroup((0, 1), 0.5), VolumeGroup(tuple(range(2, 20)), 1)
    scales = np.r_[0.5, 0.5, np.ones(18)]
    noise = Noise(sigma, 1, np.tile(np.eye(1, 4), (3, 1)), "given", "given", 35, groups)
    series, nowhere = noisy(TRUTH, sigma[..., None] * scales), np.zeros(SHAPE, bool)
    nowhere[11, 12, 3] = True
    result, (replicate,) = denoised(series, sigma=noise, mask=nowhere, replicates=1)
    unit = np.where(HEAD[..., None], (replicate - result) / (sigma[..., None] * scales), np.nan)
    parts = unit[:, :, :4], unit[:, :, 4:], unit[..., :2], unit[..., 2:]
    assert [np.nanstd(part) for part in parts] == pytest.approx([1] * 4, abs=0.05)


def test_what_is_no_measurement_is_the_same_in_every_replicate():
    scheme = joined(ONE_SHELL, table([1000]), ONE_SHELL.subset(np.array([5])))
    trace = np.exp(np.log(RAW[..., 2:]).mean(-1, keepdims=True))
    series = stripped(np.concatenate([RAW, trace, RAW[..., 5:6]], -1))
    series[11, 12, 3, 7] = np.nan
    result, (replicate,), left = dmrinoise.lowrank(
        series, scheme.bvals, scheme.bvecs, replicates=1, noise_left=True
    )
    assert np.argwhere(np.isnan(replicate)).tolist() == [[11, 12, 3, 7]]
    assert not replicate[~HEAD].any()
    np.testing.assert_array_equal(replicate[..., 20], series[..., 20])
    np.testing.assert_array_equal(replicate[..., 21], replicate[..., 5])
    assert np.mean((replicate != result)[HEAD][:, :20]) > 0.99
    np.testing.assert_array_equal(left > 0, HEAD)


def test_complex_replicates_are_turned_as_the_result_is():
    result, (replicate,) = denoised(**with_phase(0), complex=True, keep_b0=True, replicates=1)
    assert replicate.dtype == np.complex64
    turn = (replicate / result)[HEAD]
    assert np.abs(turn.imag).max() < 1e-4 < turn.real.std()


def test_an_image_gives_images():
    image = nib.Nifti1Image(RAW, np.diag([2, 2, 3, 1]))
    _, (replicate,), left = dmrinoise.xqnlm(image, *TABLE, replicates=1, noise_left=True)
    assert (replicate.shape, left.shape) == (RAW.shape, SHAPE)
    np.testing.assert_array_equal([replicate.affine, left.affine], [image.affine] * 2)


@pytest.mark.parametrize(
    "wrong", [{"replicates": each} for each in (-1, 2.5, np.inf, "8")] + [{"noise_left": "map.nii"}]
)
def test_an_unusable_value_is_refused(wrong):
    with pytest.raises(dmrinoise.InputError, match=next(iter(wrong))):
        denoised(**wrong)
