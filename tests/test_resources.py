import os
import subprocess
import sys
from functools import partial

import pytest

from dmrinoise.errors import InputError
from dmrinoise.methods.default.components import most_columns
from dmrinoise.resources import (
    available_cpus,
    check_memory,
    default_threads,
    memory_needed,
    share_out,
    threads_that_fit,
)
from tests.scans import needs

GB = 2**30
GB_BY_CPUS = {"SLURM_MEM_PER_CPU": "256", "SLURM_CPUS_ON_NODE": "4"}
VERSION_1, VERSION_2 = "4:memory:/job/step\n3:cpu,cpuacct:/job/step\n", "0::/job/step\n"


def machine(root, cgroup, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": cgroup, **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


@pytest.mark.parametrize(
    ("environment", "cgroup", "files", "expected"),
    [
        ({}, "", {}, 64),
        (
            {"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8", "OMP_NUM_THREADS": "1"},
            "",
            {},
            4,
        ),
        ({"NSLOTS": "6"}, "", {}, 6),
        ({"NCPUS": "500"}, "", {}, 64),
        ({"NCPUS": "0", "NSLOTS": "many", "LSB_DJOB_NUMPROC": "3"}, "", {}, 3),
        ({}, VERSION_2, {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ({}, VERSION_1, {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ({}, VERSION_1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_threads_follow_the_allocation(tmp_path, monkeypatch, environment, cgroup, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert available_cpus(environment, machine(tmp_path, cgroup, files)) == expected


@pytest.mark.parametrize(("allocated", "expected"), [("12", 12), ("96", 32)])
def test_the_default_leaves_most_of_a_large_node_alone(tmp_path, monkeypatch, allocated, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(128)), raising=False)
    assert default_threads({"NSLOTS": allocated}, machine(tmp_path, "", {})) == expected


@needs("taskset")
def test_threads_follow_a_real_affinity_mask():
    code = "from dmrinoise.resources import available_cpus; print(available_cpus({}))"
    line = ["taskset", "-c", str(min(os.sched_getaffinity(0))), sys.executable, "-c", code]
    assert subprocess.check_output(line) == b"1\n"


@pytest.mark.parametrize(
    ("environment", "cgroup", "files"),
    [
        ({}, VERSION_2, {"job/memory.max": GB, "job/step/memory.max": "max"}),
        ({}, VERSION_1, {"memory/job/step/memory.limit_in_bytes": GB}),
        ({}, VERSION_1, {"memory/memory.limit_in_bytes": GB}),  # a container sees only its own
        ({"SLURM_MEM_PER_NODE": "1024"}, VERSION_1, {"memory/memory.limit_in_bytes": 2**63 - 4096}),
        ({"SLURM_MEM_PER_CPU": "256", "SLURM_CPUS_ON_NODE": "4"}, "", {}),
        # A job from within a job has its parent's variable too.
        (GB_BY_CPUS | {"SLURM_MEM_PER_NODE": "100"}, "", {}),
        (GB_BY_CPUS | {"SLURM_MEM_PER_NODE": "1024", "SLURM_MEM_PER_CPU": "10"}, "", {}),
        (GB_BY_CPUS | {"SLURM_MEM_PER_NODE": "9000"}, VERSION_2, {"job/memory.max": GB}),
        (
            {"SLURM_MEM_PER_NODE": "9", "SLURM_MEM_PER_GPU": "512", "SLURM_GPUS_ON_NODE": "2"},
            "",
            {},
        ),
    ],
)
def test_the_tightest_memory_limit_counts(tmp_path, environment, cgroup, files):
    root = machine(tmp_path, cgroup, files)
    check_memory(GB, environment, root)
    with pytest.raises(InputError, match=r"needs about 1\.50 GB .* has 1\.00 GB"):
        check_memory(3 * GB // 2, environment, root)


def test_many_cpus_with_little_memory_mean_fewer_threads(tmp_path):
    needed = partial(memory_needed, (20, 20, 20, 32))
    root = machine(tmp_path, VERSION_2, {"job/memory.max": GB})
    threads = threads_that_fit(needed, 64, {}, root)
    assert needed(threads) <= GB < needed(threads + 1)
    assert threads_that_fit(needed, 2, {}, root) == 2
    with pytest.raises(InputError, match=r"Ask for more memory\.$"):  # no crop would help
        threads_that_fit(needed, 64, {"SLURM_MEM_PER_NODE": "200"}, root)


def test_a_tiny_image_of_very_many_volumes_needs_their_square(tmp_path):
    with pytest.raises(InputError, match="fewer voxels or volumes"):
        check_memory(memory_needed((3, 3, 3, 20_000), 1), {"SLURM_MEM_PER_NODE": "3000"}, tmp_path)


UNDER_ULIMIT = """
import mmap, resource
from dmrinoise.resources import check_memory
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
check_memory(2**29)
print("fits")
untouched = mmap.mmap(-1, 2**29)
check_memory(2**29)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_what_is_mapped_already_counts_against_ulimit():
    done = subprocess.run([sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True)
    assert (done.stdout, "has 1.00 GB (ulimit -v)" in done.stderr) == ("fits\n", True)


def test_a_connectome_scan_fits_eight_gigabytes_on_eight_threads():
    shape = 145, 174, 145, 288
    assert (
        memory_needed(shape, 8, beside=most_columns(288) / 288) < 8 * GB < memory_needed(shape, 1)
    )


@pytest.mark.parametrize(
    ("scans", "jobs", "threads", "units", "expected"),
    [
        ([1] * 20, None, 8, 100, (8, 1, False)),
        ([1] * 3, None, 8, 100, (3, 2, False)),
        ([1] * 20, 2, 8, 100, (2, 4, False)),
        ([1] * 20, 8, 2, 100, (2, 1, False)),
        ([1] * 20, None, 8, 4, (3, 2, True)),
        ([1] * 20, 2, 32, 3, (2, 3, False)),
        ([1] * 20 + [3], 8, 8, 4, (1, 8, True)),
        ([9, 9], None, 8, 4, (1, 8, True)),
        ([], None, 8, 4, (1, 8, False)),
    ],
)
def test_jobs_share_the_threads_and_fit_the_memory(tmp_path, scans, jobs, threads, units, expected):
    """A scan takes so many units, and a tenth of one for each thread. The batch takes 250 MB."""
    (tmp_path / "proc").mkdir()
    unit = 2**20
    free = 250 * 1024 + int((units - 0.25) * 1024)
    (tmp_path / "proc/meminfo").write_text(f"MemTotal: 1 kB\nMemAvailable:   {free} kB\n")
    needs = [lambda n, size=size: int(unit * (size + n / 10)) for size in scans]
    assert share_out(needs, jobs, threads, {}, tmp_path) == expected


def test_jobs_keep_within_a_slurm_allocation(tmp_path):
    needs = [lambda _: 2**29] * 9
    assert share_out(needs, 4, 4, {"SLURM_MEM_PER_NODE": "1400"}, tmp_path).jobs == 2
    assert share_out(needs, None, None, {"SLURM_CPUS_PER_TASK": "1"}, tmp_path).jobs == 1
