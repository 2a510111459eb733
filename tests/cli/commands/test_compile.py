"""``dmrinoise compile``, and the runs that follow it."""

import os
import resource
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
import pytest

from dmrinoise import __version__
from dmrinoise.compute.compiling.levels import LEVELS
from tests.installs import AS_A_USER, homeless, install_with, kernels_in, make_read_only
from tests.scans import contents, load, make_scan, needs

PROGRAM = [sys.executable, "-m", "dmrinoise"]


def run(*words, **options):
    line = [*AS_A_USER, *PROGRAM, *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True, **options)


@needs(*AS_A_USER[:1])
def test_a_cache_that_was_moved_and_is_read_only_serves_a_user_with_no_home(cli, tmp_path):
    built = install_with(tmp_path / "built", lambda row: "estimate-noise" in row["commands"])
    bare = homeless(tmp_path / "scratch")
    done = run("compile", cwd=built, env=bare)
    assert done.returncode == 0, done.stderr
    assert {path.parent for path in kernels_in(built)} == {Path(done.stdout.strip())}

    # As in an image's layers, the files have other paths and other dates.
    moved = shutil.copytree(built, tmp_path / "moved", copy_function=shutil.copy)
    shutil.rmtree(built)
    make_read_only(moved)
    before, image = contents(moved), make_scan().write(tmp_path / "dwi.nii")
    done = run("estimate-noise", image, tmp_path / "theirs.nii", cwd=moved, env=bare)
    assert done.returncode == 0, done.stderr
    assert "Compiling" not in done.stderr
    assert (contents(moved), kernels_in(tmp_path / "scratch")) == (before, [])
    assert cli("estimate-noise", image, tmp_path / "ours.nii").returncode == 0
    np.testing.assert_array_equal(load(tmp_path / "theirs.nii"), load(tmp_path / "ours.nii"))


@needs(*AS_A_USER[:1])
def test_a_full_disk_fails_the_command_and_is_named(tmp_path):
    install = install_with(tmp_path / "install", lambda row: row["kernel"].endswith("chi._look_up"))
    bare = homeless(tmp_path / "scratch", PYTHONDONTWRITEBYTECODE="1")

    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    done = run("compile", "--level", "all", cwd=install, env=bare, preexec_fn=fill_the_disk)
    assert (done.returncode, done.stdout, kernels_in(install)) == (1, "", [])
    assert f"{LEVELS[0]} cannot be written (File too large)" in done.stderr


def test_a_folder_that_others_can_write_is_passed_over_with_one_warning(tmp_path):
    install = install_with(tmp_path / "install", lambda row: row["kernel"].endswith("chi._look_up"))
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(0o777)
    bare = homeless(tmp_path / "scratch", NUMBA_CACHE_DIR=str(shared))
    done = run("compile", cwd=install, env=bare)
    assert (done.returncode, len(kernels_in(install)), list(shared.iterdir())) == (0, 1, [])
    assert " ".join(done.stderr.split()).count(f"other users can write to {shared}.") == 1


def test_pip_uninstall_takes_the_kernels_with_the_package(tmp_path):
    venv.create(tmp_path / "env")
    (site,) = tmp_path.glob("env/lib/*/site-packages")
    install_with(site, lambda row: row["kernel"].endswith("chi._look_up"))
    (info := site / f"dmrinoise-{__version__}.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: dmrinoise\nVersion: {__version__}")
    (info / "RECORD").touch()
    files = [path.relative_to(site) for path in site.rglob("*") if path.is_file()]
    (info / "RECORD").write_text("".join(f"{path},,\n" for path in files))
    (earlier := site / "dmrinoise/__pycache__/kernels-0123456789ab/x86-64").mkdir(parents=True)
    (earlier / "dmrinoise.a-0").touch()

    bare = homeless(tmp_path / "scratch")
    assert run("compile", cwd=site, env=bare).returncode == 0
    assert (len(kernels_in(site)), earlier.exists()) == (1, False)
    # Any other command keeps its kernels elsewhere.
    code = "from dmrinoise.compute import dct; dct.workspace(4, 4)"
    subprocess.run([sys.executable, "-c", code], cwd=site, env=bare, check=True)
    assert (len(kernels_in(site)), len(kernels_in(tmp_path / "scratch"))) == (1, 1)

    pip = [sys.executable, "-m", "pip", "--python", tmp_path / "env/bin/python"]
    subprocess.run([*pip, "uninstall", "--yes", "dmrinoise"], cwd=tmp_path, env=bare, check=True)
    assert list(site.iterdir()) == []


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """The environment of a user whose cache has been filled."""
    folder = tmp_path_factory.mktemp("cache")
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    assert run("compile", env=variables).returncode == 0
    assert ", 0 of them new." in run("compile", env=variables).stderr
    return variables


@pytest.mark.slow
def test_a_first_run_gives_the_same_voxels_whoever_compiled(filled, tmp_path):
    image = make_scan((40, 40, 20), directions=30).write(tmp_path / "dwi.nii")
    assert run("xqnlm", image, tmp_path / "ahead.nii", env=filled).returncode == 0
    for threads in ("1", "4"):
        cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / threads)}
        done = run("xqnlm", image, tmp_path / "cold.nii", "-f", "--threads", threads, env=cold)
        assert (done.returncode, "Compiling" in done.stderr) == (0, True)
        np.testing.assert_array_equal(load(tmp_path / "cold.nii"), load(tmp_path / "ahead.nii"))


SCANS = sorted(Path(os.environ.get("DMRINOISE_TEST_DATA") or "absent").glob("*/*/dwi.nii.gz"))
LINES = [
    "xqnlm SCAN denoised.nii --report denoised.html",
    "evaluate denoised.nii --original SCAN",
    *(f"{name} SCAN out.nii -f" for name in ("lowrank", "gtv", "lopdwi", "tensor-nlm")),
    *(f"{name} SCAN out.nii -f" for name in ("estimate-noise", "transform")),
    "sensitivity SCAN",
    "simulate simulated --from SCAN",
]


@pytest.mark.slow
@pytest.mark.parametrize("scan", SCANS, ids=lambda scan: scan.parent.name)
def test_after_it_no_command_compiles_anything(filled, tmp_path, scan):
    before = kernels_in(cache := Path(filled["NUMBA_CACHE_DIR"]))
    for line in LINES:
        words = [scan if word == "SCAN" else word for word in line.split()]
        done = run(*words, cwd=tmp_path, env=filled)
        assert kernels_in(cache) == before, line
        assert "Compiling" not in done.stderr, line
        # A method may refuse a scan that does not suit it, but the default takes them all.
        assert done.returncode in ((0,) if line == LINES[0] else (0, 1)), done.stderr
        assert "a bug in dmrinoise" not in done.stderr
