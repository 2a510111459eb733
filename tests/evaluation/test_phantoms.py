import numpy as np
import pytest
from scipy import ndimage

from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom

SCHEME = shelled_scheme([1000], 30)


def dipy_tensors(signal):
    dti = pytest.importorskip("dipy.reconst.dti")
    from dipy.core.gradients import gradient_table

    return dti.TensorModel(gradient_table(SCHEME.bvals, bvecs=SCHEME.bvecs)).fit(signal)


def test_the_sinusoid_has_the_papers_tensors():
    phantom = make_phantom("sinusoid", SCHEME, (32, 32, 1))
    fit = dipy_tensors(phantom.signal)
    np.testing.assert_allclose(fit.fa, 0.8 * phantom.white, atol=1e-4)
    np.testing.assert_allclose(fit.trace, 2.1e-3, rtol=1e-4)


@pytest.mark.parametrize("name", ["bundles", "spiral", "sinusoid"])
def test_a_lone_peak_lies_along_the_fastest_diffusion(name):
    phantom = make_phantom(name, SCHEME, (40, 40, 5))
    lone = np.linalg.norm(phantom.peaks[..., 0, :], axis=-1) > 0.99
    axes = dipy_tensors(phantom.signal[lone]).evecs[..., 0]
    assert lone.sum() > 100
    assert np.abs((axes * phantom.peaks[lone, 0]).sum(-1)).min() > 0.985


def test_the_bundles_hold_crossings_pure_tissues_and_partial_volume():
    phantom = make_phantom("bundles", SCHEME)
    parts = np.stack([phantom.white, phantom.grey, phantom.water])
    assert parts.sum(0).max() == pytest.approx(1)
    assert ((parts > 0.999).sum((1, 2, 3)) > 100).all()
    assert ((parts > 0.2).sum(0) > 1).sum() > 1000
    assert (phantom.peaks.any(-1).sum(-1) == 2).sum() > 200
    water = phantom.signal[phantom.water == 1]
    np.testing.assert_allclose(water[:, 1:], 1000 * np.exp(-3), rtol=1e-5)


@pytest.fixture(scope="module")
def textured():
    return make_phantom("textured", SCHEME, (56, 56, 8))


def best_gain_of_a_blur(phantom):
    """In dB, within the tissue, at an SNR of 5."""
    clean, tissue = phantom.signal[..., 1:9], phantom.white + phantom.grey > 0.5
    sigma = clean[tissue].mean() / 5
    noisy = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)
    blurs = (ndimage.gaussian_filter(noisy, (w, w, w, 0)) for w in (0.5, 0.6, 0.7, 0.8))
    return 10 * np.log10(sigma**2 / min(np.mean((blur - clean)[tissue] ** 2) for blur in blurs))


def test_the_textured_phantom_does_not_flatter_a_blur(textured):
    """4.6 dB is the larger of the gains on two real brains."""
    flat = make_phantom("bundles", SCHEME, (56, 56, 8))
    assert best_gain_of_a_blur(textured) < 4.6 < best_gain_of_a_blur(flat) - 1


def test_its_lesions_are_small_and_faint(textured):
    labels, count = ndimage.label(textured.lesions)
    assert count > 15
    assert set(np.bincount(labels.ravel())[1:]) == {1, 8}
    mean = textured.signal[..., 1:].mean(-1)
    around = ndimage.binary_dilation(textured.lesions) & ~textured.lesions & (textured.water == 0)
    assert 1.05 < mean[textured.lesions].mean() / mean[around].mean() < 1.25


def test_its_thin_tracts_are_true_fibres_one_voxel_thick(textured):
    flat = make_phantom("bundles", SCHEME, (56, 56, 8))
    thin = (textured.white > 0.7) & (flat.white == 0)
    assert thin.sum() > 30
    assert not ndimage.binary_erosion(thin, np.ones((2, 2, 2))).any()
    axes, peaks = dipy_tensors(textured.signal[thin]).evecs[..., 0], textured.peaks[thin, 0]
    assert np.median(np.abs((axes * peaks).sum(-1)) / np.linalg.norm(peaks, axis=-1)) > 0.99
