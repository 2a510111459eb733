"""Which volumes are reported together."""

import numpy as np
import pytest

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.regions import shells_of
from dmrinoise.evaluation.table import row_groups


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


@pytest.mark.parametrize(
    ("bvals", "names"),
    [
        ([0, 1000, 1000], "0 1000"),
        ([5, 995, 1005], "5 995–1005"),
        (
            [0, 750, 1500, 1500, 2250, 3000, 3750, 4500, 5200, 6000],
            "0 750–1500 2250–3000 3750 4500 5200 6000",
        ),
    ],
)
def test_a_band_is_named_by_b_values_that_were_acquired(bvals, names):
    shells = shells_of(Scheme.from_table(bvals, np.ones((len(bvals), 3))), len(bvals))
    assert [shell.name for shell in shells] == [f"b = {name}" for name in names.split()]
    (rows,) = row_groups([{"Shells": [shell.heading | {"Bias": 1.0} for shell in shells]}])
    assert [row[0].partition(":")[0] for row in rows] == [shell.name for shell in shells]
