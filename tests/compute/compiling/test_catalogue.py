"""The catalogue holds what the commands call, and no kernel is left out of it."""

import numba
import numpy as np

from dmrinoise.compute.compiling.catalogue import read_catalogue
from dmrinoise.compute.compiling.variants import Variant
from dmrinoise.compute.jit import can_keep_kernels
from tests.rehearsal import all_kernels, rehearse


def test_the_catalogue_is_what_small_runs_call(tmp_path):
    assert rehearse(tmp_path) == read_catalogue(), "run `make catalogue`"
    assert can_keep_kernels(), "mend compiler.py for this numba"


def test_every_kernel_is_in_the_catalogue_or_is_called_by_one_that_is():
    reached = [variant.resolve()[0].py_func for variant in read_catalogue()]
    for function in reached:  # it grows meanwhile
        named = map(function.__globals__.get, function.__code__.co_names)
        reached += {value.py_func for value in named if hasattr(value, "py_func")} - {*reached}
    unreached = [kernel for kernel in all_kernels() if kernel.py_func not in reached]
    assert unreached == [], "add a run that calls these to tests/rehearsal.py"


def test_a_variant_gives_back_the_types_that_it_was_made_from():
    kernel, grid = all_kernels()[0], np.zeros((3, 4), np.float32)
    unaligned = np.frombuffer(bytearray(9), np.float32, offset=1)
    values = grid, grid.T, grid[:, ::2], np.broadcast_to(grid, (3, 4)), grid > 0, unaligned
    signature = tuple(map(numba.typeof, (*values, True, 1, 1.0, np.float32(1), (1, 2), (1, 2.0))))
    assert Variant.of(kernel.py_func, signature).resolve() == (kernel, signature)
