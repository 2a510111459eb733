"""Repeats of a table that are no repeats: another echo time or b-tensor shape, or a moved head.

A table of b-values and directions cannot tell these apart, so the values must.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import sample_rows
from dmrinoise.dmri.scan import Scan
from dmrinoise.dmri.scheme import FEWEST_ON_A_SHELL, SAME_DIRECTION, Scheme

# A mean squared difference, in σ², of which noise makes 2. Averaging two samples that truly differ
# by d takes σ²/2 off each one's squared error and adds d²/4, so it stops paying at d² = 2σ².
_UNLIKE = 4.0


def with_unlike_repeats_apart(scan: Scan, job: Job) -> Scheme:
    """The scheme of a scan in units of σ, for a method that averages volumes with each other.

    A pass holds the first volume of each b-value and direction, or the second, and so on. Passes
    that differ by more than their noise become runs of their own.
    """
    scheme = scan.table
    shell = np.full(len(scheme), -1)
    for number, volumes in enumerate(scheme.shells):
        shell[volumes] = number
    same = (scheme.angles < SAME_DIRECTION) & (shell[:, None] == shell) & scheme.is_weighted
    later, earlier = np.nonzero(np.tril(same, -1))
    if len(later) < FEWEST_ON_A_SHELL:
        return scheme
    passes = np.bincount(later, minlength=len(scheme))
    rows = sample_rows(scan.data, scan.tissue)
    products = rows.T @ rows / len(rows)
    squares = products[later, later] + products[earlier, earlier] - 2 * products[later, earlier]

    def differ(second: int, first: int) -> bool:
        pairs = (passes[later] == second) & (passes[earlier] == first)
        # Each shell is also judged alone, since the shape of the b-tensor hardly shows at low b.
        groups = [pairs, *(pairs & (shell[later] == n) for n in np.unique(shell[later[pairs]]))]
        return any(g.sum() >= FEWEST_ON_A_SHELL and squares[g].mean() > _UNLIKE for g in groups)

    kinds = [0]  # of each pass: the first pass that is like it
    for second in range(1, passes.max() + 1):
        kinds.append(next((k for k in sorted(set(kinds)) if not differ(second, k)), second))
    if not any(kinds):
        return scheme
    job.resolved["unlike_repeats"] = len(set(kinds))
    return scheme.with_runs(np.array(kinds)[passes])
