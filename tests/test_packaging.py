"""What a user gets from the sdist and the wheel, rather than from the checkout."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from dmrinoise import __version__

ROOT = Path(__file__).parents[1]


def test_a_wheel_built_from_the_sdist_holds_every_file(tmp_path):
    pytest.importorskip("build")
    unwanted = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "demo")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=unwanted)
    expected = {str(p.relative_to(source)) for p in source.glob("dmrinoise/**/*") if p.is_file()}
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True)

    names = set(zipfile.ZipFile(next(source.glob("dist/*.whl"))).namelist())
    assert {name for name in names if name.startswith("dmrinoise/")} == expected
    shared = {name.split("/share/")[1] for name in names if "/share/" in name}
    assert shared == {f"man/man1/{page.name}" for page in ROOT.glob("man/*")} | {
        "bash-completion/completions/dmrinoise",
        "zsh/site-functions/_dmrinoise",
        "fish/vendor_completions.d/dmrinoise.fish",
    }


def test_the_citation_names_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_conda_recipe_names_this_version_and_its_requirements():
    project = pytest.importorskip("tomllib").loads((ROOT / "pyproject.toml").read_text())["project"]
    recipe = (ROOT / "packaging/conda/recipe.yaml").read_text()
    assert f'\n  version: "{__version__}"\n' in recipe

    on_conda_forge = {"isal": "python-isal", "matplotlib": "matplotlib-base"}
    wanted = ["python" + project["requires-python"], *project["dependencies"]]
    wanted += project["optional-dependencies"]["report"]
    floors = re.findall(r"^(\w+)>=([\d.]+)", "\n".join(wanted), re.MULTILINE)
    listed = recipe.split("  run:\n")[1].split("\n\n")[0].splitlines()
    assert listed == [f"    - {on_conda_forge.get(name, name)} >={low}" for name, low in floors]
