"""The CPUs and the memory that this job was given."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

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
_ROOT = Path("/")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _positive(text: str | None) -> int | None:
    """None for "max", -1 and the other ways to say that there is no limit."""
    return int(text) or None if text and re.fullmatch(r"\s*[0-9]{1,18}\s*", text) else None


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """This process's control groups (version 1 or 2) and those above them, which bind it too."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            inner = Path(group.lstrip("/"))
            yield from (mount / level for level in (inner, *inner.parents))


def _cpu_quotas(root: Path) -> Iterator[int]:
    for group in _cgroups("cpu", root):
        version1 = [_text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        quota, period = map(_positive, (_text(group / "cpu.max").split() + version1)[:2])
        if quota and period:
            yield math.ceil(quota / period)


def available_cpus(environment: Mapping[str, str] = os.environ, root: Path = _ROOT) -> int:
    """The least of the scheduler's allocation, the affinity mask and the cgroup's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allocated = [n for name in CPU_VARIABLES if (n := _positive(environment.get(name)))]
    return min([allowed or 1, *allocated[:1], *_cpu_quotas(root)])


def _memory_limits(environment: Mapping[str, str], root: Path) -> Iterator[tuple[int, str]]:
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "the machine's memory"
    for group in _cgroups("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            if limit := _positive(_text(group / name)):
                yield limit, "its cgroup's limit"
    if megabytes := _positive(environment.get("SLURM_MEM_PER_NODE")):
        yield megabytes * 2**20, "Slurm's --mem"
    elif megabytes := _positive(environment.get("SLURM_MEM_PER_CPU")):
        cpus = _positive(environment.get("SLURM_CPUS_ON_NODE")) or os.cpu_count() or 1
        yield megabytes * cpus * 2**20, "Slurm's --mem-per-cpu"
    with suppress(ImportError):  # Grid Engine, PBS and LSF set these
        import resource

        for flag, kind in (("-v", resource.RLIMIT_AS), ("-d", resource.RLIMIT_DATA)):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                yield limit, f"ulimit {flag}"


def memory_needed(shape: tuple[int, ...], threads: int) -> int:
    """An upper estimate, in bytes, of a process that denoises a series of this shape."""
    voxels, volumes = math.prod(shape[:3]), shape[3]
    return int(4 * voxels * (2.2 * volumes + 10) + (250 + 100 * threads) * 2**20)


def check_memory(
    needed: int, environment: Mapping[str, str] = os.environ, root: Path = _ROOT
) -> None:
    """Refuse now rather than be killed an hour in."""
    limit, origin = min(_memory_limits(environment, root), default=(needed, ""))
    if needed > limit:
        raise InputError(
            f"needs about {needed / 2**30:.2f} GB of memory but this job has {limit / 2**30:.2f} "
            f"GB ({origin}). Ask for more memory, or crop the image."
        )
