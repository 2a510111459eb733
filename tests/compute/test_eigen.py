import numpy as np
import pytest

from dmrinoise.compute.eigen import eigensystems, principal_axes
from dmrinoise.compute.jit import kernel
from dmrinoise.compute.simd import LANES, exp_negative, load, store


def blocks_of(rows, columns, count=19, strong=30):
    blocks = np.random.default_rng(columns).normal(size=(count, rows, columns)).astype("f4")
    blocks[..., :2] *= strong
    return blocks


@pytest.mark.parametrize("size", [1, 2, 3, 7, 33, 64])
def test_agrees_with_lapack_also_on_degenerate_matrices(size):
    blocks = blocks_of(90, size)
    blocks[1], blocks[2, 3:], blocks[3] = 0, 0, np.eye(90, size)
    matrices = blocks.transpose(0, 2, 1) @ blocks
    values, vectors = eigensystems(matrices.copy())
    scale = np.maximum(values[:, :1], 1)
    assert (
        np.abs((values - np.linalg.eigvalsh(matrices.astype("f8"))[:, ::-1]) / scale).max() < 1e-5
    )
    assert np.abs(vectors @ vectors.transpose(0, 2, 1) - np.eye(size)).max() < 2e-5
    rebuilt = vectors.transpose(0, 2, 1) * values[:, None] @ vectors
    assert np.abs((rebuilt - matrices) / scale[..., None]).max() < 1e-5


def test_a_matrix_is_not_affected_by_its_companions():
    blocks = blocks_of(50, 12)
    matrices = blocks.transpose(0, 2, 1) @ blocks
    together, alone = eigensystems(matrices.copy()), eigensystems(matrices[5:6].copy())
    assert np.array_equal(together[0][5], alone[0][0])
    assert np.array_equal(together[1][5], alone[1][0])


@pytest.mark.parametrize(("rows", "columns"), [(125, 20), (20, 70)])
def test_noise_eigenvalues_survive_beside_a_huge_signal(rows, columns):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(columns, columns)))[0]
    blocks = (blocks_of(rows, columns, strong=3e4) @ turn).astype("f4")
    values, axes = principal_axes(blocks)
    np.testing.assert_allclose(values, np.linalg.svd(blocks.astype("f8"))[1] ** 2, rtol=2e-3)
    wide = axes.astype("f8")
    np.testing.assert_allclose(blocks @ wide.transpose(0, 2, 1) @ wide, blocks, atol=0.1)


def test_vector_exponential_against_numpy():
    @kernel
    def exponentials(values):
        for at in range(0, len(values), LANES):
            store(values, at, exp_negative(load(values, at)))

    given = np.append(np.linspace(0, 40, 100 * LANES - 1), 1e30).astype("f4")
    values = given.copy()
    exponentials(values)
    np.testing.assert_allclose(values[:-1], np.exp(-given[:-1].astype("f8")), rtol=1e-5)
    assert 0 < values[-1] < 1e-17
