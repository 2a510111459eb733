"""CONTRIBUTING.md's recipe for a method works as it stands, in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.scans import last_step, load, make_study

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Runs a ``dmrinoise`` that has gained the recipe's files, and no other change."""
    root, package = tmp_path_factory.mktemp("extended"), ROOT / "dmrinoise"
    shutil.copytree(
        package, root / "dmrinoise", ignore=shutil.ignore_patterns("kernels-*", "*.pyc.*")
    )
    recipe = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    files = re.findall(r"(?s)```python\n# (\S+\.py)\n(.*?)```", recipe)
    assert len(files) == 2
    for name, source in files:
        (root / name).write_text(source, encoding="utf-8")
    environment = {"NUMBA_CACHE_DIR": str(package / "__pycache__"), **os.environ}
    environment["PYTHONPATH"] = str(root)

    def run(*arguments):
        line = [sys.executable, "-m", "dmrinoise", *map(str, arguments)]
        done = subprocess.run(line, cwd=root, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


def test_a_new_method_runs_as_a_command_with_a_report_and_in_a_batch(extended, cli, tmp_path):
    (scan,) = make_study(tmp_path / "study", subjects=1)
    out, page, plain = (tmp_path / name for name in ("out.nii", "out.html", "plain.nii"))
    assert re.search(r"(?s)Denoise:.*  shrink .*Describe the noise:", extended("--help").stdout)

    assert "Shrinking..." in extended("shrink", scan, out, "--share", 0.2, "--report", page).stderr
    assert cli("transform", scan, plain).returncode == 0
    weighted = load(plain)[..., 2:]
    expected = 0.8 * weighted + 0.2 * weighted.mean(-1, keepdims=True)
    np.testing.assert_allclose(load(out)[..., 2:], expected, rtol=0.01)
    assert "were shrunk towards their shell means with" in page.read_text(encoding="utf-8")

    extended("batch", tmp_path / "study", tmp_path / "all", "--method=shrink", "--", "--share=0.2")
    result = tmp_path / "all/sub-01/dwi/sub-01_desc-shrink_dwi.nii.gz"
    np.testing.assert_array_equal(load(result), load(out))
    assert last_step(result)["Parameters"]["share"] == 0.2
