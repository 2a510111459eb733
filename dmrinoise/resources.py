"""The CPUs and the memory that this job was given."""

from __future__ import annotations

import math
import os
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dmrinoise.errors import InputError

# Slurm, Grid Engine, PBS Professional, Torque and LSF. The first that is set counts.
CPU_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
    "OMP_NUM_THREADS",
)
# By default. Past this, the work that cannot be shared out is nearly all that is left.
MOST_THREADS = 32
_ROOT = Path("/")
_KB, _MB, _GB = 2**10, 2**20, 2**30
_FLOAT32, _FLOAT64 = 4, 8  # bytes

# What a run holds at its peak, from measured runs of every method. Figures that are too low let a
# job be killed half way; figures that are too high refuse one that would fit.
_LIBRARIES = 450 * _MB  # of address space alone, which only a ulimit counts
_PROGRAM = 250 * _MB  # Python, its libraries and the compiler
_PER_THREAD = 100 * _MB  # a batch of patches
# Beside a plain run's: the scan before and after the filter, its noisier copy, and the replicate.
COPIES_FOR_REPLICATES = 4
_COPIES_OF_SERIES = 1.2  # the scan, and the planes of it that are being added up
_MAPS = 10  # 3-D images, such as σ and masks
_MATRICES, _MATRICES_PER_THREAD = 24, 8  # volumes × volumes: covariances, their axes, angles


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _parse_limit(text: str | None) -> int | None:
    """A whole number above zero. None for "max", -1 and the other ways to say "no limit"."""
    return int(text) or None if text and re.fullmatch(r"\s*[0-9]{1,18}\s*", text) else None


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """This process's control groups (version 1 or 2) and those above them, which bind it too."""
    for line in _read_or_empty(root / "proc/self/cgroup").splitlines():
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            inner = Path(group.lstrip("/"))
            yield from (mount / level for level in (inner, *inner.parents))


def _cpu_quotas(root: Path) -> Iterator[int]:
    for group in _cgroups("cpu", root):
        version1 = [_read_or_empty(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        quota, period = map(
            _parse_limit, (_read_or_empty(group / "cpu.max").split() + version1)[:2]
        )
        if quota and period:
            yield math.ceil(quota / period)


def available_cpus(environment: Mapping[str, str] = os.environ, root: Path = _ROOT) -> int:
    """The least of the scheduler's allocation, the affinity mask and the cgroup's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allocated = [n for name in CPU_VARIABLES if (n := _parse_limit(environment.get(name)))]
    return min([allowed or 1, *allocated[:1], *_cpu_quotas(root)])


def default_threads(environment: Mapping[str, str] = os.environ, root: Path = _ROOT) -> int:
    """One for each available CPU, as far as they help."""
    return min(available_cpus(environment, root), MOST_THREADS)


class _Limit(NamedTuple):
    """A bound on memory, in bytes."""

    size: int
    origin: str
    taken: int = 0  # what counts against it already, and not in ``memory_needed``


def _slurm_limit(environment: Mapping[str, str]) -> _Limit | None:
    """A job submitted from a job inherits that one's variable beside its own.

    Nothing tells which is whose, so the larger counts. Where Slurm enforces it, the cgroup knows.
    """
    if environment.get("SLURM_MEM_PER_NODE") == "0":  # all of the node
        return None
    cpus = _parse_limit(environment.get("SLURM_CPUS_ON_NODE")) or os.cpu_count() or 1
    gpus = _parse_limit(environment.get("SLURM_GPUS_ON_NODE")) or 0
    limits = [
        _Limit(megabytes * count * _MB, f"Slurm's {flag}")
        for name, flag, count in (
            ("SLURM_MEM_PER_NODE", "--mem", 1),
            ("SLURM_MEM_PER_CPU", "--mem-per-cpu", cpus),
            ("SLURM_MEM_PER_GPU", "--mem-per-gpu", gpus),
        )
        if count and (megabytes := _parse_limit(environment.get(name)))
    ]
    return max(limits, default=None)


def _process_limits(root: Path) -> Iterator[_Limit]:
    """Grid Engine, PBS and LSF set these. They count all that is mapped, used or not."""
    try:
        import resource
    except ImportError:
        return
    status = _read_or_empty(root / "proc/self/status")
    for flag, kind, field in (
        ("-v", resource.RLIMIT_AS, "VmSize"),
        ("-d", resource.RLIMIT_DATA, "VmData"),
    ):
        if (size := resource.getrlimit(kind)[0]) > 0:
            mapped = re.search(rf"^{field}:\s*([0-9]+) kB", status, re.MULTILINE)
            yield _Limit(size, f"ulimit {flag}", _KB * int(mapped[1]) if mapped else 0)


def _memory_limits(environment: Mapping[str, str], root: Path) -> Iterator[_Limit]:
    with suppress(AttributeError, ValueError, OSError):
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        yield _Limit(installed, "the machine's memory")
    for group in _cgroups("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            if size := _parse_limit(_read_or_empty(group / name)):
                yield _Limit(size, "its cgroup's limit")
    yield from filter(None, [_slurm_limit(environment)])
    yield from _process_limits(root)


def series_bytes(shape: tuple[int, ...]) -> int:
    """The size of one copy of a series in memory."""
    return _FLOAT32 * math.prod(shape)


def memory_needed(shape: tuple[int, ...], threads: int, beside: float = 1.0) -> int:
    """An upper estimate, in bytes, of a process that denoises a series of this shape.

    ``beside`` is the size of what the work holds beside the series, in copies of it.
    """
    voxels, volumes = math.prod(shape[:3]), shape[3]
    images = _FLOAT32 * voxels * ((_COPIES_OF_SERIES + beside) * volumes + _MAPS)
    matrices = _FLOAT64 * volumes**2 * (_MATRICES + _MATRICES_PER_THREAD * threads)
    return int(images + matrices + _PROGRAM + _PER_THREAD * threads)


def threads_that_fit(
    needed: Callable[[int], int],
    threads: int,
    environment: Mapping[str, str] = os.environ,
    root: Path = _ROOT,
) -> int:
    """The most threads, up to ``threads``, for which there are the bytes that are ``needed``.

    If one is too many, refuse now rather than be killed an hour in.
    """
    limits = _memory_limits(environment, root)
    limit = min(limits, key=lambda limit: limit.size - limit.taken, default=None)
    if limit is None:
        return threads
    room = limit.size - limit.taken
    if fitting := bisect_right(range(1, threads + 1), room, key=needed):
        return fitting
    smaller = ", or give fewer voxels or volumes at a time" * (room > _PROGRAM + _PER_THREAD)
    raise InputError(
        f"needs about {(needed(1) + limit.taken) / _GB:.2f} GB of memory but this job has "
        f"{limit.size / _GB:.2f} GB ({limit.origin}). Ask for more memory{smaller}."
    )


class Shares(NamedTuple):
    """How many processes run at a time, and on how many threads each."""

    jobs: int
    threads: int
    short_of_memory: bool  # whether there would otherwise be more jobs


def _room_to_share(environment: Mapping[str, str], root: Path) -> float:
    """Bytes for all the processes that this one starts. Other programs keep what they hold.

    A ulimit binds each process alone, but the schedulers that set one also bound the job's total.
    """
    sizes = [limit.size for limit in _memory_limits(environment, root)]
    free = re.search(r"^MemAvailable:\s*([0-9]+) kB", _read_or_empty(root / "proc/meminfo"), re.M)
    return min(sizes + ([_KB * int(free[1])] if free else []), default=math.inf) - _PROGRAM


def share_out(
    needs: Sequence[Callable[[int], int]],
    jobs: int | None,
    threads: int | None,
    environment: Mapping[str, str] = os.environ,
    root: Path = _ROOT,
) -> Shares:
    """Share ``threads`` among ``jobs`` processes or fewer. Either defaults to the CPUs.

    ``needs`` gives each process's bytes for a number of threads. Even the largest must fit side by
    side. A lone process looks to its memory itself.
    """
    cpus, room = threads or available_cpus(environment, root), _room_to_share(environment, root)
    wanted = max(min(jobs or cpus, cpus, len(needs)), 1)
    largest = sorted(needs, key=lambda need: need(1), reverse=True)[:wanted]

    def total(count: int, each: int) -> int:
        return sum(need(each) for need in largest[:count])

    count = max(bisect_right(range(1, wanted + 1), room, key=lambda n: total(n, 1)), 1)
    each = cpus // count if threads else min(cpus // count, MOST_THREADS)
    if count > 1:
        each = bisect_right(range(1, each + 1), room, key=lambda n: total(count, n))
    return Shares(count, max(each, 1), count < wanted)


def processes_that_fit(
    bytes_each: int,
    wanted: int,
    taken: int = 0,
    environment: Mapping[str, str] = os.environ,
    root: Path = _ROOT,
) -> int:
    """How many of the ``wanted`` processes fit beside this one, if it may need ``taken`` bytes."""
    return int(max(min((_room_to_share(environment, root) - taken) / bytes_each, wanted), 0))


def check_memory(
    needed: int, environment: Mapping[str, str] = os.environ, root: Path = _ROOT
) -> None:
    """Refuse work that needs more bytes than the job has, whatever its threads."""
    threads_that_fit(lambda _: needed, 1, environment, root)


def check_room_to_load() -> None:
    """Refuse a ulimit that is too low to load the numerical libraries, before that is tried.

    OpenBLAS retries a failed allocation for ever, and the process then heeds no signal.
    """
    for limit in _process_limits(_ROOT):
        if limit.size < _LIBRARIES:
            least = _LIBRARIES + _PROGRAM + _PER_THREAD
            raise InputError(
                f"dmrinoise needs about {least / _GB:.2f} GB of memory or more but this job has "
                f"{limit.size / _GB:.2f} GB ({limit.origin}). Ask for more memory."
            )
