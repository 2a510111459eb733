"""Noise scans: what is read from them, and what happens when they do not fit the series."""

import nibabel as nib
import numpy as np
import pytest

import dmrinoise
from dmrinoise.errors import InputError
from dmrinoise.noise.noise_scan import measure_noise_scan
from tests.scans import SIGMA, make_scan

SCAN = make_scan()


def pure_noise(shape, sigma=SIGMA, coils=1):
    channels = np.random.default_rng(1).normal(size=(2 * coils, *shape))
    return (sigma * np.sqrt((channels**2).sum(0))).astype(np.float32)


@pytest.mark.parametrize("volumes", [1, 6])
@pytest.mark.parametrize("coils", [1, 4])
def test_a_varying_sigma_with_a_step_is_read_around_a_blanked_region(volumes, coils):
    x, y, _ = np.indices((40, 12, 40))
    sigma = (10 + x / 8) * np.where(y < 5, 1.6, 1)
    values = pure_noise((*sigma.shape, volumes), sigma[..., None], coils).round()
    values[:, :, :6], values[20, 6, 20] = 0, np.nan
    found = measure_noise_scan(values)
    assert found.coils == pytest.approx(coils, rel=0.05)
    errors = np.abs(found.sigma(None) / sigma - 1)
    assert errors[:, 4:6, 6:].mean() < 0.04 and errors.mean() < 0.04


def test_a_trace_image_and_a_volume_with_signal_are_left_out():
    noise = pure_noise((20, 20, 8, 4))
    trace = noise[..., :3].prod(-1, keepdims=True) ** (1 / 3)
    found = measure_noise_scan(np.concatenate([noise[..., :1] + 50, noise, trace], -1))
    np.testing.assert_allclose(found.level, measure_noise_scan(noise).level, rtol=1e-6)


def test_signed_values_give_sigma_and_no_coil_count():
    found = measure_noise_scan(np.random.default_rng(0).normal(0, 7, (20, 20, 8, 2)))
    assert (found.coils, np.median(found.sigma(4))) == (None, pytest.approx(7, rel=0.03))


@pytest.mark.parametrize("value", [0, 5, np.nan])
def test_a_blank_scan_is_refused(value):
    with pytest.raises(InputError, match="blank"):
        measure_noise_scan(np.full((20, 20, 8, 2), value, np.float32))


@pytest.mark.parametrize(
    ("noise", "message", "estimator"),
    [
        (pure_noise((16, 14, 6, 3), SIGMA / 2), "0.5.* times.*some noise is left", "noise scan"),
        (pure_noise((16, 14, 6, 3), SIGMA * 1.6), "1.[56] times.*may be lost", "noise scan"),
        (pure_noise((16, 14, 6, 3), SIGMA * 3), "times.*not used", "mppca"),
        (SCAN.data[..., :2], "not used.*holds signal", "mppca"),
    ],
    ids=["quiet", "loud", "far too loud", "b0s"],
)
def test_a_disagreement_is_told(noise, message, estimator):
    with pytest.warns(UserWarning, match=f"noise scan disagrees.*{message}"):
        found = dmrinoise.estimate_noise(SCAN.data, noise_scan=noise, coils=1)
    assert found.estimator == estimator


@pytest.mark.filterwarnings("error")
def test_with_a_phase_sigma_is_still_that_of_one_channel():
    values, noise = SCAN.complex_data, pure_noise((16, 14, 6))
    found = dmrinoise.estimate_noise(values.real, imaginary=values.imag, noise_scan=noise)
    assert (found.coils, found.median_sigma) == (0, pytest.approx(SIGMA, rel=0.05))


def test_a_real_noise_scan_is_rician_and_agrees_with_its_series(test_data, recwarn):
    folder = test_data / "paired/philips-noise-scan"
    series, noise = (
        nib.load(folder / f"{name}.nii.gz").get_fdata()[36:92, 36:92] for name in ("dwi", "noise")
    )
    table = (np.loadtxt(folder / f"dwi.{kind}") for kind in ("bval", "bvec"))
    found = dmrinoise.estimate_noise(series, *table, noise_scan=noise)
    assert (found.estimator, found.coils, found.coils_source) == ("noise scan", 1, "noise scan")
    assert not any("noise scan" in str(warning.message) for warning in recwarn)
    inside = (noise > 0).all(-1)
    for z in (5, 6, 11, 12):  # on both sides of its two steps; the last volume is a trace image
        expected = np.mean(noise[:, :, z, :5][inside[:, :, z]] ** 2) / 2
        assert np.mean(found.sigma[:, :, z][inside[:, :, z]] ** 2) == pytest.approx(expected, 0.15)
