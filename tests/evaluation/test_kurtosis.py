import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme
from dmrinoise.evaluation.kurtosis import KurtosisMaps, fits_kurtosis, kurtosis_figures
from dmrinoise.evaluation.phantoms import make_phantom
from tests.heads import joined, table

SCHEME = shelled_scheme([1000, 2000], 24, b0s=2)


def signal(diffusivity, kurtosis, scheme=SCHEME):
    decay = scheme.bvals * diffusivity
    return 500 * np.exp(-decay + kurtosis * decay**2 / 6)


def fitted(rows, scheme=SCHEME):
    return KurtosisMaps.fitted(np.array(rows), scheme, np.ones(len(rows), bool), Job())


def test_the_maps_of_a_noisy_phantom_are_dipys():
    dki = pytest.importorskip("dipy.reconst.dki")
    from dipy.core.gradients import gradient_table

    phantom = make_phantom("bundles", SCHEME, (20, 20, 4))
    rows = add_noise(phantom.signal, 8.0)[phantom.grey + phantom.white > 0.9][::3]
    model = dki.DiffusionKurtosisModel(gradient_table(SCHEME.bvals, bvecs=SCHEME.bvecs))  # WLS
    theirs, ours = model.fit(rows.astype(float)), fitted(rows)
    assert np.ptp(ours.fa) > 0.5
    np.testing.assert_allclose(ours.fa, theirs.fa, atol=1e-4)
    np.testing.assert_allclose(ours.md, theirs.md, rtol=1e-4)
    np.testing.assert_allclose(ours.mk, theirs.mk(max_kurtosis=3), atol=0.01)


def test_the_models_own_signal_gives_its_parameters_whatever_a_trace_image_holds():
    scheme = joined(SCHEME, table([1000]))
    maps = fitted([np.r_[signal(8e-4, 1.1), 5]], scheme)
    assert (maps.fa[0], 1e3 * maps.md[0], maps.mk[0]) == pytest.approx((0, 0.8, 1.1), abs=1e-4)


def test_voxels_without_a_signal_give_finite_maps():
    spike = np.eye(1, len(SCHEME), 7)[0]
    maps = fitted([0 * spike, spike, spike - 1, spike * np.nan])
    assert np.isfinite([maps.fa, maps.md, maps.mk]).all()


def test_the_figures_count_tissue_and_leave_out_fluid():
    truth = fitted([signal(8e-4, 1)] * 4 + [signal(3e-3, 0)])
    result = np.array([*(signal(8e-4, k) for k in (1, 1.2, 0.6, -0.2)), signal(3e-3, -0.1)])
    assert kurtosis_figures(result, SCHEME, truth, Job(), is_truth=True) == pytest.approx(
        {"MKError": (0.2 + 0.4 + 1.2) / 4, "BlackVoxels": 25}, abs=1e-3
    )
    assert kurtosis_figures(result, SCHEME, truth, Job(), is_truth=False) == {"BlackVoxels": 25}


def test_it_takes_three_b_values_and_enough_directions():
    one = shelled_scheme([1000], 60)
    jittered = Scheme.from_table(one.bvals + 15 * (np.arange(61) % 3), one.bvecs)
    unfit = [None, one, jittered, shelled_scheme([1000, 2000], 6), table([0, 500, 1000] * 9)]
    unfit.append(shelled_scheme([1000, 2000], 30, b0s=0))
    assert [fits_kurtosis(scheme) for scheme in unfit] == [False] * 6
    assert fits_kurtosis(SCHEME)
    assert fits_kurtosis(joined(shelled_scheme([1000], 6), shelled_scheme([2000], 30, b0s=0)))
