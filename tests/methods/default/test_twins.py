"""Steps 5 and 6 against slow and obvious versions of themselves."""

import itertools

import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Patches
from dmrinoise.compute.tiles import tiles_of
from dmrinoise.dmri.scan import Dropout
from dmrinoise.methods.default import means
from dmrinoise.methods.default.anisotropy import Neighbours
from dmrinoise.methods.default.slice_levels import SliceLevels
from dmrinoise.noise.correlation import WHITE
from tests.synthetic import scan_of

RANDOM = np.random.default_rng(0)


def slow_means(own, removed, shares):
    """For one patch's voxels (n, bands)."""
    level = own.mean(0)
    covariance = (np.cov(own.T) + 0.01 * np.outer(level, level)) * np.outer(shares, shares)
    variances, axes = np.linalg.eigh(covariance)
    gains = variances**4 / (variances**4 + 3**4)
    return ((removed * shares) @ axes * gains) @ axes.T * shares


@pytest.mark.parametrize("shares", [(1, 1, 1), (0.4, 1, 1), (0, 1, 1)])
def test_the_means_that_stand_out(shares):
    valid = RANDOM.random((7, 6, 5)) > 0.1
    own = RANDOM.normal([20, 9, 3], [4, 1.7, 1], (*valid.shape, 3)).astype("f4")
    removed, shares = RANDOM.normal(size=own.shape).astype("f4"), np.array(shares, "f4")
    patches = Patches(valid, (5, 5, 5), 3)
    voxels = patches.voxels(patches.corners)
    found = means.standing_out(own, removed, shares, voxels)
    for patch, values in zip(voxels, found.blocks + found.means, strict=True):
        rows = (each.reshape(-1, 3)[patch[patch >= 0]] for each in (own, removed))
        np.testing.assert_allclose(values[patch >= 0], slow_means(*rows, shares), atol=1e-3)


def slow_anisotropy(own, filtered, at):
    """The change to one voxel that is two or more from every face. The arrays are (X, Y, Z, n)."""
    removed, steps = own - filtered, list(itertools.product((-1, 0, 1), repeat=3))
    directions = np.array([step for step in steps if step > (0, 0, 0)])
    lines = np.array(
        [np.mean([removed[tuple(at + k * d)] for k in range(-2, 3)], 0) for d in directions]
    )
    powers = 5 * (lines**2).mean(1)
    gains = powers**4 / (powers**4).sum() * np.maximum(1 - 1.6 / powers, 0)

    def around(image):
        return sum(0.5 ** np.abs(step).sum() * image[tuple(at + step)] for step in steps) / 8

    left = around((filtered**2).sum(-1))
    lost = max(around((own**2).sum(-1)) - own.shape[-1] - left, 0)
    growth = np.sqrt(1 + lost / (left + 0.5)) - 1
    return gains @ lines + 0.3 * (1 - gains.sum()) * around(removed) + growth * filtered[tuple(at)]


@pytest.mark.parametrize("count", [5, 12])
def test_the_anisotropy_that_comes_back(count):
    shape = 7, 18, 6
    filtered = RANDOM.normal(size=(*shape, count)).astype("f4")
    own = (1.2 * filtered + RANDOM.normal(size=filtered.shape)).astype("f4")
    own[3, :, 2] += 1.5
    (tile,) = tiles_of(np.ones(shape, bool), 1, 2)
    laid_out = tile.cut(own), tile.cut(filtered), tile.cut_map(np.ones(shape))
    found = tile.view(Neighbours(shape, WHITE).changes(tile, *laid_out), shape)
    for at in np.array([(2, 2, 2), (3, 9, 2), (4, 15, 3)]):
        np.testing.assert_allclose(found[tuple(at)], slow_anisotropy(own, filtered, at), atol=1e-3)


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
