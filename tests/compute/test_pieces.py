"""Patches, tiles and jobs: cutting an image up and putting it together again."""

import ctypes
import itertools
import time
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Filtered, Patches, average_blocks, box, gather
from dmrinoise.compute.simd import LANES
from dmrinoise.compute.smoothing import blur, interpolate, weighted_blur
from dmrinoise.compute.tiles import add_tiles, tiles_of

shapes = st.tuples(st.integers(1, 21), st.integers(1, 40), st.integers(1, 11))


def random_scan(shape):
    rng = np.random.default_rng(shape)
    valid = rng.random(shape) < 0.8
    valid[len(valid) // 4 : len(valid) * 3 // 4] = False
    valid[-1, -1, -1] = True
    return (rng.normal(size=(*shape, 3)) * valid[..., None]).astype("f4"), valid


@given(shapes, st.integers(1, 3), st.integers(1, 4))
def test_patch_means_added_in_place_match_plain_loops(shape, stride, per_block):
    series, valid = random_scan(shape)
    patches = Patches(valid, box(shape, 4), stride)
    total, count = np.zeros(series.shape), np.zeros((*shape, 1))
    for corner in itertools.product(*patches.starts):
        where = tuple(slice(a, a + n) for a, n in zip(corner, patches.size, strict=True))
        if valid[where].any():
            total[where] += series[where][valid[where]].mean(0)
            count[where] += 1

    def sums_of(block):
        def flattened(voxels):
            blocks, means = gather(np.ascontiguousarray(series[block.region]), voxels)
            return Filtered(0 * blocks, means, np.ones(len(blocks)))

        return block.add_up(flattened, valid, 3)

    with Job(3) as job:
        average_blocks(patches.blocks((per_block,) * 3), sums_of, shape, series.__setitem__, job)
    np.testing.assert_allclose(series[valid], total[valid] / count[valid], atol=1e-5)
    assert not series[~valid].any()


def test_a_thin_slab_gets_wider_patches():
    assert box((50, 50, 50), 5) == (5, 5, 5)
    assert box((50, 50, 1), 5) == (11, 11, 1)
    assert box((2, 3, 1), 5) == (2, 3, 1)


@given(shapes, st.sampled_from([1, 10**6]))
def test_tiles_hold_each_valid_voxel_once_with_its_neighbours(shape, floats):
    series, valid = random_scan(shape)
    step = tuple(min(1, n - 1) for n in shape)
    expected = series + ndimage.shift(series, [-s for s in (*step, 0)], order=0)

    def plus_neighbour(tile):
        block, at = tile.cut(series), (tile.vectors[:, None] + np.arange(LANES)).ravel()
        result = np.zeros_like(block)
        result[:, at] = block[:, at] + block[:, at + tile.offsets([step])]
        return result

    with Job(2) as job:
        add_tiles(tiles_of(valid, floats, 1), shape, plus_neighbour, series.__setitem__, job, "")
    np.testing.assert_array_equal(series[valid], expected[valid])


def test_commits_keep_their_order_and_a_failure_does_not_hang():
    order = []
    with Job(3) as job:
        job.map_in_turn(lambda n: time.sleep(n % 3 / 500), lambda n, _: order.append(n), range(12))
        with pytest.raises(ZeroDivisionError):
            job.map_in_turn(lambda n: 1 / n, lambda *_: None, range(-5, 5))
    assert order == list(range(12))


def test_blur_against_scipy_and_filling_of_holes():
    field = np.random.default_rng(0).normal(size=(20, 18, 16))
    expected = ndimage.gaussian_filter(field, 1.2, mode="constant", truncate=5)
    np.testing.assert_allclose(blur(field, 1.2), expected, atol=1e-5)
    weights = np.zeros((90, 3, 1))
    weights[0] = 1
    np.testing.assert_allclose(weighted_blur(np.where(weights, 7, np.nan), weights, 1), 7)


@pytest.mark.parametrize("width", [1.2, 300.2])
def test_a_long_axis_is_blurred_without_its_square_in_memory(width):
    field = np.random.default_rng(0).normal(size=(1, 20_000, 1))
    tracemalloc.start()
    blurred = blur(field, width)
    filled = weighted_blur(np.full(field.shape, 7.0), 1.0 * (field == field.max()), width)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * field.nbytes
    expected = ndimage.gaussian_filter1d(field, width, axis=1, mode="constant", truncate=5)
    np.testing.assert_allclose(blurred, expected, atol=1e-5)
    np.testing.assert_allclose(filled, 7)


def test_interpolation_against_scipy():
    centres, shape = [np.array([1.5, 4, 9]), np.array([0.0, 3]), np.array([2.0, 5])], (12, 4, 7)
    field = np.random.default_rng(0).normal(size=(3, 2, 2))
    points = [axis.clip(*at[[0, -1]]) for axis, at in zip(np.indices(shape), centres, strict=True)]
    expected = RegularGridInterpolator(centres, field)(tuple(points))
    np.testing.assert_allclose(interpolate(field, centres, shape), expected)


def test_openmp_is_held_to_one_thread_in_every_worker():
    try:
        openmp = ctypes.CDLL("libgomp.so.1")
    except OSError:
        pytest.skip("needs libgomp")
    with Job(3) as job:
        assert job.map(lambda _: openmp.omp_get_max_threads(), range(6)) == [1] * 6
        job.use_threads(2)
        assert job.map(lambda _: openmp.omp_get_max_threads(), range(6)) == [1] * 6
