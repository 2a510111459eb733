"""Each hot kernel's share of `xqnlm`'s time on a scan, and its rate beside this machine's sgemm.

python -m benchmarks.kernels SCAN

All is on one thread. For the rates, operations are counted from the source for a series of 32
volumes that fits in the cache; a fused multiply-add is two.
"""

import argparse
import collections
import os
import re
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from .cores import run
from .pages import table

VOLUMES, PATCHES = 32, 64
random = np.random.default_rng(0).random


def floats(*shape):
    return random(shape, np.float32)


def shares_of_time(command):
    """By kernel, the share of a run that is spent in it."""
    from dmrinoise.compute.jit import Kernel

    seconds = collections.Counter()

    def timed(kernel):
        def call(*arguments):
            start = time.perf_counter()
            result = kernel(*arguments)
            seconds[kernel] += time.perf_counter() - start
            return result

        return call

    run(command, 1)  # kernels call each other, so they must be compiled before they are wrapped
    for name, module in list(sys.modules.items()):
        if name.startswith("dmrinoise."):
            kernels = {k: v for k, v in vars(module).items() if isinstance(v, Kernel)}
            vars(module).update({key: timed(kernel) for key, kernel in kernels.items()})
    whole, _ = run(command, 1)
    return {kernel: spent / whole for kernel, spent in seconds.items()}


def patch_kernels():
    from dmrinoise.compute import eigen

    blocks, axes = floats(PATCHES, 125, VOLUMES), floats(PATCHES, VOLUMES, VOLUMES)
    gram = (blocks - 0.5).transpose(0, 2, 1) @ (blocks - 0.5)
    yield "Patch projections (BLAS)", None, lambda: blocks @ axes, 2 * blocks.size * VOLUMES
    # Golub and Van Loan's count for the symmetric QR algorithm with eigenvectors.
    operations = 9 * gram.size * VOLUMES
    yield "Eigensystems", eigen._solve, lambda: eigen.eigensystems(gram.copy()), operations


def block_kernels():
    from dmrinoise.compute.dct import PatchTransform
    from dmrinoise.compute.patches import Patches
    from dmrinoise.compute.simd import LANES
    from dmrinoise.methods.default import groups, regional

    side, radius, features = 17, 3, 5
    shape, inner = (side,) * 3, np.pad(np.ones((9, 9, 9), bool), 4)
    block = Patches(inner, (3, 3, 3), 2).blocks((side,) * 3, side)[0]
    planes, axes = floats(side, side * side * VOLUMES), floats(VOLUMES, LANES)
    box, data = (planes, side, block.bounds, axes), floats(side**3, LANES)
    operations = 2 * planes.size * LANES
    yield (
        "Into a block's components",
        regional._project,
        lambda: regional._project(*box),
        operations,
    )
    back = *box, data, floats(side**3, LANES + 1), np.float32(1)
    yield "Back from them", regional._changes, lambda: regional._changes(*back), operations

    # Among random patches hardly any is ruled out by its level; on a brain most are.
    matching = groups.Matching(floats(*shape, features), radius, np.inf)
    starts = block.corners[..., None] + np.arange(-radius, radius + 1)
    candidates = ((starts >= 0) & (starts <= side - 3)).sum(2).prod(1).sum()
    operations, found = 3 * 27 * features * candidates, groups.find_groups(matching, block)
    yield (
        "Finding groups",
        groups._find_groups,
        lambda: groups.find_groups(matching, block),
        operations,
    )

    valid, transform = np.ones(side**3, bool), PatchTransform.of([np.eye(3)] * 3)
    arguments = data, data, valid, found, block.offsets, transform, groups._POWER
    # For each value: three transforms, of three DCTs and a Haar wavelet; the gain; the sum.
    operations = found.size * 27 * LANES * (3 * (3 * 3 + 3) + 18 + 2)
    filtering = groups._filter_groups
    yield "Filtering groups", filtering, lambda: filtering(*arguments), operations


def tile_kernels():
    from dmrinoise.compute.tiles import Tile, forward_steps
    from dmrinoise.evaluation.acquisition import shelled_scheme
    from dmrinoise.methods.gtv import graph, solver
    from dmrinoise.methods.xqnlm import XqNlm, matching, moments

    scheme, series = shelled_scheme([1000], VOLUMES, 0), floats(12, 36, 12, VOLUMES)
    tile, shape, voxels = Tile((2, 2, 2), (8, 32, 8), (2, 2, 2)), series.shape[:3], 8 * 32 * 8
    settings, block = XqNlm("chen2019").resolve(scheme), tile.cut(series)
    patches, prior = settings.moments(scheme, centred=False), settings.prior(scheme)
    operations = (4 * len(patches.members) + 4 * VOLUMES) * 41 * block.shape[1]
    yield "Moments in q-space", moments._features, lambda: patches.features(block), operations

    present, steps = np.ones(block.shape[1], np.float32), forward_steps(2, shape)
    arguments = tile, steps, block, floats(VOLUMES, 41, block.shape[1]), present, prior
    operations = np.count_nonzero(prior) * voxels * len(steps) * (3 * 41 + 24)
    name = "Matching in `chen2019`"
    yield name, matching._accumulate, lambda: matching.weighted_sums(*arguments), operations

    stencil = graph.Stencil.of(scheme, shape, sigma_x=8, sigma_q=1.1, sigma_b=1)
    problem = solver.TileProblem(tile, series, np.ones(shape, bool), stencil, 0.035)
    yield "A sweep of `gtv`", solver._sweep, lambda: problem.solve(1, 0), 13 * problem.duals.size


def gigaflops(work, operations):
    work()
    return operations / min(timeit.repeat(work, number=1, repeat=15)) / 1e9


def packed_fmas(kernel):
    assembly = "".join(kernel._cached.inspect_asm().values())
    return len(re.findall(r"vfn?m(?:add|sub)\d+ps|fml[as]\s+v", assembly))


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", help="a series with its .bval and .bvec")
    command = ["xqnlm", parser.parse_args().scan, str(Path(folder, "out.nii.gz"))]
    matrix = floats(1500, 1500)
    peak = gigaflops(lambda: matrix @ matrix, 2 * 1500**3)
    kernels = *patch_kernels(), *block_kernels(), *tile_kernels()
    rates = [(name, kernel, gigaflops(work, count)) for name, kernel, work, count in kernels]
    shares, rows = shares_of_time(command), [["`sgemm`", "", peak, "100%", ""]]
    elsewhere = 1 - sum(shares.values())
    for name, kernel, rate in rates:
        share = f"{shares.pop(kernel):.0%}" if kernel in shares else ""
        rows.append(
            [name, share, rate, f"{rate / peak:.0%}", packed_fmas(kernel) if kernel else ""]
        )
    others = f"{len(shares)} other kernels, none over {max(shares.values()):.0%}"
    rows.append([others, f"{sum(shares.values()):.0%}", "", "", ""])
    rows.append(["BLAS, NumPy, compression and Python", f"{elsewhere:.0%}", "", "", ""])
    header = ["Kernel", "Of `xqnlm`'s time", "GFLOP/s", "Of `sgemm`", "Packed FMAs in its assembly"]
    print(table(header, rows, ".0f"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        os.environ["NUMBA_CACHE_DIR"] = folder  # numba shows no assembly for cached code
        main(folder)
