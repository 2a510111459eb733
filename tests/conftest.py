"""Fixtures for the whole suite."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.register_profile("long", max_examples=20_000, deadline=None, database=None)
settings.load_profile("seeded")

# Scripts and shells must find the ``dmrinoise`` under test, and skip marks the tools beside it.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


@pytest.fixture(scope="session")
def test_data():
    """The folder of real scans (``real/``) and clean series (``truth/``), which is not shipped."""
    folder = os.environ.get("DMRINOISE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DMRINOISE_TEST_DATA does not name a folder of test scans")
    return Path(folder)


@pytest.fixture(scope="session")
def cli():
    """Run ``dmrinoise`` within this process. The result has returncode, stdout and stderr."""
    from click.testing import CliRunner

    from dmrinoise.cli.group import program

    def run(*arguments, stdin=None):
        try:
            runner = CliRunner(mix_stderr=False)  # Click 8.1
        except TypeError:
            runner = CliRunner()
        done = runner.invoke(program, list(map(str, arguments)), stdin, catch_exceptions=False)
        return subprocess.CompletedProcess(arguments, done.exit_code, done.stdout, done.stderr)

    return run
