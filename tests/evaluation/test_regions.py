"""Which volumes are reported together."""

import numpy as np
import pytest

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.regions import shells_of


@pytest.mark.parametrize(
    ("bvals", "expected"),
    [
        ([0, 5, 1000, 10], {0: [0, 1, 3], 1000: [2]}),
        ([0, 10, 50, 0, 10, 500], {0: [0, 3], 10: [1, 4], 50: [2], 500: [5]}),
        ([1000, 1000], {1000: [0, 1]}),
    ],
)
def test_only_repeats_of_the_lowest_b_count_as_b0s(bvals, expected):
    shells = shells_of(Scheme.from_table(bvals, np.ones((len(bvals), 3))), len(bvals))
    assert {shell.b: shell.volumes.tolist() for shell in shells} == expected
