"""Each hot kernel's rate on one thread, as a share of this machine's sgemm.

python -m benchmarks.kernels

Operations are counted from the source for a series of 32 volumes; a fused multiply-add is two.
"""

import os
import re
import tempfile
import timeit

import numpy as np
from threadpoolctl import threadpool_limits

from .pages import table

VOLUMES, PATCHES = 32, 64
random = np.random.default_rng(0).random


def floats(*shape):
    return random(shape, np.float32)


def patch_kernels():
    from dmrinoise.core import cosines, eigen

    blocks, axes = floats(PATCHES, 64, VOLUMES), floats(PATCHES, VOLUMES, VOLUMES)
    gram = (blocks - 0.5).transpose(0, 2, 1) @ (blocks - 0.5)
    attenuate = cosines.CosineFilter((4, 4, 4), np.ones(64))
    yield "patch projections (BLAS)", None, lambda: blocks @ axes, 2 * blocks.size * VOLUMES
    # Golub and Van Loan's count for the symmetric QR algorithm with eigenvectors.
    yield (
        "eigensystems",
        eigen._solve,
        lambda: eigen.eigensystems(gram.copy()),
        9 * gram.size * VOLUMES,
    )
    operations = blocks.size * (3 * 3 * 4 * 2 + 6)
    yield "DCT and Wiener gains", cosines._attenuate, lambda: attenuate(blocks, blocks), operations


def tile_kernels():
    from dmrinoise.core.tiles import Tile, forward_steps
    from dmrinoise.evaluation.acquisition import shelled_scheme
    from dmrinoise.methods.gtv import graph, solver
    from dmrinoise.methods.xqnlm import XqNlm, matching, moments

    scheme, series = shelled_scheme([1000], VOLUMES, 0), floats(12, 36, 12, VOLUMES)
    tile, shape, voxels = Tile((2, 2, 2), (8, 32, 8), (2, 2, 2)), series.shape[:3], 8 * 32 * 8
    settings, block = XqNlm("chen2019").resolve(scheme), tile.cut(series)
    patches, prior = settings.moments(scheme, centred=False), settings.prior(scheme)
    operations = (4 * len(patches.members) + 4 * VOLUMES) * 41 * block.shape[1]
    yield "PCET moments", moments._features, lambda: patches.features(block), operations

    present, steps = np.ones(block.shape[1], np.float32), forward_steps(2, shape)
    for name, count in (("x-q matching, 41 features", 41), ("x-q matching, 5 features", 5)):
        arguments = tile, steps, block, floats(VOLUMES, count, block.shape[1]), present, prior
        operations = np.count_nonzero(prior) * voxels * len(steps) * (3 * count + 24)
        yield name, matching._accumulate, lambda a=arguments: matching.weighted_sums(*a), operations

    stencil = graph.Stencil.of(scheme, shape, sigma_x=8, sigma_q=1.1, sigma_b=1)
    problem = solver.TileProblem(tile, series, np.ones(shape, bool), stencil, 0.035)
    yield "GTV sweep", solver._sweep, lambda: problem.solve(1, 0), 13 * problem.duals.size


def gigaflops(run, operations):
    run()
    return operations / min(timeit.repeat(run, number=1, repeat=15)) / 1e9


def packed_fmas(kernel):
    assembly = "".join(kernel.inspect_asm().values())
    return len(re.findall(r"vfn?m(?:add|sub)\d+ps|fml[as]\s+v", assembly))


def main():
    matrix = floats(1500, 1500)
    peak, rows = gigaflops(lambda: matrix @ matrix, 2 * 1500**3), []
    for name, kernel, run, operations in (*patch_kernels(), *tile_kernels()):
        rate = gigaflops(run, operations)
        rows.append([name, rate, f"{rate / peak:.0%}", packed_fmas(kernel) if kernel else "-"])
    header = ["Kernel", "GFLOP/s", "Of `sgemm`", "Packed FMAs in its assembly"]
    print(table(header, [["`sgemm`", peak, "100%", "-"], *rows], ".0f"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        os.environ["NUMBA_CACHE_DIR"] = folder  # numba shows no assembly for cached code
        main()
