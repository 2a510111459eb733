import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dmrinoise.compute.job import Job
from dmrinoise.dmri import tensor
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError


def random_scheme(bvals, seed=0):
    return Scheme.from_table(bvals, np.random.default_rng(seed).normal(size=(len(bvals), 3)))


def random_tensors(count, seed=0):
    values = np.random.default_rng(seed).uniform(2e-4, 2e-3, (count, 1, 3))
    turns = Rotation.random(count, random_state=seed).as_matrix()
    return tensor.from_matrices(turns * values @ turns.transpose(0, 2, 1))


SCHEME = random_scheme([0, 0] + [1000] * 20)


def test_predicted_signal_follows_stejskal_and_tanner():
    tensors = random_tensors(5)
    along = np.einsum("vi,nij,vj->nv", SCHEME.bvecs, tensor.to_matrices(tensors), SCHEME.bvecs)
    signal = tensor.predict_signal(tensors, np.full(5, 80.0), SCHEME)
    np.testing.assert_allclose(signal, 80 * np.exp(-SCHEME.bvals * along), rtol=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("bvals", [[0] + [1000] * 6, [0, 5] + [1000] * 20, [500] * 8 + [1500] * 8])
def test_fit_recovers_clean_tensors(bvals, weighted):
    scheme, truth = random_scheme(bvals), random_tensors(50)
    series = tensor.predict_signal(truth, np.full(50, 300.0), scheme)
    tensors, s0 = tensor.fit_tensors(series, scheme, Job(), weighted=weighted)
    np.testing.assert_allclose(tensors, truth, atol=2e-8)
    np.testing.assert_allclose(s0, 300, rtol=1e-5)


@pytest.mark.parametrize(("weighted", "name"), [(False, "OLS"), (True, "WLS")])
def test_fit_agrees_with_dipy(weighted, name):
    dti = pytest.importorskip("dipy.reconst.dti")
    from dipy.core.gradients import gradient_table

    clean = tensor.predict_signal(random_tensors(200) / 2 + 3e-4 * tensor.IDENTITY, 100, SCHEME)
    series = clean + np.random.default_rng(1).normal(0, 2, clean.shape)
    model = dti.TensorModel(gradient_table(SCHEME.bvals, bvecs=SCHEME.bvecs), fit_method=name)
    tensors, _ = tensor.fit_tensors(series, SCHEME, Job(), weighted=weighted)
    expected = model.fit(series)
    np.testing.assert_allclose(tensor.to_matrices(tensors), expected.quadratic_form, atol=2e-6)
    anisotropy = tensor.fractional_anisotropy(tensor.eigensystem(tensors)[0])
    np.testing.assert_allclose(anisotropy, expected.fa, atol=2e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_fit_leaves_out_gaps_and_derived_volumes(weighted):
    truth = random_tensors(4)
    series = np.column_stack([tensor.predict_signal(truth, 100, SCHEME), np.full(4, 1e4)])
    scheme = Scheme.from_table([*SCHEME.bvals, 1000], [*SCHEME.bvecs, [0, 0, 0]])
    series[0, 3], series[0, 7], series[1], series[2, 5:] = np.nan, np.inf, 0, np.nan
    tensors, s0 = tensor.fit_tensors(series, scheme, Job(), weighted=weighted)
    np.testing.assert_allclose(tensors, truth * [[1], [0], [0], [1]], atol=1e-8)
    np.testing.assert_allclose(s0, [100, 0, 0, 100], rtol=1e-5)


def test_a_voxel_that_lost_its_b0s_gets_no_tensor_from_jitter():
    scheme = Scheme(SCHEME.bvals + SCHEME.is_weighted * (np.arange(22) % 5) * 10, SCHEME.bvecs)
    series = tensor.predict_signal(random_tensors(2), 100, scheme)
    series[0, :2] = np.nan
    assert tensor.fit_tensors(series, scheme, Job())[0].any(1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("scheme", "cause"),
    [
        (random_scheme([0] + [1000] * 5), "too few distinct directions"),
        (Scheme.from_table([0] + [1000] * 9, [[0, 0, 0], *np.tile(np.eye(3), (3, 1))]), "too few"),
        (random_scheme(np.linspace(990, 1010, 30)), "without a b0"),
        (random_scheme([500] * 3 + [1000] * 3), "cannot tell"),
    ],
)
def test_schemes_that_determine_no_tensor_are_refused(scheme, cause):
    with pytest.raises(InputError, match=cause):
        tensor.check_fittable(scheme)


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1e12])
def test_eigensystem_agrees_with_lapack(scale):
    special = [tensor.IDENTITY, np.zeros(6), [1, 0, 0, 2, 0, 2], np.ones(6), [1, 1e-7, 0, 1, 0, 1]]
    tensors = scale * np.vstack([np.random.default_rng(2).normal(size=(300, 6)), special])
    values, vectors = tensor.eigensystem(tensors)
    expected = np.linalg.eigvalsh(tensor.to_matrices(tensors))[:, ::-1]
    np.testing.assert_allclose(values, expected, atol=1e-6 * scale)
    np.testing.assert_allclose(tensor.from_eigensystem(values, vectors), tensors, atol=2e-6 * scale)
    assert np.abs(vectors @ vectors.transpose(0, 2, 1) - np.eye(3)).max() < 1e-6


def test_a_tensor_with_nan_has_no_eigensystem():
    values, vectors = tensor.eigensystem(np.array([[1, np.nan, 0, 2, 0, 3], [1, 0, 0, 2, 0, 3]]))
    assert np.isnan(values[0]).all() and np.isnan(vectors[0]).all()
    assert values[1].tolist() == [3, 2, 1]


def test_anisotropy_of_a_sphere_a_stick_a_disc_and_nothing():
    values = np.array([[2.0, 2, 2], [1, 0, -0.5], [1, 1, 0], [0, 0, 0]])
    np.testing.assert_allclose(tensor.fractional_anisotropy(values), [0, 1, 0.5**0.5, 0])


def test_rotation_matches_the_matrix_product():
    tensors, turn = random_tensors(9), Rotation.random(random_state=4).as_matrix()
    expected = turn @ tensor.to_matrices(tensors) @ turn.T
    np.testing.assert_allclose(tensor.to_matrices(tensor.rotate(tensors, turn)), expected)


@pytest.mark.parametrize("missing", [[], [0, 5, 6, 7, 8, 9]])
def test_the_variance_of_an_ordinary_fit_is_that_of_repeated_fits(missing):
    clean = tensor.predict_signal(np.array([2e-3, 0, 0, 2e-4, 0, 2e-4]), np.array(200), SCHEME)
    noisy = clean + np.random.default_rng(0).normal(size=(4000, len(SCHEME)))
    clean[missing], noisy[:, missing] = 0, np.nan
    fits, _ = tensor.fit_tensors(noisy, SCHEME, Job(), weighted=False)
    expected = tensor.fit_variance(clean[None], SCHEME, weighted=False)[0]
    assert fits.var(0) @ tensor.MULTIPLICITY == pytest.approx(expected, rel=0.06)
    assert expected > 1.3 * tensor.fit_variance(clean[None], SCHEME)[0]
