import nibabel as nib
import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.transform import Rotation

from dmrinoise import pipeline
from dmrinoise.compute.job import Job
from dmrinoise.dmri import tensor
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.methods.lopdwi.spirals import spiral_scheme
from dmrinoise.methods.tensor_nlm import METRICS, WINDOWS, TensorNlm
from dmrinoise.methods.tensor_nlm.field import TensorField, replace_with_prediction
from dmrinoise.noise.correlation import WHITE
from dmrinoise.noise.model import Noise, NoiseOptions

SCHEME = spiral_scheme(30, 1000, 2)


def two_bundles(shape=(12, 8, 6)):
    """Fibres along x in one half and along y in the other."""
    tensors = np.empty((*shape, 6), np.float32)
    tensors[: shape[0] // 2] = [1.5e-3, 0, 0, 4e-4, 0, 4e-4]
    tensors[shape[0] // 2 :] = [4e-4, 0, 0, 1.5e-3, 0, 4e-4]
    return tensors


def jittered(tensors, spread=6e-5):
    return (tensors + np.random.default_rng(0).normal(0, spread, tensors.shape)).astype(np.float32)


def acquire(tensors, s0=25, coils=1, scheme=SCHEME):
    clean = tensor.predict_signal(tensors, np.array(s0), scheme)
    channels = np.random.default_rng(1).normal(size=(2 * coils, *clean.shape))
    channels[0] += clean
    return np.linalg.norm(channels, axis=0).astype(np.float32)


def noise_of(series, sigma=1.0, coils=1):
    return Noise(
        np.full(series.shape[:3], sigma, np.float32), coils, WHITE, "given", "given", sigma
    )


def fitted(series, scheme=SCHEME, **noise):
    return TensorField.from_series(series, scheme, noise_of(series, **noise), Job())


def filtered(tensors, mask=None, **settings):
    job = Job()
    return TensorNlm(**settings).apply(TensorField.from_tensors(tensors, job), job, mask), job


def error(tensors, truth):
    return np.sqrt(np.mean((tensors - truth) ** 2 @ tensor.MULTIPLICITY))


def slow_filter(tensors, metric, h, window):
    """Equations 2 to 7 of the paper, in µm²/ms."""
    matrices = 1e3 * tensor.to_matrices(tensors).astype(float)
    values, vectors = np.linalg.eigh(matrices)
    logs = vectors * np.log(values)[..., None, :] @ vectors.swapaxes(-1, -2)
    distance = {
        "euclidean": lambda p, q: np.linalg.norm(matrices[p] - matrices[q]),
        "log-euclidean": lambda p, q: np.linalg.norm(logs[p] - logs[q]),
        "riemannian": lambda p, q: np.linalg.norm(np.log(linalg.eigvalsh(*matrices[[p, q]]))),
    }[metric]
    places = np.indices(tensors.shape[:3]).reshape(3, -1).T
    matrices, logs = matrices.reshape(-1, 3, 3), logs.reshape(-1, 3, 3)
    reach = {"3x3x3": [1, 1, 1], "5x5x5": [2, 2, 2], "5x5": [2, 2, 0]}[window]
    result = []
    for p, place in enumerate(places):
        near = np.flatnonzero((np.abs(places - place) <= reach).all(1))
        weights = [np.exp(-((distance(p, q) / h) ** 2)) for q in near]
        result.append(linalg.expm(np.average(logs[near], 0, weights)))
    return 1e-3 * tensor.from_matrices(np.array(result)).reshape(tensors.shape)


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("metric", METRICS)
def test_filter_agrees_with_the_papers_equations(metric, window):
    tensors = jittered(two_bundles((11, 4, 4)))
    tensors[0, :2] = tensors[1, 0]  # equal tensors are the hard case for the cubic's roots
    result, job = filtered(tensors, metric=metric, h=0.9, window=window)
    np.testing.assert_allclose(result, slow_filter(tensors, metric, 0.9, window), atol=5e-9)
    assert job.resolved["repaired_tensors"] == 0


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("s0", [25, 250])
def test_auto_halves_the_error_at_any_noise_level_and_keeps_the_edge(metric, s0):
    truth = two_bundles()
    field = fitted(acquire(truth, s0))
    from_series = TensorNlm(metric).apply(field, Job())
    for result in (from_series, filtered(field.tensors, metric=metric)[0]):
        assert error(result, truth) < 0.65 * error(field.tensors, truth)
        assert error(result[5:7], truth[5:7]) < 0.75 * error(field.tensors[5:7], truth[5:7])


def test_the_variance_of_a_fit_is_its_mean_squared_error():
    truth = two_bundles((16, 16, 8))
    field = fitted(acquire(truth, 40))
    assert field.variance.mean() == pytest.approx(error(field.tensors, truth) ** 2, rel=0.1)


def test_the_floor_of_many_coils_does_not_lower_the_diffusivity():
    truth = two_bundles()
    series = acquire(truth, coils=8)
    trace = {
        n: fitted(series, coils=n).tensors[..., tensor.DIAGONAL].sum(-1).mean() for n in (1, 8)
    }
    assert trace[8] == pytest.approx(2.3e-3, rel=0.015)
    assert trace[1] < 0.95 * 2.3e-3


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("h", [None, 1e-30, 1e30])
def test_any_tensors_come_out_positive_definite_and_the_repairs_are_counted(metric, h):
    tensors = jittered(two_bundles(), 1e-5)
    tensors[0, 0, :3] = [[1e-3, 0, 0, 5e-4, 0, -1e-4], -1e-3 * tensor.IDENTITY, np.full(6, 1e-40)]
    tensors[9, 4, 4] = [1e20, 0, 0, 1, 0, 0]
    result, job = filtered(tensors, metric=metric, h=h)
    assert np.linalg.eigvalsh(tensor.to_matrices(result).astype(float)).min() > 0
    assert job.resolved["repaired_tensors"] == 4


def test_gaps_stay_and_act_as_the_edge_of_the_image():
    tensors = jittered(two_bundles())
    expected, _ = filtered(tensors[:, :, :4])
    tensors[:4, :, 4:], tensors[4:8, :, 4:, 2], tensors[8:, :, 4:, 0] = 0, np.nan, np.inf
    result, _ = filtered(tensors)
    np.testing.assert_array_equal(result[:, :, 4:], tensors[:, :, 4:])
    np.testing.assert_array_equal(result[:, :, :4], expected)


def test_a_mask_limits_what_changes_and_has_no_empty_voxel():
    tensors, mask = jittered(two_bundles()), np.zeros((12, 8, 6), bool)
    mask[3:10, 2:5] = True
    tensors[4, 3, 3], tensors[0, 0, 0] = 0, -tensors[0, 0, 0]
    (result, job), (unmasked, _) = filtered(tensors, mask), filtered(tensors)
    np.testing.assert_array_equal(result[~mask], tensors[~mask])
    assert tensor.is_positive_definite(result[mask]).all()
    assert job.resolved["repaired_tensors"] == 1
    mask[4, 3, 3] = False
    np.testing.assert_array_equal(result[mask], unmasked[mask])


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("h", [None, 0.3])
def test_the_result_follows_the_frame_and_the_unit(metric, h):
    tensors, turn = jittered(two_bundles()), Rotation.random(random_state=3).as_matrix()
    expected = tensor.rotate(filtered(tensors, metric=metric, h=h)[0], turn)
    for unit in (1e-6, 1e3, 1e6):  # m²/s, µm²/ms and µm²/s
        result, _ = filtered(tensor.rotate(tensors, turn) * np.float32(unit), metric=metric, h=h)
        np.testing.assert_allclose(result / unit, expected, atol=1e-8)


def test_intensity_unit_volume_order_and_threads_do_not_matter():
    series, order = acquire(two_bundles((20, 24, 12))), np.random.default_rng(2).permutation(32)
    expected = TensorNlm().apply(fitted(series), Job())
    other = fitted(1e-7 * series.take(order, -1), SCHEME.subset(order), sigma=1e-7)
    np.testing.assert_allclose(TensorNlm().apply(other, Job()), expected, atol=1e-8)
    with Job(3) as job:
        field = TensorField.from_series(series, SCHEME, noise_of(series), job)
        np.testing.assert_array_equal(TensorNlm().apply(field, job), expected)


@pytest.mark.parametrize("gap", [0, np.nan, np.inf, 3e38])
def test_missing_samples_are_left_out_of_the_fit(gap):
    series = acquire(two_bundles())
    kept = np.delete(np.arange(32), 5)
    expected = fitted(series.take(kept, -1), SCHEME.subset(kept))
    series[:, :, 2, 5], series[0, 0, 2] = gap, gap
    field = fitted(series)
    np.testing.assert_allclose(field.tensors[1:, :, 2], expected.tensors[1:, :, 2], atol=1e-8)
    np.testing.assert_allclose(field.variance[1:, :, 2], expected.variance[1:, :, 2], rtol=1e-3)
    assert not field.tensors[0, 0, 2].any()


def test_blank_b0s_are_refused_even_if_the_b_values_jitter():
    series = acquire(two_bundles()) * SCHEME.is_weighted
    with pytest.raises(InputError, match="without a b0"):
        fitted(series, Scheme(SCHEME.bvals + np.arange(32) % 5, SCHEME.bvecs))


def test_directions_that_crowd_one_pole_get_a_warning():
    crowded = spiral_scheme(400, 1000, 1).subset(np.arange(31))
    for scheme, warnings in ((SCHEME, 0), (crowded, 1)):
        series, job = acquire(two_bundles(), scheme=scheme), Job()
        TensorField.from_series(series, scheme, noise_of(series), job)
        assert sum("barely determine" in warning for warning in job.warnings) == warnings


def test_prediction_is_closer_to_the_truth_and_leaves_gaps_and_derived_volumes():
    scheme = Scheme.from_table([*SCHEME.bvals, 1000], [*SCHEME.bvecs, [0, 0, 0]])
    truth = two_bundles()
    series = acquire(truth, scheme=scheme)
    series[0, 0, 0], series[1, 1, 1, 4] = 0, np.nan
    series[0, 0, 1, scheme.is_b0] = 0  # no fit, so the mask gives it a stand-in
    tensors = TensorNlm().apply(fitted(series, scheme), Job(), np.ones(truth.shape[:3], bool))
    result = series.copy()
    replace_with_prediction(result, scheme, tensors, noise_of(series), Job())
    assert (result - tensor.predict_signal(truth, np.array(25), scheme))[2:, ..., :32].std() < 0.4
    np.testing.assert_array_equal(result[..., 32], series[..., 32])
    np.testing.assert_array_equal(np.isnan(result), np.isnan(series))
    np.testing.assert_array_equal(result[0, 0, :2], series[0, 0, :2])


@pytest.mark.parametrize("wrong", [{"metric": "l2"}, {"h": 0}, {"h": np.nan}, {"window": "7x7"}])
def test_settings_out_of_range_are_refused(wrong):
    with pytest.raises(InputError, match="Give"):
        TensorNlm(**wrong)


def test_each_metric_beats_a_plain_fit_on_the_isbi_phantom(test_data):
    folder = test_data / "truth/isbi-b1000-30"
    scheme = Scheme.from_table(np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec"))
    clean = nib.load(folder / "dwi.nii.gz").get_fdata()
    noise = np.random.default_rng(0).normal(0, 181, (2, *clean.shape))
    series = np.hypot(clean + noise[0], noise[1]).astype(np.float32, order="C")
    values, vectors = tensor.eigensystem(tensor.fit_tensors(clean, scheme, Job())[0])
    fa = tensor.fractional_anisotropy(values)
    white = (nib.load(folder / "labels.nii.gz").get_fdata() == 2) & (fa > 0.3)

    def errors(tensors):
        found, axes = tensor.eigensystem(tensors[white])
        cosines = np.abs(np.sum(axes[..., 0] * vectors[white][..., 0], 1)).clip(max=1)
        fa_errors = np.abs(tensor.fractional_anisotropy(found) - fa[white])
        return np.array([np.arccos(cosines).mean(), fa_errors.mean()])

    plain = errors(tensor.fit_tensors(series, scheme, Job(), weighted=False)[0])
    measured = pipeline.measure_noise(series, scheme, NoiseOptions(), Job())
    field = TensorField.from_series(series, scheme, measured, Job())
    for metric in METRICS:
        assert (errors(TensorNlm(metric).apply(field, Job())) / plain < [0.7, 0.9]).all()
