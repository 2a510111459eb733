"""Steps 5 and 6, and the limit on step 4, against slow and obvious versions of themselves."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Patches
from dmrinoise.dmri.scan import Dropout
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.default import means
from dmrinoise.methods.default.components import Estimate, Subspace
from dmrinoise.methods.default.detail import Basis, keep_anisotropy, limit_on_groups
from dmrinoise.methods.default.slice_levels import SliceLevels
from dmrinoise.noise.correlation import WHITE
from dmrinoise.noise.model import Noise
from tests.synthetic import scan_of

RANDOM = np.random.default_rng(0)


def slow_means(own, removed):
    """For one patch's voxels (n, bands)."""
    level = own.mean(0)
    variances, axes = np.linalg.eigh(np.cov(own.T) + 0.04**2 * np.outer(level, level))
    return (removed @ axes * variances**4 / (variances**4 + 2.6**4)) @ axes.T


def test_the_means_that_stand_out():
    valid = RANDOM.random((7, 6, 5)) > 0.1
    own = RANDOM.normal([20, 9, 3], [4, 1.7, 1], (*valid.shape, 3)).astype("f4")
    removed = RANDOM.normal(size=own.shape).astype("f4")
    patches = Patches(valid, (5, 5, 5), 3)
    voxels = patches.voxels(patches.corners)
    found = means.standing_out(own, removed, voxels)
    for patch, values in zip(voxels, found.blocks + found.means, strict=True):
        rows = (each.reshape(-1, 3)[patch[patch >= 0]] for each in (own, removed))
        np.testing.assert_allclose(values[patch >= 0], slow_means(*rows), atol=1e-3)


def slow_mean(image, valid, centre=1):
    """Over the valid voxels around each of an image (X, Y, Z, n); ``centre=0`` omits itself."""
    weights = np.einsum("i,j,k->ijk", *3 * [[0.5, 1, 0.5]])[..., None]
    weights[1, 1, 1], there = centre, valid[..., None] * 1.0
    total, count = (ndimage.convolve(v, weights, mode="constant") for v in (image * there, there))
    return total / count.clip(1e-9)


def dot(first, second):
    return (first * second).sum(-1, keepdims=True)


def slow_anisotropy(own, filtered, valid):
    rough = filtered + 0.38 * (own - filtered)
    difference = rough - slow_mean(rough, valid, centre=0)
    power = dot(difference, difference)
    kept = filtered + 0.38 * slow_mean(own - filtered, valid)
    kept += power**3 / (power**4 + 7.4**4) * dot(difference, own - kept) * difference
    signal, left = (slow_mean(dot(each, each), valid) for each in (own, kept))
    return kept * np.sqrt(np.maximum((signal - own.shape[-1] + 0.2) / (left + 0.2), 0.5))


@cache
def two_shells(shape):
    """A scan with gaps whose values stand for an estimate, its basis, and noisier data."""
    random, scheme = np.random.default_rng(1), shelled_scheme([1000, 2000], 8, 1)
    valid = random.random(shape) > 0.1
    values = random.normal(20, 0.6, (*shape, len(scheme))) * valid[..., None]
    scan = scan_of(values, scheme, valid)
    estimate = Estimate(Subspace(scan.data.__getitem__, valid, scheme, Job()), valid)
    estimate.scores[...] = scan.data
    basis = Basis.of(scan, estimate, Noise(np.ones(shape), 0, WHITE, "given", "given", 1))
    return scan, estimate, basis, (scan.data + random.normal(size=values.shape)).astype("f4")


SHAPES = [(11, 37, 19), (20, 18, 2), (9, 20, 1)]  # of several tiles, and thin


@pytest.mark.parametrize("shape", SHAPES)
def test_the_anisotropy_that_comes_back(shape):
    before, _, basis, data = two_shells(shape)
    scan, valid = scan_of(before.data.copy(), before.scheme, before.valid), before.valid
    own, filtered = data @ basis.harmonics, before.data @ basis.harmonics
    keep_anisotropy(scan, own, basis, valid, 1.0, Job())
    change = (slow_anisotropy(own, filtered, valid) - filtered) @ basis.harmonics.T
    assert change[valid].std() > 0.1
    np.testing.assert_allclose(scan.data, before.data + change * valid[..., None], atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_what_the_groups_may_change(shape):
    scan, estimate, basis, data = two_shells(shape)
    change, harmonics = data - scan.data, scan.data @ basis.harmonics
    difference = harmonics - slow_mean(harmonics, scan.valid, centre=0)
    expected = change.copy()
    for band in scan.bands:
        expected[..., band.volumes] -= change[..., band.volumes].mean(-1, keepdims=True)
    expected /= 1 + (dot(difference, difference) / 4) ** 2
    limit = limit_on_groups(scan, estimate, basis, 0.75, Job())
    found = np.array([limit(x, plane) for x, plane in enumerate(change)])
    expected = 0.75 * expected + 0.25 * change
    np.testing.assert_allclose(found[scan.valid], expected[scan.valid], atol=3e-3)


def slow_slice_gains(before, after, near_dropout):
    """(2, 2) for one even slice of 16×16 voxels at unit noise: a gain for each cell of 8×8."""
    missing, level = (s.reshape(2, 8, 2, 8).sum((1, 3)) for s in (before - after, after))
    beside = np.exp(-0.5 / 0.8**2)
    blur = np.array([[1, beside], [beside, 1]]) / (1 + beside)
    excess = ((blur @ missing @ blur) ** 2).sum() / (blur**2 @ np.full((2, 2), 64) @ blur**2).sum()
    trust = 1 if near_dropout else max(1 - 2 / excess, 0)
    whole, by_cell = missing.sum() / level.sum(), (blur @ missing @ blur) / (blur @ level @ blur)
    return 1 + whole + trust * (by_cell - whole)


def test_each_slices_level():
    scan = scan_of(np.full((16, 16, 7, 2), 10.0))
    scan.dropouts = (Dropout(axis=2, slice=0, volume=1, signal_left=0.5),)
    before = RANDOM.normal(10, 1, scan.data.shape).astype("f4")
    before[:8, :, 0, 1] /= 2
    before[:, :8, 5, 0] *= 1.1
    after = RANDOM.normal(10, 0.1, before.shape).astype("f4")
    result = after.copy()
    SliceLevels(scan, before, WHITE, Job()).impose(result)
    for z, v in np.ndindex(7, 2):
        gains = slow_slice_gains(before[:, :, z, v], after[:, :, z, v], z == 0 or (v and z <= 2))
        corners = (result / after)[::15, ::15, z, v]  # beyond the cells' centres it is constant
        np.testing.assert_allclose(corners, gains, rtol=1e-4)
