import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation import odf
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.models import FibreShell, TensorMaps, tensor_errors
from dmrinoise.evaluation.peaks import angle_between, find_peaks, peak_errors
from dmrinoise.evaluation.truth import Truth

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture(scope="module")
def fibres(bundles):
    mask = bundles.white > 0.9
    mask[:, :, [0, 1, 2, 5, 6, 7]] = False
    return mask


@pytest.fixture(scope="module")
def sphere():
    return pytest.importorskip("dipy.data").default_sphere.subdivide(n=1)


def agreement_with_dipy(peaks, odfs, sphere):
    from dipy.direction import peak_directions

    theirs = np.zeros_like(peaks)
    for voxel, amplitudes in zip(theirs, odfs, strict=True):
        found = peak_directions(amplitudes, sphere)[0][:3]
        voxel[: len(found)] = found
    return peak_errors(peaks, theirs)


def test_tensor_errors_equal_those_from_dipys_fit(hardi, bundles, noisy_bundles, dipy_table):
    from dipy.reconst.dti import TensorModel

    mask, series = (
        bundles.water + (bundles.grey + bundles.white < 0.99) == 0,
        (noisy_bundles, bundles.signal),
    )
    ours = tensor_errors(*(TensorMaps.fitted(s, hardi, Job()) for s in series), mask)
    found, true = (TensorModel(dipy_table).fit(s[mask]) for s in series)
    cosines = np.abs((found.evecs * true.evecs)[true.fa > 0.2, :, 0].sum(-1)).clip(max=1)
    assert ours["FAError"] == pytest.approx(np.abs(found.fa - true.fa).mean(), rel=1e-3)
    assert ours["MDError"] == pytest.approx(np.abs(found.md - true.md).mean(), rel=1e-3)
    assert ours["DirectionError"] == pytest.approx(np.degrees(np.arccos(cosines)).mean(), rel=1e-2)


def test_gfa_equals_dipys(hardi, bundles, noisy_bundles, dipy_table):
    from dipy.reconst.shm import CsaOdfModel

    ours = FibreShell.choose(hardi).gfa(noisy_bundles, bundles.mask, Job())
    theirs = CsaOdfModel(dipy_table, 8).fit(noisy_bundles[bundles.mask]).gfa
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_qball_and_its_peaks_equal_dipys(hardi, noisy_bundles, fibres, dipy_table, sphere):
    from dipy.reconst.shm import QballModel

    rows, shell = noisy_bundles[fibres], FibreShell.choose(hardi)
    theirs = QballModel(dipy_table, 8, assume_normed=True).fit(rows).odf(sphere)
    ours = odf.qball(rows[:, 2:], shell.directions, 8) @ odf.harmonics(sphere.vertices, 8).T
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    errors = agreement_with_dipy(shell.peaks(noisy_bundles, fibres, None, Job()), theirs, sphere)
    assert errors["SuccessRate"] > 97
    assert errors["AngularError"] < 2  # their peaks lie on vertices 4° apart


def test_deconvolution_and_its_peaks_equal_dipys(hardi, noisy_bundles, fibres, dipy_table, sphere):
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

    rows, shell = noisy_bundles[fibres], FibreShell.choose(hardi)
    axes = shell.directions
    one_fibre = 500 * np.exp(-3000 * (0.2e-3 + 1.5e-3 * (axes @ axes.T) ** 2))
    response = odf.fibre_response(one_fibre, axes, axes, 8)
    model = ConstrainedSphericalDeconvModel(dipy_table, (np.array([1.7, 0.2, 0.2]) * 1e-3, 500))
    theirs = model.fit(rows).odf(sphere)
    ours = odf.deconvolve(rows[:, 2:], axes, response, 8) @ odf.harmonics(sphere.vertices, 8).T
    assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)
    peaks = shell.peaks(noisy_bundles, fibres, response, Job())
    errors = agreement_with_dipy(peaks, theirs, sphere)
    assert errors["SuccessRate"] > 97
    assert errors["AngularError"] < 2


def test_a_peak_is_found_between_the_vertices():
    axes = np.random.default_rng(0).normal(size=(500, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    peaks = find_peaks(odf.harmonics(axes, 8), 8)
    assert angle_between(peaks[:, 0], axes).max() < 0.5
    assert not peaks[:, 1:].any()
    assert not find_peaks(np.zeros((2, 45)), 8).any()


def test_peak_errors_of_a_worked_example():
    x, y, z, none = *np.eye(3), np.zeros(3)
    tilted = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6), 0])
    true = np.array([[x, y, none], [x, none, none], [x, y, none], [x, none, none]])
    found = np.array([[-y, 3 * x, none], [x, y, z], [x, none, none], [tilted, none, none]])
    assert peak_errors(found, true) == pytest.approx(
        {
            "AngularError": (0 + 0 + 45 + 30) / 4,
            "SuccessRate": 25,
            "OverCountRate": 25,
            "UnderCountRate": 25,
            "PFFD": (0 + 200 + 50 + 0) / 4,
        }
    )


def test_the_clean_phantom_yields_its_own_fibres_and_noise_loses_them(
    hardi, bundles, noisy_bundles
):
    truth = Truth(bundles.signal, hardi, Job(), peaks=bundles.peaks)
    clean, noisy = truth.score(bundles.signal), truth.score(noisy_bundles)
    assert clean["CSD"]["AngularError"] < 2
    assert clean["CSD"]["SuccessRate"] > 85
    assert (clean["FAError"], clean["GFAError"]) == (0, 0)
    assert clean["FreeWaterFA"] < 0.01
    for model in ("QBall", "CSD"):
        assert noisy[model]["AngularError"] > clean[model]["AngularError"] + 0.5


def test_deconvolution_takes_its_response_from_the_result(hardi, bundles):
    """Blunting every fibre alike changes the response, and so must not change the peaks."""
    weighted = bundles.signal[..., 2:]
    blunt = bundles.signal.copy()
    blunt[..., 2:] = (weighted + weighted.mean(-1, keepdims=True)) / 2
    truth = Truth(bundles.signal, hardi, Job(), mask=bundles.white > 0.9, peak_threshold=0.1)
    assert truth.score(blunt)["CSD"]["SuccessRate"] > 97
    assert truth.score(0 * blunt)["CSD"]["UnderCountRate"] == 100


@pytest.mark.parametrize(("threshold", "count"), [(0.5, 1), (0.3, 2)])
def test_the_threshold_decides_whether_a_small_peak_counts(threshold, count):
    large, small = odf.harmonics(np.eye(3)[:2], 8)
    assert find_peaks((large + 0.3 * small)[None], 8, threshold).any(-1).sum() == count


def test_measures_that_the_table_cannot_bear_are_left_out(bundles, hardi):
    six = Scheme(hardi.bvals[1:8], shelled_scheme([3000], 6).bvecs)
    series = bundles.signal[..., 1:8]
    for scheme, present in [(six, {"PSNR", "FAError"}), (None, {"PSNR"})]:
        scores = Truth(series, scheme, Job()).score(series + 1)
        assert set(scores) & {"PSNR", "FAError", "GFA", "CSD"} == present
