import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

import dmrinoise
from dmrinoise.evaluation.acquisition import add_noise, varying_gain
from dmrinoise.noise.readings import shape_of_noise
from dmrinoise.noise.spectrum import split_spectrum
from tests.synthetic import noisy_phantom, phantom, zero_filled_noise

pytestmark = pytest.mark.filterwarnings("ignore:The number of coils is in doubt")


@pytest.mark.parametrize("estimator", ["mean", "median"])
@pytest.mark.parametrize(("rows", "columns"), [(125, 30), (30, 48)])
def test_rank_and_variance_of_a_known_matrix(estimator, rows, columns):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(200, rows, 3)) @ rng.normal(size=(200, 3, columns))
    blocks = 5 * signal + rng.normal(0, 2, signal.shape)
    values = np.linalg.svd(blocks - blocks.mean(1, keepdims=True), compute_uv=False) ** 2
    rank, variance, shortfall = split_spectrum(
        values, columns, np.full(200, rows), independent=1, inflation=1, rule=estimator
    )
    assert np.median(rank) == 3
    assert variance.mean() == pytest.approx(4, rel=0.03)
    assert abs(np.median(shortfall)) < 0.03


@pytest.mark.parametrize("coils", [0, 1, 4])
def test_stationary_noise_is_read_from_the_background(coils):
    noise = dmrinoise.estimate_noise(noisy_phantom(30, coils)[0], method="piesno")
    assert (noise.estimator, noise.coils) == ("piesno", pytest.approx(coils, rel=0.02))
    np.testing.assert_allclose(noise.sigma, 30, rtol=0.01)


def test_piesno_against_dipy():
    piesno = pytest.importorskip("dipy.denoise.noise_estimate").piesno
    noisy = noisy_phantom(30, 4)[0]
    ours = dmrinoise.estimate_noise(noisy, method="piesno", coils=4).median_sigma
    assert ours == pytest.approx(np.median(piesno(noisy, N=4)), rel=0.01)


@pytest.mark.parametrize(("method", "coils"), [("auto", 1), ("auto", 8), ("median", 1)])
def test_varying_noise_is_mapped_despite_the_floor(method, coils):
    truth, _, tissue = phantom()
    sigma = 25 * varying_gain(truth.shape)
    noise = dmrinoise.estimate_noise(add_noise(truth, sigma, coils=coils), method=method)
    assert noise.estimator == ("mppca" if method == "auto" else method)
    assert 0.9 * coils < noise.coils <= coils  # it errs low
    assert np.abs(noise.sigma / sigma - 1)[tissue].mean() < 0.04


@pytest.mark.parametrize("coils", [0.5, 1, 2.5, 12])
def test_coils_of_pure_noise_whatever_each_voxels_sigma(coils):
    rng = np.random.default_rng(0)
    rows = np.sqrt(rng.gamma(coils, size=(30_000, 7))) * rng.uniform(1, 9, (30_000, 1))
    assert shape_of_noise(rows) == pytest.approx(coils, rel=0.02)


def test_coils_are_found_without_a_background_where_tissue_reaches_the_floor():
    noisy, _, _, tissue = noisy_phantom(15, 4, shells=(3000,), shape=(48, 48, 16))
    noisy *= tissue[..., None]
    noise = dmrinoise.estimate_noise(noisy)
    assert noise.coils_source == "tissue"
    assert 3.4 < noise.coils <= 4.2
    with pytest.raises(dmrinoise.InputError, match="background"):
        dmrinoise.estimate_noise(noisy, method="piesno")


@pytest.mark.parametrize("with_b0", [True, False])
def test_faint_signal_is_not_taken_for_the_floor_of_many_coils(with_b0):
    truth = np.full((24, 24, 8, 20), 30.0)
    truth[..., 0] *= 4 if with_b0 else 1
    with pytest.warns(UserWarning, match="coils is in doubt: the scan allows 1 to [3-9]"):
        noise = dmrinoise.estimate_noise(add_noise(truth, 10))
    assert (noise.coils, noise.coils_source) == (1, "assumed")


def test_correlation_is_measured_and_kept_out_of_sigma():
    truth = phantom()[0]
    noise, expected = zero_filled_noise(np.random.default_rng(0), truth.shape, 0.7)
    found = dmrinoise.estimate_noise(truth + 20 * noise, method="mppca")
    np.testing.assert_allclose(found.correlation[1], expected, atol=0.05)
    np.testing.assert_allclose(found.correlation[[0, 2], 1:], 0, atol=0.03)
    assert found.median_sigma == pytest.approx(20, rel=0.03)


def test_resampled_and_denoised_scans_are_called_out():
    noisy = noisy_phantom()[0]
    for changed in (ndimage.shift(noisy, [0.5, 0.5, 0.5, 0], order=1), dmrinoise.lowrank(noisy)):
        with pytest.warns(UserWarning, match="denoising belongs first"):
            dmrinoise.estimate_noise(changed)


def test_high_snr_and_a_dependent_volume_leave_sigma_right():
    truth = phantom(shape=(24, 24, 6))[0] + 200
    noisy = add_noise(truth * 0 + truth[..., :1] * np.linspace(1, 0.3, 32), 0.05)
    noisy[..., 5] = (noisy[..., 6] + noisy[..., 7]) / 2
    assert dmrinoise.estimate_noise(noisy).median_sigma == pytest.approx(0.05, rel=0.05)


def test_water_phantom_against_its_repeats(test_data):
    folder = test_data / "real/phantom-water"
    data = nib.load(folder / "dwi.nii.gz").get_fdata(dtype="f4")[:, :, 6:18]
    bvals = np.loadtxt(folder / "dwi.bval")
    inside = ndimage.binary_erosion(data[..., bvals == 0].mean(-1) > 300, iterations=3)
    repeats = np.sqrt(data[inside][:, bvals == 700].var(1, ddof=1).mean())
    assert dmrinoise.estimate_noise(data).sigma[inside].mean() == pytest.approx(repeats, rel=0.05)


def test_plain_repeats_are_not_taken_for_anatomy(test_data):
    data = nib.load(test_data / "real/brain-6repeats/dwi.nii.gz").get_fdata(dtype="f4")
    noise = dmrinoise.estimate_noise(data)
    brain = ndimage.binary_erosion(data.mean(-1) > np.quantile(data, 0.98) / 3, iterations=2)
    typical = np.median(data[brain].var(1, ddof=1) * 5 / stats.chi2.median(5)) ** 0.5
    assert noise.estimator == "mppca"
    assert np.median(noise.sigma[brain]) == pytest.approx(typical, rel=0.05)


def test_a_cord_scan_whose_surroundings_are_at_the_floor(test_data):
    """Around the cord the weighted volumes are Rayleigh: their level ignores the b0's, and their
    mean and their spread give the same σ. The spread itself is a third less."""
    data = nib.load(test_data / "real/cord-6dir/dwi.nii.gz").get_fdata(dtype="f4")
    b0 = ndimage.uniform_filter(data[..., 0], (3, 3, 1))
    dark, brighter = data[b0 < 90][:, 1:], data[(b0 > 120) & (b0 < 170)][:, 1:]
    assert brighter.mean() == pytest.approx(dark.mean(), rel=0.05)
    from_mean = dark.mean() / np.sqrt(np.pi / 2)
    from_spread = np.sqrt(dark.var(1, ddof=1).mean() / (2 - np.pi / 2))
    assert from_spread == pytest.approx(from_mean, rel=0.03)
    assert dmrinoise.estimate_noise(data).median_sigma == pytest.approx(from_mean, rel=0.05)
