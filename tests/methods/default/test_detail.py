"""What ``--detail`` keeps, and what it costs."""

import warnings
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import dmrinoise
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom
from tests.synthetic import rmse

SIGMA = 20.0
SHAPE = (24, 24, 8)


def grid_scheme():
    """Half of a Cartesian grid in q-space, as DSI samples it."""
    points = np.array([point for point in np.ndindex(5, 5, 5) if point >= (2, 2, 2)]) - 2
    points = points[(points**2).sum(1) <= 6]
    return Scheme.from_table(250 * (points**2).sum(1), points)


SCHEMES = {
    "one shell": shelled_scheme([1000], 20, 2),
    "three shells": shelled_scheme([500, 1000, 1800], 12, 2),
    "grid": grid_scheme(),
}


@cache
def textured_scan(name, sigma=SIGMA):
    """With Gaussian noise, under which a voxel's own mean has no floor to be taken out."""
    made = make_phantom("textured", SCHEMES[name], SHAPE)
    tissue = made.white + made.grey > 0.8
    return add_noise(made.signal, sigma, coils=0), made.signal, tissue


@cache
def denoised(method, name, detail, with_table=True):
    table = (SCHEMES[name].bvals, SCHEMES[name].bvecs) if with_table else ()
    function = getattr(dmrinoise, method)
    return function(textured_scan(name)[0], *table, detail=detail, sigma=SIGMA, coils=0)


def change_of_mean(result, name, volumes, by_level=False):
    """How far the voxels' means over these volumes moved, over the noise of such a mean."""
    noisy, truth, tissue = textured_scan(name)
    levels, bvals = truth[tissue].mean(0), SCHEMES[name].bvals
    weights = np.array([levels[bvals == bvals[v]].mean() if by_level else 1 for v in volumes])
    change = (result - noisy)[tissue][:, volumes] @ weights
    return rmse(change, 0) / (SIGMA * np.linalg.norm(weights))


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(
    ("method", "with_table"), [("xqnlm", True), ("lowrank", True), ("lowrank", False)]
)
def test_a_lesion_of_one_voxel_comes_through(name, method, with_table):
    """It is denser and has slower diffusion, by 6σ in all."""
    (noisy, truth, tissue), scheme = textured_scan(name), SCHEMES[name]
    spots = np.zeros(SHAPE, bool)
    spots[3::6, 3::6, 4] = True
    change = (spots & tissue)[..., None] * truth * (1 + scheme.bvals / scheme.bvals.max())
    change *= 6 * SIGMA / np.linalg.norm(change, axis=-1, keepdims=True).clip(1e-9)
    table = (scheme.bvals, scheme.bvecs) if with_table else ()

    def kept(detail):
        result = getattr(dmrinoise, method)(
            noisy + change, *table, detail=detail, sigma=SIGMA, coils=0
        )
        response = result - denoised(method, name, detail, with_table)
        return (response * change).sum() / (change**2).sum()

    assert kept(1) > max(0.93, kept(0) + 0.02)


def test_the_contrast_between_shell_means_is_filtered():
    """Kurtosis is made of it."""
    (noisy, truth, tissue), shells = textured_scan("three shells"), SCHEMES["three shells"].shells

    def error_of_bend(series):
        low, middle, high = ((series - truth)[tissue][:, shell].mean(1) for shell in shells)
        return rmse(low - 2.5 * middle + 1.5 * high, 0)

    assert error_of_bend(denoised("xqnlm", "three shells", 1)) < 0.5 * error_of_bend(noisy)


def test_anisotropy_keeps_its_power_as_the_noise_grows():
    scheme = SCHEMES["one shell"]

    def power(sigma, detail):
        noisy, truth, tissue = textured_scan("one shell", sigma)
        result = dmrinoise.xqnlm(noisy, scheme.bvals, scheme.bvecs, detail=detail, coils=0)
        found, true = (s[tissue][:, scheme.is_weighted].var(1).mean() for s in (result, truth))
        return found / true

    assert power(SIGMA, 1) == pytest.approx(1, abs=0.05)
    assert power(4 * SIGMA, 1) == pytest.approx(1, abs=0.15)
    assert power(4 * SIGMA, 0) < 0.85


@pytest.mark.parametrize(("method", "with_table"), [("xqnlm", True), ("lowrank", False)])
def test_on_a_grid_each_voxel_keeps_most_of_its_mean_weighted_signal(method, with_table):
    """With a table, each b-value counts by its level."""
    weighted = np.flatnonzero(SCHEMES["grid"].is_weighted)
    kept, smoothed = (
        change_of_mean(denoised(method, "grid", detail, with_table), "grid", weighted, with_table)
        for detail in (1, 0)
    )
    assert kept < 0.55 * smoothed


@pytest.mark.parametrize("name", SCHEMES)
def test_less_detail_gives_less_error(name):
    _, truth, tissue = textured_scan(name)
    errors = [rmse(denoised("xqnlm", name, detail), truth, tissue) for detail in (0, 0.5, 1)]
    assert errors[0] < errors[2] < 0.75 * SIGMA
    assert errors[1] < errors[2]


@pytest.mark.parametrize("method", ["xqnlm", "lowrank"])
def test_half_the_detail_lies_about_halfway(method):
    none, half, whole = (denoised(method, "one shell", detail) for detail in (0, 0.5, 1))
    assert rmse(half, (none + whole) / 2) < 0.16 * rmse(none, whole)


def test_shell_means_of_magnitudes_are_kept_without_their_floor():
    scheme, (_, truth, tissue), sigma = SCHEMES["one shell"], textured_scan("one shell"), 80
    noisy = add_noise(truth, sigma)
    result = dmrinoise.xqnlm(noisy, scheme.bvals, scheme.bvecs, sigma=sigma, coils=1)
    raw, ours = ((series - truth)[..., scheme.is_weighted].mean(-1) for series in (noisy, result))
    inner = ndimage.binary_erosion(tissue)
    assert abs(ours[inner].mean()) < 0.25 * raw[inner].mean()
    assert np.corrcoef(ours[inner], raw[inner])[0, 1] > 0.95


@pytest.mark.parametrize(("sigma", "detail", "hints"), [(250, 1, 1), (250, 0, 0), (SIGMA, 1, 0)])
@pytest.mark.parametrize("method", [dmrinoise.xqnlm, dmrinoise.lowrank])
def test_a_very_noisy_scan_gets_one_hint(method, sigma, detail, hints):
    scheme, noisy = SCHEMES["three shells"], textured_scan("three shells", sigma)[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        method(noisy, scheme.bvals, scheme.bvecs, detail=detail, sigma=sigma, coils=0)
    said = [str(each.message) for each in caught if "very noisy" in str(each.message)]
    assert len(said) == hints
    assert all("--detail 0" in hint for hint in said)


@pytest.mark.parametrize("detail", [-0.1, 1.1, np.nan])
@pytest.mark.parametrize("method", ["xqnlm", "lowrank"])
def test_detail_outside_0_to_1_is_refused(method, detail):
    with pytest.raises(dmrinoise.InputError, match="detail"):
        denoised(method, "one shell", detail)
