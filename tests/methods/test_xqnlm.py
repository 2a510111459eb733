import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.xqnlm import XqNlm
from dmrinoise.methods.xqnlm.filters import filter_b0, filter_weighted
from dmrinoise.methods.xqnlm.moments import project
from tests.synthetic import noisy_phantom, rmse, scan_of


def slow_patch(samples, scheme, k, settings, centred):
    """All (2m + 1)² magnitudes and the patch's mean, by the paper's Eqs. 2, 3 and 5."""
    angle, root_b = np.radians(settings.patch_angle), np.sqrt(scheme.bvals)
    weights = np.exp(-((root_b - root_b[k]) ** 2) / settings.h_projection**2)
    centre = scheme.bvecs[k] * np.sign(scheme.bvecs[k, 2])
    cosine = scheme.bvecs @ centre
    inside = (np.abs(cosine) >= np.cos(angle)) & (weights > 0.01)
    x, y, z = (scheme.bvecs * np.sign(cosine)[:, None])[inside].T
    phi, phi0 = np.arcsin(z), np.arcsin(centre[2])
    turn = np.arctan2(y, x) - np.arctan2(centre[1], centre[0])
    near = np.sin(phi0) * np.sin(phi) + np.cos(phi0) * np.cos(phi) * np.cos(turn)
    rho = np.arccos(near.clip(-1, 1)) / angle
    north = np.cos(phi0) * np.sin(phi) - np.sin(phi0) * np.cos(phi) * np.cos(turn)
    theta = np.arctan2(np.cos(phi) * np.sin(turn), north)
    share = weights[inside] / weights[inside].sum()
    mean = samples[..., inside] @ share
    values = samples[..., inside] - centred * mean[..., None]
    orders = range(-settings.order, settings.order + 1)
    bases = [
        np.exp(-2j * np.pi * n * rho**2 - 1j * m * theta) * ((m == 0) | (rho * angle > 0.0175))
        for n, m in itertools.product(orders, orders)
    ]
    return np.abs((values * share) @ np.transpose(bases)), mean


def window(voxel, radius):
    return tuple(slice(max(a - radius, 0), a + radius + 1) for a in voxel)


def slow_xqnlm(scan, settings, compensated, coils):
    data, scheme = scan.data.astype("f8"), scan.scheme
    patches = [slow_patch(data, scheme, k, settings, compensated) for k in range(len(scheme))]
    features, means = (np.stack(part, axis=3) for part in zip(*patches, strict=True))
    root_b, result = np.sqrt(scheme.bvals), np.zeros(data.shape)
    prior = np.exp(-((root_b[:, None] - root_b) ** 2) / (2 * settings.sigma_b**2))
    prior *= (
        np.abs(scheme.bvecs @ scheme.bvecs.T) >= np.cos(np.radians(settings.search_angle))
    ) & (prior > 0.05)
    for voxel, k in itertools.product(map(tuple, np.argwhere(scan.valid)), range(len(scheme))):
        near = window(voxel, settings.search_radius)
        distance = ((features[near] - features[voxel][k]) ** 2).sum(-1)
        weights = np.exp(-distance / (2 * settings.beta * features.shape[-1])) * prior[k]
        weights *= scan.valid[near][..., None]
        values = data[near] + compensated * (means[voxel][k] - means[near])
        average = np.average(values**2 if coils else values, weights=weights)
        result[voxel][k] = np.sqrt(max(average - 2 * coils, 0)) if coils else average
    return result


def ramp_scheme(rng, count):
    return Scheme.from_table(np.linspace(500, 3000, count), rng.normal(size=(count, 3)))


@pytest.mark.parametrize(
    ("shelled", "compensated", "coils", "shape"),
    [(True, False, 0, (10, 3, 2)), (True, True, 2, (2, 35, 1)), (False, True, 0, (3, 2, 4))],
)
def test_the_papers_filter_against_its_slow_twin(shelled, compensated, coils, shape):
    rng = np.random.default_rng(0)
    scheme = shelled_scheme([1000, 1500], 9, 0) if shelled else ramp_scheme(rng, 16)
    data = np.abs(rng.normal(3, 1, (*shape, len(scheme))) + rng.normal(size=(*shape, 1)))
    scan = scan_of(data, scheme, rng.random(shape) < 0.85)
    settings = XqNlm("chen2019", patch_angle=55, search_angle=50, order=3).resolve(scheme)
    assert (settings.h_projection > 1) != shelled
    expected = slow_xqnlm(scan, settings, compensated, coils)
    assert rmse(expected, scan.data) > 0.3
    filter_weighted(
        scan, settings, Job(), compensated=compensated, coils=np.full(len(scan.table), coils, "f4")
    )
    np.testing.assert_allclose(scan.data[scan.valid], expected[scan.valid], atol=2e-3)


def test_b0_filter_against_plain_non_local_means():
    data = np.random.default_rng(0).normal(5, 1, (13, 9, 8, 1))
    scan = scan_of(data, Scheme.from_table([0], [[0, 0, 0]]))
    filter_b0(
        scan,
        replace(XqNlm("chen2019").resolve(scan.scheme), search_radius=1),
        Job(),
        coils=np.zeros(len(scan.table)),
    )
    for voxel in [(2, 2, 2), (6, 4, 5), (7, 6, 3)]:
        others = [np.add(voxel, step) for step in itertools.product((-1, 0, 1), repeat=3)]
        distances = [((data[window(o, 1)] - data[window(voxel, 1)]) ** 2).mean() for o in others]
        values = [data[(*other, 0)] for other in others]
        expected = np.average(values, weights=np.exp(-np.array(distances) / 2))
        assert scan.data[(*voxel, 0)] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_features_do_not_change_under_rotation_or_flipped_directions(seed):
    rng, scheme = np.random.default_rng(seed), shelled_scheme([2000], 60, 0)
    block, settings = rng.normal(5, 2, (60, 16)).astype("f4"), XqNlm().resolve(scheme)

    def features(bvecs):
        table = Scheme.from_table(scheme.bvals, bvecs)
        return settings.moments(table, centred=False).features(block)

    upper = scheme.bvecs * np.sign(scheme.bvecs[:, 2:])
    before, turned = features(upper), Rotation.from_rotvec(rng.normal(size=3)).apply(upper)
    np.testing.assert_allclose(features(upper * rng.choice([-1, 1], (60, 1))), before, atol=1e-4)
    stays = turned[:, 2] > 0
    assert 3 < stays.sum() < 60
    np.testing.assert_allclose(features(turned)[stays], before[stays], atol=1e-4)
    # A patch that crosses the equator is mirrored, which swaps l and −l.
    np.testing.assert_allclose(np.sort(features(turned), 1), np.sort(before, 1), atol=1e-4)
    assert np.abs(features(rng.permutation(upper)) - before).max() > 1


def test_projection_keeps_arcs_and_azimuths_even_at_the_pole():
    arc, azimuth = np.array([0.2, 0.4, 0.5]), np.array([0.0, 1.0, 2.5])
    points = np.c_[np.sin(arc) * np.cos(azimuth), np.sin(arc) * np.sin(azimuth), np.cos(arc)]
    rho, theta = project(np.array([0.0, 0, 1]), -points)
    np.testing.assert_allclose(rho, arc)
    np.testing.assert_allclose(np.cos(theta - theta[0]), np.cos(azimuth))


def test_every_variant_helps_and_the_guided_one_beats_its_guide():
    noisy, truth, scheme, tissue = noisy_phantom(40)
    errors = [rmse(dmrinoise.lowrank(noisy), truth, tissue)]
    for variant in ("guided", "chen2019", "chen2016"):
        result = dmrinoise.xqnlm(noisy, scheme.bvals, scheme.bvecs, variant=variant)
        errors.append(rmse(result, truth, tissue))
    assert errors[1] < errors[0] < min(errors[2:])
    assert max(errors) < 0.75 * rmse(noisy, truth, tissue)


def test_a_small_lesion_keeps_its_contrast():
    noisy, truth, scheme, tissue = noisy_phantom()
    voxel = tuple(np.argwhere(tissue)[tissue.sum() // 2])
    marked = noisy.copy()
    marked[voxel] += 5 * 25
    results = [dmrinoise.xqnlm(a, scheme.bvals, scheme.bvecs) for a in (marked, noisy)]
    assert np.mean((results[0] - results[1])[voxel]) / (5 * 25) > 0.93
    assert np.std((results[1] - truth)[tissue]) < 0.7 * np.std((noisy - truth)[tissue])


@pytest.mark.parametrize(
    "wrong",
    [{"variant": "x"}, {"beta": 0}, {"search_radius": 9}, {"patch_angle": 91}, {"order": -1}],
)
def test_parameters_out_of_range_are_refused(wrong):
    with pytest.raises(dmrinoise.InputError, match=next(iter(wrong))):
        XqNlm(**wrong)


def test_a_shell_lost_in_the_floor_comes_out_positive_and_with_less_fa_than_it_had():
    noisy, truth, scheme, tissue = noisy_phantom(shells=(3000,))
    water = tissue & (truth[..., 2:].max(-1) < 2)
    result = dmrinoise.xqnlm(noisy, scheme.bvals, scheme.bvecs)[water]
    assert water.sum() > 10
    assert result.min() > 0
    gradients = pytest.importorskip("dipy.core.gradients")
    table = gradients.gradient_table(scheme.bvals, bvecs=scheme.bvecs)
    model = pytest.importorskip("dipy.reconst.dti").TensorModel(table, fit_method="OLS")
    ours, raw = (model.fit(each).fa for each in (result, noisy[water]))
    assert np.median(ours) < 0.7 * np.median(raw)
