"""The sabotage spoils what it says, reaches subprocesses, and tells weak tests from strong ones."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SUITE = """
import functools, subprocess, sys
import numpy as np, pytest, dmrinoise

AIR = np.hypot(*np.random.default_rng(0).normal(0, 20, (2, 8, 8, 4, 12)))

@functools.cache
def denoised():
    return dmrinoise.lowrank(AIR + 20, sigma=20, coils=1)

@pytest.fixture(scope="module")
def result():
    return dmrinoise.lowrank(AIR + 20, sigma=20, coils=1)

def test_unrelated():
    assert AIR.size

def test_weak(result):
    assert denoised().shape == AIR.shape

def test_weak_by_a_fixture(result):
    assert result.shape == AIR.shape

def test_strong():
    assert 0.7 * AIR.mean() < denoised().mean() < AIR.mean() + 17

def test_weak_in_a_bare_process():
    code = "import test_suite; test_suite.denoised()"
    subprocess.run([sys.executable, "-c", code], env={}, check=True)
"""


@pytest.fixture
def sabotage(tmp_path):
    (tmp_path / "test_suite.py").write_text(SUITE)

    def run(*words):
        line = [sys.executable, "-m", "tests.sabotage", *words]
        variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        return subprocess.check_output(line, cwd=tmp_path, env=variables, text=True)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("name", ["identity", "sigma", "floor"])
def test_the_weak_tests_survive_and_only_those_that_met_it_are_rerun(sabotage, tmp_path, name):
    said = sabotage("--only", name)
    assert "3 of the 4 tests that met it still passed" in said
    outcomes = json.loads((tmp_path / f"build/sabotage/{name}.json").read_text())
    assert outcomes.pop("test_suite.py::test_strong") == "failed"
    assert all("weak" in test and test in said for test in outcomes)
    assert "1 failed, 3 passed" in sabotage("--only", name, "--again")


@pytest.mark.slow
def test_without_sabotage_all_of_them_pass(sabotage, tmp_path):
    subprocess.run([sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, check=True)
