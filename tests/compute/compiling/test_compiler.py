"""A release of numba that moves a private name costs time, and nothing else.

numba needs its own names, so it is our use of each that is misspelt, in a copy of the package.
"""

import re
import subprocess
import sys

import numpy as np
import pytest

from tests.installs import PACKAGE, homeless, install_with, kernels_in
from tests.scans import SIGMA, load, make_scan

COMPILER = "compute/compiling/compiler.py"
IMPORTS = re.findall(r"(?m)^from numba\.\S+ import .*", (PACKAGE / COMPILER).read_text())
# One of each moment: defining our classes, making a kernel, compiling it, and storing it.
MEMBERS = ["_get_host_cpu_name", "targetoptions", "_codegen._data_layout", "_reduce"]
WARNING = "cannot keep its compiled kernels"
KERNELS = """
import numpy as np
from dmrinoise.compute.jit import kernel
from dmrinoise.compute.simd import load, maximum, sqrt, sum_of

@kernel
def inner(values):
    return sum_of(sqrt(maximum(load(values, 0), 4.0)) * 2)

@kernel
def outer(values):
    return inner(values) + 1

values = np.arange(16, dtype=np.float32) ** 2
print(outer(values), inner(values))
"""


def install_without(folder, words):
    install_with(folder, lambda row: row["kernel"].endswith("._look_up"))
    path = folder / "dmrinoise" / COMPILER
    source = path.read_text()
    assert words in source
    path.write_text(source.replace(words, words + "_moved"))


def run(folder, *words):
    variables = homeless(folder / "scratch", PYTHONWARNINGS="always::UserWarning")
    line = [sys.executable, *map(str, words)]
    done = subprocess.run(line, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert " ".join(done.stderr.split()).count(WARNING) == 1
    return done.stdout


def test_only_one_file_uses_private_parts_of_numba():
    private = re.compile(r"numba\.(?!extending\b)\w+(\.\w+)* import|numba\.core|import core\b")
    users = [path for path in PACKAGE.rglob("*.py") if private.search(path.read_text())]
    assert users == [PACKAGE / COMPILER]
    assert IMPORTS


@pytest.mark.parametrize("words", IMPORTS + MEMBERS)
def test_kernels_give_their_results_with_one_warning(tmp_path, words):
    install_without(tmp_path, words)
    assert run(tmp_path, "-c", KERNELS).split() == ["247.0", "246.0"]


@pytest.mark.parametrize("words", [IMPORTS[0], MEMBERS[-1]])
def test_compiling_ahead_warns_and_does_not_fail_an_install(tmp_path, words):
    install_without(tmp_path, words)
    assert (run(tmp_path, "-m", "dmrinoise", "compile"), kernels_in(tmp_path)) == ("", [])


def test_a_cache_that_cannot_be_loaded_is_done_without(tmp_path):
    install_without(tmp_path, "_rebuild")
    line, variables = [sys.executable, "-c", KERNELS], homeless(tmp_path / "scratch")
    subprocess.run(line, cwd=tmp_path, env=variables, check=True)
    assert run(tmp_path, "-c", KERNELS).split() == ["247.0", "246.0"]


WHOLE = [pytest.param(name, marks=pytest.mark.slow) for name in ("xqnlm", "gtv", "lopdwi")]


@pytest.mark.parametrize("command", ["estimate-noise", *WHOLE])
def test_a_command_gives_the_same_result_but_for_rounding(cli, tmp_path, command):
    install_without(tmp_path, IMPORTS[0])
    image = make_scan((24, 24, 12), directions=30).write(tmp_path / "dwi.nii")
    run(tmp_path, "-m", "dmrinoise", command, image, "plain.nii", "--threads", "2")
    assert cli(command, image, tmp_path / "usual.nii").returncode == 0
    difference = (load(tmp_path / "plain.nii") - load(tmp_path / "usual.nii")) / SIGMA
    assert np.sqrt(np.mean(difference**2)) < 0.001  # as between two levels of the instruction set
