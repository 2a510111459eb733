import itertools

import numpy as np
import pytest
from scipy import optimize, sparse

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.compute.tiles import Tile
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.methods.gtv import Gtv
from dmrinoise.methods.gtv.graph import Stencil
from dmrinoise.methods.gtv.solver import TileProblem
from tests.synthetic import noisy_phantom, rmse, scan_of

WIDTHS = {"sigma_x": 3.0, "sigma_q": 0.8, "sigma_b": 20.0}
SCHEME = Scheme.from_table(
    [0, 1000, 1000, 1500, 1000], [[0, 0, 0], [0, 0, 1], [0, 0.3, -1], [0.4, 0, 1], [1, 0, 0]]
)


def explicit_graph(scan, strength, guide):
    """The incidence matrix and each edge's λ√w by Eq. 1, with both of its orientations."""
    nodes = [(*voxel, k) for voxel in np.argwhere(scan.valid) for k in range(len(SCHEME))]
    ends, bounds, root_b = [], [], np.sqrt(SCHEME.bvals)
    for a, b in itertools.permutations(nodes, 2):
        apart, k, n = (np.subtract(a, b)[:3] ** 2).sum(), a[3], b[3]
        cosine = 1 if k == n else abs(SCHEME.bvecs[k] @ SCHEME.bvecs[n])
        if (k == n and apart <= 2) or (apart == 0 and cosine > np.cos(np.radians(35))):
            exponent = (
                apart / 3**2 + (1 - cosine**2) / 0.8**2 + (root_b[k] - root_b[n]) ** 2 / 20**2
            )
            similar = 1 if guide is None else np.exp(-((guide[a] - guide[b]) ** 2) / (2 * 0.5**2))
            ends += [np.ravel_multi_index(node, scan.data.shape) for node in (a, b)]
            bounds.append(strength * np.exp(-exponent / 2) * similar)
    entries = np.tile([1, -1], len(bounds)), (np.arange(len(ends)) // 2, ends)
    return sparse.csr_array(entries, (len(bounds), scan.data.size)), np.array(bounds)


def independent_solution(data, gradient, bounds):
    """L-BFGS-B on the dual problem; the solution and a lower bound on the objective."""

    def negative_dual(duals):
        values = data - gradient.T @ duals
        return (values @ values - data @ data) / 2, -(gradient @ values)

    options = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 5000}
    limits = optimize.Bounds(-bounds, bounds)
    found = optimize.minimize(negative_dual, 0 * bounds, jac=True, bounds=limits, options=options)
    return data - gradient.T @ found.x, -found.fun


@pytest.mark.parametrize("guided", [False, True])
def test_against_an_independent_solver_and_the_gap_closes(guided):
    rng, shape = np.random.default_rng(0), (3, 18, 2)
    scan = scan_of(rng.normal(size=(*shape, 5)), SCHEME, rng.random(shape) < 0.8)
    guide = rng.normal(0, 0.4, scan.data.shape).astype("f4") if guided else None
    gradient, bounds = explicit_graph(scan, 0.08, guide)
    data = scan.data.ravel().astype("f8")
    expected, lowest = independent_solution(data, gradient, bounds)

    tile, stencil = Tile((0, 0, 0), shape, (1, 1, 1)), Stencil.of(SCHEME, shape, **WIDTHS)
    problem = TileProblem(tile, scan.data, scan.valid, stencil, 0.08, guided and (guide, 0.5))
    gaps = []
    for iterations in (1, 10, 1000):
        problem.solve(iterations, 1e-14)
        values = tile.view(problem.values, shape).ravel().astype("f8")
        gaps.append(((values - data) ** 2).sum() / 2 + bounds @ np.abs(gradient @ values) - lowest)
    assert gaps[0] > 10 * gaps[1] > 0
    assert abs(gaps[2]) < 1e-4 * lowest
    np.testing.assert_allclose(values, expected, atol=2e-3)


def test_tiles_leave_no_seams():
    noisy, _, scheme, _ = noisy_phantom(coils=0, directions=12, shape=(30, 40, 24))
    scan, shape = scan_of(noisy / 25, scheme), noisy.shape[:3]
    stencil = Stencil.of(scheme, shape, sigma_x=8, sigma_q=1.1, sigma_b=1)
    whole = Tile((0, 0, 0), shape, (1, 1, 1))
    problem = TileProblem(whole, scan.data, scan.valid, stencil, 0.035)
    assert problem.solve(200, 1e-5)
    Gtv("wu2021", tolerance=1e-5).solve(scan, Job())
    difference = (scan.data - whole.view(problem.values, shape)) ** 2
    for others in ((1, 2, 3), (0, 2, 3), (0, 1, 3)):
        assert np.sqrt(difference.mean(others)).max() < 0.03


def test_both_variants_help_and_a_short_run_says_so():
    noisy, truth, scheme, tissue = noisy_phantom(40)
    table = scheme.bvals, scheme.bvecs
    guided, plain = (
        rmse(dmrinoise.gtv(noisy, *table, variant=v), truth, tissue) for v in ("guided", "wu2021")
    )
    assert guided < plain < 0.65 * rmse(noisy, truth, tissue)
    with pytest.warns(UserWarning, match="iterations"):
        dmrinoise.gtv(noisy, *table, iterations=1)
