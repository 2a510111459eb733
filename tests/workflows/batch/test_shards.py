import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmrinoise.workflows.batch.shards import Shard, from_scheduler


def slurm(*values):
    names = ("ID", "COUNT", "MIN", "MAX", "STEP")
    return {f"SLURM_ARRAY_TASK_{name}": str(v) for name, v in zip(names, values, strict=False)}


def grid_engine(*values):
    names = ("ID", "FIRST", "LAST", "STEPSIZE")
    return {f"SGE_TASK_{name}": str(v) for name, v in zip(names, values, strict=False)}


def lsf(*values):
    names = ("JOBINDEX", "JOBINDEX_END", "JOBINDEX_STEP", "JOBNAME")
    return {f"LSB_{name}": str(v) for name, v in zip(names, values, strict=False)}


@given(st.integers(0, 40), st.integers(0, 9), st.integers(0, 30), st.integers(1, 4))
def test_the_tasks_of_any_range_cover_each_scan_once(scans, first, span, step):
    indices = range(first, first + span + 1, step)
    start, last = first + 1, first + span + 1  # the others count from 1
    for tasks in (
        [slurm(i, len(indices), first, indices[-1], step) for i in indices],
        [grid_engine(i + 1, start, last, step) for i in indices],
        [lsf(i + 1, last, step, f"job[{start}-{last}:{step}]") for i in indices],
    ):
        shares = [from_scheduler(task).take(list(range(scans))) for task in tasks]
        assert sorted(scan for share in shares for scan in share) == list(range(scans))
        assert max(map(len, shares)) - min(map(len, shares)) <= 1


def test_lsf_counts_from_one_unless_its_job_name_says_otherwise():
    assert from_scheduler(lsf(2, 5, 1, "job[2]")) == from_scheduler(lsf(2, 5)) == Shard(2, 5)


@pytest.mark.parametrize(
    "environment",
    [
        {},
        slurm(5, 3, 1, 9, 1),  # as Slurm describes --array=1,5,9
        slurm(2),
        grid_engine(*["undefined"] * 4),
        grid_engine(2),
        lsf(0, 0),
        lsf(2),
        lsf(3, 9, 2),
        lsf(5, 5, 1, "job[1,5,9]"),
        {"PBS_ARRAY_INDEX": "0"},
        {"PBS_ARRAYID": "2"},
    ],
)
def test_it_asks_rather_than_guess(environment):
    with pytest.raises(ValueError, match="--shard I/N"):
        from_scheduler(environment)
