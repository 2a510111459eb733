"""The kernels' cache, in a copy of the package that holds a few tiny kernels."""

import json
import resource
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from dmrinoise.compute.compiling.levels import LEVELS, X86_64_LEVELS
from dmrinoise.compute.compiling.target import own_target
from dmrinoise.compute.jit import can_keep_kernels, kernel
from tests.installs import CATALOGUE, copy_package, homeless, kernels_in

KERNEL = """
from dmrinoise.compute.jit import kernel

@kernel
def {name}(x):
    return {result}
"""
CALL = """
from dmrinoise import tiny
from dmrinoise.compute.jit import on_cache_miss
missed = []
with on_cache_miss(missed.append):
    print(tiny.answer(0.1), "compiled" if missed else "loaded")
"""
on_x86_64 = pytest.mark.skipif(LEVELS != X86_64_LEVELS, reason="needs an x86-64 processor")


@pytest.fixture
def declare(tmp_path):
    package = copy_package(tmp_path)

    def declare(**results):
        sources = [KERNEL.format(name=name, result=result) for name, result in results.items()]
        (package / "tiny.py").write_text("".join(sources))
        row = {"arguments": ["float64"], "commands": ["tiny"]}
        rows = [json.dumps(row | {"kernel": f"dmrinoise.tiny.{name}"}) for name in results]
        (package / CATALOGUE).write_text("\n".join(rows))

    return declare


@pytest.fixture
def run(tmp_path):
    def run(code=CALL, preexec_fn=None, **variables):
        variables = homeless(tmp_path / "scratch", NUMBA_CACHE_DIR="cache", **variables)
        options = {"cwd": tmp_path, "env": variables, "preexec_fn": preexec_fn, "timeout": 120}
        return subprocess.check_output([sys.executable, "-c", code], text=True, **options).split()

    return run


def test_a_failed_write_after_an_upgrade_never_brings_back_the_old_kernel(declare, run, tmp_path):
    declare(answer=1)
    assert run() == ["1", "compiled"]
    (old,) = kernels_in(tmp_path)
    declare(answer=22)
    room = old.stat().st_size // 2
    full_disk = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))  # noqa: E731
    assert run("import sys; sys.dont_write_bytecode = True" + CALL, full_disk) == ["22", "compiled"]
    assert [path for path in (tmp_path / "cache").rglob("*") if path.is_file()] == [old]
    assert run() == ["22", "compiled"]


@on_x86_64
def test_each_level_has_its_own_code_and_leaves_other_users_of_numba_alone(declare, run, tmp_path):
    # 0.1 × 10 rounds to 1, unless the subtraction is fused with it, which v3 was the first to do.
    declare(answer="x * 10 - 1")
    theirs = """
import numba
own = numba.njit(lambda x: max(x, 2.0))
print(own(1.0), type(own.targetctx.codegen()).__name__)
"""
    assert run(CALL + theirs, NUMBA_CPU_NAME="x86-64") == [
        "0.0",
        "compiled",
        "2.0",
        "JITCPUCodegen",
    ]
    if "fma" not in Path("/proc/cpuinfo").read_text().split():
        pytest.skip("needs fused multiply-adds")
    assert run(NUMBA_CPU_NAME="x86-64-v3") == [str(2.0**-54), "compiled"]
    assert [path.parent.name for path in kernels_in(tmp_path)] == ["x86-64", "x86-64-v3"]


def test_a_first_run_has_its_later_kernels_compiled_by_another_process(declare, run):
    declare(answer=0, **{f"later{n}": f"x + {n}" for n in range(4)})
    code = """
import time
from dmrinoise import tiny
from dmrinoise.cli.console import Console
from dmrinoise.compute.compiling.cache import cache_for
from dmrinoise.compute.compiling.target import own_target
from dmrinoise.workflows.compiling import compiling_ahead
with compiling_ahead("tiny", lambda size: 1, Console()):
    tiny.answer(0.5)
    while len(list(cache_for(own_target()).writable.glob("dmrinoise.*"))) < 5:
        time.sleep(0.02)
    print(tiny.later0(0.5), tiny.later3(0.5))
"""
    assert run(code) == ["0.5", "3.5"]


def test_a_kernel_is_compiled_anew_just_when_what_it_reads_has_changed(declare, run, tmp_path):
    declare(answer="x * 0 + LIMIT")
    tiny, limits = tmp_path / "dmrinoise/tiny.py", tmp_path / "dmrinoise/limits.py"
    tiny.write_text("from dmrinoise.limits import LIMIT" + tiny.read_text())
    for text, said in [
        ("LIMIT = 1", ["1.0", "compiled"]),
        ("OTHER = 5\nLIMIT = 1", ["1.0", "loaded"]),
        ("LIMIT = 22", ["22.0", "compiled"]),
    ]:
        limits.write_text(text)
        assert run() == said
    assert len(kernels_in(tmp_path)) == 1


@pytest.mark.filterwarnings("error")
def test_a_fault_in_a_kernel_is_raised_and_not_blamed_on_numba():
    with pytest.raises(numba.TypingError, match="no_such_field"):
        kernel(lambda x: x.no_such_field)(1.0)
    assert can_keep_kernels()


def test_a_kernel_that_holds_an_address_is_refused_rather_than_cached():
    large = np.ones(10**6)
    with pytest.raises(TypeError, match="Pass that as an argument"):
        kernel(lambda i: large[i]).compile_to_bytes((numba.int64,), own_target())
