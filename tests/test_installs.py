"""Each way to install dmrinoise denoises a scan outside the checkout: ``make check-packages``.

No container is started. The images' own steps are run on this machine, with another /opt.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dmrinoise import __version__
from dmrinoise.compute.compiling.levels import LEVELS
from tests.installs import AS_A_USER, homeless, kernels_in, make_read_only
from tests.scans import SIGMA, last_step, load, make_scan

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
BOSH = ROOT / "build/bosh/bin/bosh"
SCAN = make_scan((24, 24, 10))
JOB = "xqnlm dwi.nii.gz out.nii.gz --report out.html"


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    SCAN.write(tmp_path / "dwi.nii.gz")


def call(*line, **options):
    done = subprocess.run(list(map(str, line)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def assert_denoised():
    assert np.std(load("out.nii.gz") - SCAN.truth) < SIGMA / 2
    assert last_step("out.nii.gz")["Version"] == __version__
    assert Path("out.html").stat().st_size


def run_the_main_job(prefix):
    call(prefix / "bin/dmrinoise", *JOB.split(), env=homeless(prefix.parent / "scratch"))
    assert_denoised()
    assert kernels_in(prefix)


def pip_install(requirement, prefix):
    call(sys.executable, "-m", "venv", prefix)
    call(prefix / "bin/pip", "install", "--prefer-binary", requirement)
    return prefix


def test_a_wheel(tmp_path):
    call(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    run_the_main_job(pip_install(f"{next(tmp_path.glob('*.whl'))}[report]", tmp_path / "env"))


def test_a_git_url(tmp_path):
    commit = call("git", "-C", ROOT, "rev-parse", "HEAD").stdout.strip()
    requirement = f"dmrinoise[report] @ git+file://localhost{ROOT}@{commit}"  # old pips need a host
    run_the_main_job(pip_install(requirement, tmp_path / "env"))


def test_the_conda_package(tmp_path):
    channels = ["--channel", ROOT / "build/conda", "--channel", "conda-forge"]
    package = f"dmrinoise={__version__}"
    call("micromamba", "create", "--yes", "--prefix", tmp_path / "env", *channels, package)
    run_the_main_job(tmp_path / "env")


def steps_of_the_dockerfile(text):
    """What is copied where, the script that builds the image, and the one that runs a job in it."""
    lines = [line.split() for line in re.findall(r"^COPY (.*)", text, re.MULTILINE)]
    copies = [(source, line[-1]) for line in lines for source in line[:-1]]
    (build,), (variable,) = (re.findall(rf"^{word} (.*)", text, re.M) for word in ("RUN", "ENV"))
    return copies, build, f'export {variable}; dmrinoise "$@"'


def steps_of_the_definition(text):
    sections = dict(re.findall(r"^%(\w+)\n((?: .*\n)+)", text, re.MULTILINE))
    copies = [line.split() for line in sections["files"].splitlines()]
    return copies, sections["post"], sections["environment"] + sections["runscript"]


@pytest.mark.parametrize(
    ("recipe", "steps_of"),
    [("Dockerfile", steps_of_the_dockerfile), ("apptainer.def", steps_of_the_definition)],
)
def test_the_steps_of_an_image(tmp_path, recipe, steps_of):
    opt = tmp_path / "opt"
    text = (ROOT / "packaging" / recipe).read_text().replace("/opt/", f"{opt}/")
    copies, build, start = steps_of(text)
    (opt / "source").mkdir(parents=True)
    for source, target in copies:
        (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, target)
    call("sh", "-ec", build)
    assert {path.parent.name for path in kernels_in(opt)} == set(LEVELS)

    make_read_only(opt)
    for level in ({}, {"NUMBA_CPU_NAME": LEVELS[0]}):
        bare = homeless(tmp_path / "scratch", **level)
        done = call(*AS_A_USER, "sh", "-ec", start, "sh", *JOB.split(), "--force", env=bare)
        assert ("Compiling" in done.stderr, kernels_in(tmp_path / "scratch")) == (False, [])
        assert_denoised()


@pytest.mark.parametrize("path", sorted(ROOT.glob("packaging/boutiques/*")), ids=lambda p: p.stem)
def test_bosh_accepts_and_runs_a_descriptor(tmp_path, path):
    assert call(BOSH, "validate", path).stdout.strip() == "OK"
    fields = json.loads(path.read_text())
    values = {"input": "dwi.nii.gz", "output": "my out.nii.gz", "bval": "dwi.bval"}
    values |= {"bvec": "dwi.bvec", "coils": 1, "sigma": SIGMA, "report": "out.html", "maps": True}
    values = {i["id"]: values[i["id"]] for i in fields["inputs"] if i["id"] in values}
    Path("call.json").write_text(json.dumps(values))
    variables = os.environ | {"HOME": str(tmp_path), "PYTHONPATH": str(ROOT)}
    said = call(BOSH, "exec", "launch", "--skip-data-collection", path, "call.json", env=variables)
    assert last_step("my out.nii.gz")["Command"] == fields["name"].split()[1]
    found = said.stdout.split("Output files")[1].split("Missing files")[0]
    assert "my out.nii.gz (output_file" in found
    assert "my out.json (sidecar" in found
