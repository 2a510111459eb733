"""Matching patches, against a search by brute force; and filtering the groups."""

import itertools

import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Block
from dmrinoise.methods.default.components import Estimate, Subspace
from dmrinoise.methods.default.groups import Matching, filter_groups, find_groups
from dmrinoise.noise.correlation import WHITE
from tests.synthetic import rmse, scan_of


def block_of(first, shape, corners, size):
    bounds = np.array([first, np.add(first, shape)])
    return Block(bounds, bounds, corners, tuple(size.tolist()), shape)


def all_corners(shape, size):
    return np.array(list(np.ndindex(*(np.subtract(shape, size) + 1))))


def slow_matches(features, corner, size, radius, farthest):
    """The flat corners of every patch that matches, closest first."""

    def patch(at):
        return features[tuple(map(slice, at, at + size))].astype("f8")

    corners = all_corners(features.shape[:3], size)
    near = corners[np.abs(corners - corner).max(1) <= radius]
    distances = np.array([((patch(other) - patch(corner)) ** 2).sum(-1).mean() for other in near])
    closest = np.argsort(distances)[: np.sum(distances < farthest)]
    return np.ravel_multi_index(tuple(near[closest].T), features.shape[:3]).tolist()


@pytest.mark.parametrize(
    ("shape", "size", "count", "radius", "farthest"),
    [
        ((8, 7, 6), (3, 3, 3), 5, 2, np.inf),
        ((8, 7, 6), (3, 3, 3), 5, 3, 8.5),  # two random patches are 10 apart, so few match
        ((7, 6, 5), (3, 3, 3), 7, 1, np.inf),
        ((12, 9, 1), (3, 3, 1), 2, 3, np.inf),
        ((5, 5, 4), (3, 3, 3), 5, 0, np.inf),
    ],
)
def test_matches_against_brute_force(shape, size, count, radius, farthest):
    features = np.random.default_rng(0).normal(size=(*np.add(shape, 3), count)).astype("f4")
    region, size = tuple(slice(1, 1 + length) for length in shape), np.array(size)
    corners = all_corners(shape, size)
    groups = find_groups(
        Matching(features, radius, farthest), block_of((1, 1, 1), shape, corners, size)
    )
    members = groups.shape[1]
    for corner, group in zip(corners, groups, strict=True):
        expected = slow_matches(features[region], corner, size, radius, farthest)
        assert group.tolist() == (expected + [-1] * members)[:members]


def test_of_equal_matches_the_nearest_are_taken_and_none_twice():
    shape, size, corner = (11, 11, 11), np.array([3, 3, 3]), np.array([[4, 4, 4]])
    flat = Matching(np.ones((*shape, 5), np.float32), 3, 1.0)
    group = find_groups(flat, block_of((0, 0, 0), shape, corner, size))[0]
    found = np.sum((np.transpose(np.unravel_index(group, shape)) - corner) ** 2, 1)
    possible = sorted(np.dot(step, step) for step in itertools.product(range(-3, 4), repeat=3))
    assert len(set(group)) == len(group)
    assert found.tolist() == possible[: len(group)]


def filtered(data, pilot, radius, valid=None):
    scan = scan_of(data, valid=valid)
    estimate = Estimate(Subspace(scan.data.__getitem__, scan.valid, None, Job()), scan.valid)
    estimate.scores[...] = scan_of(pilot, valid=valid).data
    matching = Matching(estimate.scores[..., :5].copy(), radius, np.inf)
    filter_groups(scan, estimate, matching, WHITE, Job())
    return estimate.scores


def test_a_pattern_that_repeats_gains_from_its_matches():
    rng = np.random.default_rng(0)
    truth = np.tile(rng.normal(0, 1, (3, 3, 3, 12)), (6, 5, 3, 1))
    noisy = truth + rng.normal(size=truth.shape)
    alone, together = (rmse(filtered(noisy, truth, radius), truth) for radius in (0, 3))
    assert together < 0.7 * alone < 0.7


def test_signal_far_above_the_noise_passes_even_beside_missing_voxels():
    rng = np.random.default_rng(0)
    truth, valid = rng.normal(0, 300, (17, 16, 5, 20)), rng.random((17, 16, 5)) < 0.8
    result = filtered(truth, truth, 2, valid)
    assert rmse(result, truth, valid) < 0.1
    assert not result[~valid].any()
