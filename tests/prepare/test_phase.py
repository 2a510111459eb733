import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.errors import InputError
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom
from dmrinoise.prepare.phase import rotate_to_real
from dmrinoise.prepare.phase_pairing import _from_other_volumes
from dmrinoise.prepare.phase_units import to_radians
from tests.synthetic import phantom

TURN, SIGMA = 2 * np.pi, 40
TRUTH = phantom()[0][..., 1:7]
HEAD = TRUTH[..., :1] > 0
RANDOM = np.random.default_rng(0)
X, Y = np.indices(TRUTH.shape[:2])[..., None, None]
BACKGROUND = 0.3 * X + np.sin(Y / 8) + RANDOM.uniform(-3, 3, TRUTH.shape[2:])  # of each slice
NOISE = RANDOM.normal(size=(*TRUTH.shape, 2)) @ [1, 1j]
WITHOUT_BACKGROUND = TRUTH + SIGMA * NOISE
MAGNITUDE = np.abs(WITHOUT_BACKGROUND).astype("f4")
UNWRAPPED = BACKGROUND + np.angle(WITHOUT_BACKGROUND)
PHASE = np.angle(np.exp(1j * UNWRAPPED))
SCRAMBLED = RANDOM.uniform(-np.pi, np.pi, TRUTH.shape)


def rotated(phase=PHASE, magnitude=MAGNITUDE, named=None):
    series, job = np.array(magnitude, "f4", order="C"), Job()
    return rotate_to_real(series, phase.astype("f4"), job, named), series, job


def assert_is_the_real_part(series, where=...):
    error = (series - WITHOUT_BACKGROUND.real)[where]
    assert abs(error.mean()) < 0.05 * SIGMA


@pytest.mark.parametrize(("axis", "named"), [(0, 0), (1, 1), (0, None), (1, None), (0, 2), (2, 1)])
def test_slices_across_any_axis_named_or_not(axis, named):
    phase, magnitude = (np.moveaxis(image, 2, axis) for image in (PHASE, MAGNITUDE))
    used, series, job = rotated(phase, magnitude, named)
    assert (used, job.resolved) == (True, {"slice_axis": axis})
    assert_is_the_real_part(np.moveaxis(series, axis, 2))
    is_misnamed = named not in (None, axis)
    assert ["SliceEncodingDirection" in text for text in job.warnings] == [True] * is_misnamed


@pytest.mark.parametrize(("slices", "sigma"), [(1, 40), (2, 40), (2, 400), (10, 400)])
def test_a_thin_or_faint_scan_raises_no_false_alarm(slices, sigma):
    values = ((TRUTH + sigma * NOISE) * np.exp(1j * BACKGROUND))[:, :, -slices:]
    used, _, job = rotated(np.angle(values), np.abs(values), named=2)
    assert (used, job.resolved, job.warnings) == (True, {"slice_axis": 2}, [])


@pytest.mark.parametrize(
    ("phase", "magnitude", "cause"),
    [
        (SCRAMBLED, MAGNITUDE, "bright voxels would lose"),
        (SCRAMBLED, MAGNITUDE * HEAD, "not smooth"),
        (SCRAMBLED, np.abs(TRUTH + 500 * NOISE), "not smooth"),
        (np.roll(PHASE, 9, axis=0), MAGNITUDE, "bright voxels would lose"),
        (BACKGROUND, MAGNITUDE, "lacks the noise"),
        (MAGNITUDE / MAGNITUDE.max(), MAGNITUDE, "lacks the noise"),
        (np.nan * PHASE, MAGNITUDE, "no signal would be left"),
    ],
    ids=["noise", "stripped", "faint", "another head", "filtered", "a magnitude", "unknown"],
)
def test_a_phase_that_does_not_fit_leaves_the_magnitudes(phase, magnitude, cause):
    used, series, job = rotated(phase, magnitude)
    assert not used
    np.testing.assert_array_equal(series, magnitude.astype("f4"))
    assert [cause in text for text in job.warnings] == [True]


def test_one_slice_with_a_spoilt_phase_keeps_its_signal():
    phase, spoilt = PHASE.copy(), np.zeros(PHASE.shape, bool)
    spoilt[:, :, 4, 3] = True
    phase[spoilt] = SCRAMBLED[spoilt]
    used, series, job = rotated(phase)
    np.testing.assert_array_equal(series[spoilt], MAGNITUDE[spoilt])
    assert_is_the_real_part(series, ~spoilt)
    assert (used, ["volume 3 (" in text for text in job.warnings]) == (True, [True])


@pytest.mark.parametrize("fill", [0, -np.pi, np.nan])
def test_a_masked_phase_serves_inside_its_mask(fill):
    phase = np.where(HEAD, PHASE, fill).astype("f4")
    to_radians(phase)
    _, series, job = rotated(phase)
    assert_is_the_real_part(series, HEAD[..., 0])
    np.testing.assert_array_equal(series[~HEAD[..., 0]], MAGNITUDE[~HEAD[..., 0]])
    assert ["is masked" in text for text in job.warnings] == [True]
    assert not rotated(phase, MAGNITUDE * HEAD)[2].warnings


def assert_reads_as_the_phase(stored, unit=None, inside=True, tolerance=0.02):
    phase = np.array(stored * inside, "f4")
    to_radians(phase, unit)
    turn = np.exp(1j * (phase - PHASE))[np.isfinite(phase)]
    assert len(turn) > 0.9 * (inside * np.ones(PHASE.shape)).sum()
    np.testing.assert_allclose(turn, turn.mean(), atol=tolerance)


@pytest.mark.parametrize("inside", [True, HEAD], ids=["whole", "masked"])
@pytest.mark.parametrize(
    ("stored", "unit"),
    [
        (PHASE / TURN + 0.5, None),
        (PHASE / np.pi, None),
        (PHASE / np.pi, "rad"),
        ((PHASE / np.pi * 500).round(), None),
        ((PHASE / np.pi * 32767).round(), None),
        ((PHASE / np.pi * 4096).round(), "rad"),
        (UNWRAPPED, None),
        (np.unwrap(PHASE, axis=0), "rad"),
        (np.unwrap(PHASE, axis=2), None),
        (PHASE + TURN * (SCRAMBLED > 0), None),
        (np.degrees(UNWRAPPED), "deg"),
        (1000 * UNWRAPPED, "mrad"),
    ],
    ids=lambda value: f"{value.min():.0f}..{value.max():.0f}" if np.ndim(value) else str(value),
)
def test_every_scaling(stored, unit, inside):
    assert_reads_as_the_phase(stored, unit, inside)


@settings(max_examples=25)
@given(st.floats(-2, 5), st.sampled_from([0, 0.5]))
def test_one_turn_is_the_range_whatever_its_length(exponent, offset):
    # A range within 4% of a usual scale's is taken for that one.
    assert_reads_as_the_phase((PHASE / TURN + offset) * 10**exponent, tolerance=0.04 * np.pi)


def test_radians_that_span_less_than_a_turn_stay_radians():
    stored = (0.01 * X + 0.05 * NOISE.real).astype("f4")
    to_radians(phase := stored.copy())
    np.testing.assert_array_equal(phase, stored)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [(MAGNITUDE, "one turn"), (np.degrees(UNWRAPPED), "one turn"), (0 * PHASE, "blank")],
)
def test_values_of_no_known_unit_are_refused(stored, cause):
    with pytest.raises(InputError, match=cause):
        to_radians(np.array(stored, "f4"))


def test_a_bent_phase_takes_little_of_a_faint_signal():
    rng = np.random.default_rng(1)
    x, y = np.indices((64, 64))[..., None, None]
    bent = 1.5 * (np.sin(x / 8) + np.cos(y / 8))
    values = 2 + rng.normal(size=(64, 64, 4, 4, 2)) @ [1, 1j]
    used, series, _ = rotated(np.angle(values * np.exp(1j * bent)), np.abs(values), named=2)
    assert used
    assert abs((series - values.real).mean()) < 0.018  # one pass of the blur takes 0.026


def test_another_runs_phase_is_noticed_and_takes_no_signal():
    """It has the same head and the same background, and only other noise."""
    truth, background = phantom()[0], BACKGROUND[..., :1]
    noise = np.random.default_rng(3).normal(0, 100, (2, *truth.shape, 2)) @ [1, 1j]
    values, other = truth + noise
    assert rotated(background + np.angle(values), np.abs(values))[0]
    used, series, job = rotated(background + np.angle(other), np.abs(values))
    assert not used
    np.testing.assert_array_equal(series, np.abs(values).astype("f4"))
    assert ["its noise is not that of" in text for text in job.warnings] == [True]


def test_a_prediction_from_other_volumes_against_a_fit_without_that_voxel():
    values = np.random.default_rng(2).normal(size=(5, 60)) + np.linspace(0, 3, 60)
    predicted = _from_other_volumes(values)[0]
    for volume, voxel in (0, 0), (3, 17), (4, 59):
        rest, others = np.delete(values, voxel, 1), np.arange(5) != volume
        fit = np.linalg.lstsq(rest[others].T, rest[volume], rcond=None)[0]
        assert predicted[volume, voxel] == pytest.approx(values[others, voxel] @ fit, abs=5e-3)


def gain_from_the_phase(sigma):
    """In dB, for the b0s and each shell of a scan that rings, from 6/8 of k-space."""
    scheme = shelled_scheme([1000, 3000], 12, 3)
    fine = make_phantom("textured", scheme, (48, 48, 4)).signal
    fine = fine * (fine[..., :1] > 0.5 * fine[..., 0].mean())
    lines = np.r_[0:16, -16:0]
    is_acquired = (lines >= -8)[:, None, None]
    spectrum = np.fft.fft2(fine, axes=(0, 1), norm="forward")[lines][:, lines] * is_acquired
    noise = np.random.default_rng(0).normal(0, sigma / 32, (*spectrum.shape, 2)) @ [1, 1j]
    clean, noisy = (
        np.fft.ifft2(each, axes=(0, 1), norm="forward")
        for each in (spectrum, spectrum + noise * is_acquired)
    )
    head, table = np.abs(clean[..., 0]) > np.abs(clean[..., 0]).mean(), (scheme.bvals, scheme.bvecs)
    without, with_it = (
        ((dmrinoise.xqnlm(np.abs(noisy), *table, phase=phase) - np.abs(clean))[head] ** 2).mean(0)
        for phase in (None, np.angle(noisy))
    )
    return [
        10 * np.log10(without[v].sum() / with_it[v].sum()) for v in (scheme.is_b0, *scheme.shells)
    ]


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_phase_costs_a_bright_scan_nothing_and_helps_a_faint_one():
    assert min(gain_from_the_phase(10)) > -0.15
    assert gain_from_the_phase(120)[-1] > 0.3
