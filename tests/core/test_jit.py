"""The kernels' cache, in a copy of the package that holds one small kernel."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import dmrinoise

KERNEL = """
from dmrinoise.core.jit import kernel

@kernel
def answer():
    return {}
"""
CALL = "from dmrinoise import tiny, core; print(tiny.answer(), core.jit.cache_folder().name)"


def test_a_failed_write_after_an_upgrade_never_brings_back_the_old_kernel(tmp_path):
    package = tmp_path / "dmrinoise"
    (package / "core").mkdir(parents=True)
    for name in ("__init__.py", "core/__init__.py", "core/jit.py"):
        shutil.copy(Path(dmrinoise.__file__).parent / name, package / name)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(**options):
        line = [sys.executable, "-B", "-c", CALL]
        return subprocess.check_output(line, cwd=tmp_path, env=environment, **options).split()

    (package / "tiny.py").write_text(KERNEL.format(1))
    old_answer, old_folder = run()
    (package / "tiny.py").write_text(KERNEL.format(2))
    room = next(tmp_path.rglob("*.nbi")).stat().st_size + 100  # for the index, but not the code
    run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    assert len(list(tmp_path.rglob("*.nbc"))) == 1
    answer, folder = run()
    assert (old_answer, answer) == (b"1", b"2")
    assert folder != old_folder


def test_processors_of_one_name_but_other_features_share_no_cache(monkeypatch):
    from dmrinoise.core import jit

    folder = jit.cache_folder()
    monkeypatch.setattr(jit.numba.config, "CPU_FEATURES", "+sse2,-avx")
    assert jit._cache_key() not in folder.name
