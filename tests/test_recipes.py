"""The tutorial and the pipelines in ``examples/``, run to an FA map by the real programs.

Snakemake and Nipype take long to install, so ``make recipes`` brings them and runs their tests.
"""

import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests.dicom import write_dicom
from tests.scans import SIGMA, load, make_scan, needs

pytestmark = needs("mrdegibbs")
ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
TRUE_FA = 13 / np.linalg.norm([17, 4, 4])  # of make_scan's eigenvalues
CORE = np.s_[8:-8, 8:-8, 3:-3]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NIPYPE_NO_ET", "1")  # or it asks a server for news of its versions


@pytest.fixture(scope="module")
def head():
    """A block of fibres in air, large enough for dwi2mask."""
    scan = make_scan(shape=(26, 26, 10))
    inside = np.pad(np.ones((18, 18, 10, 1)), [(4, 4), (4, 4), (0, 0), (0, 0)])
    noise = np.random.default_rng(0).normal(0, SIGMA, (*scan.data.shape, 2)) @ [1, 1j]
    return scan.but(data=np.abs(scan.truth * inside + noise).round().astype(np.float32))


def run(*line):
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def assert_true_fa(path):
    """Without denoising, the error is 0.03."""
    assert np.sqrt(np.mean((load(path)[CORE] - TRUE_FA) ** 2)) < 0.015


@needs("dcm2niix")
def test_the_tutorial_leads_from_dicom_to_the_true_fa(head):
    write_dicom(Path("dicom"), head)
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    assert "coils 1," in run("bash", "-euc", "".join(blocks))
    assert_true_fa("fa.nii.gz")
    assert "<img" in Path("report.html").read_text()


def test_the_mrtrix_script_gives_a_real_brain_the_fa_that_it_had_with_dwidenoise(test_data):
    source = test_data / "real/siemens-b2000/dwi"
    image = nib.load(f"{source}.nii.gz")
    x, y, z = (length // 2 for length in image.shape[:3])
    image.slicer[x - 14 : x + 14, y - 14 : y + 14, z - 4 : z + 4].to_filename("crop.nii")
    run("mrconvert", "crop.nii", "raw scan.mif", "-fslgrad", f"{source}.bvec", f"{source}.bval")
    before, changed = re.subn(r"# Was: (.*)\n.*", r"\1", (EXAMPLES / "mrtrix.sh").read_text())
    assert (changed, "dmrinoise" in before) == (1, False)

    run(EXAMPLES / "mrtrix.sh", "raw scan.mif", "ours")
    run("bash", "-c", before, "mrtrix.sh", "raw scan.mif", "theirs")
    for folder in ("ours", "theirs"):
        run("mrconvert", f"{folder}/fa.mif", f"{folder}.nii")
    ours, theirs = load("ours.nii"), load("theirs.nii")
    both = (ours > 0) & (theirs > 0)
    assert both.sum() > 1000 and np.corrcoef(ours[both], theirs[both])[0, 1] > 0.95
    assert "xqnlm" in run("mrinfo", "ours/unringed.mif", "-property", "DmrinoiseSteps")


@needs("snakemake")
def test_the_snakefile_does_each_subject_once(head):
    for subject in ("a", "b 2"):
        head.write(Path("study/raw", subject, "dwi.nii.gz"))
    line = "snakemake", "--snakefile", EXAMPLES / "Snakefile", "--directory", "study", "--cores=1"
    run(*line)
    for subject in ("a", "b 2"):
        assert_true_fa(f"study/results/{subject}/fa.nii.gz")
    assert "Nothing to be done" in run(*line)


@needs("nipypecli")
def test_the_nipype_node_feeds_mrtrixs_nodes(head):
    head.write(Path("raw scan/dwi.nii.gz"))
    inputs = (f"raw scan/dwi.{ending}" for ending in ("nii.gz", "bval", "bvec"))
    run(sys.executable, EXAMPLES / "nipype_node.py", *inputs, "out")
    assert_true_fa("out/fa.nii.gz")
