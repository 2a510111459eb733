"""Volumes that share a b-value and a direction, and differ in echo time or b-tensor shape."""

from pathlib import Path

import numpy as np
import pytest

from tests.scans import AFFINE, SIGMA, last_step, load, make_scan, save

SCAN = make_scan(shape=(12, 10, 5))
TWICE = SCAN.volumes(np.tile(np.arange(20), 2))
LINEAR = SCAN.truth
SPHERICAL = np.where(SCAN.bvals > 0, LINEAR[..., :1] * np.exp(-5 / 6), LINEAR)
LATER_ECHO = LINEAR * np.linspace(0.6, 0.9, 10)[:, None, None]
PAPERS_XQNLM = "xqnlm --variant chen2019"


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_(line):
        done = cli(*line.split(), "dwi.nii", "out.nii", "--force")
        assert done.returncode == 0, done.stderr
        return load("out.nii")

    return run_


def noisy(truth):
    noise = np.random.default_rng(0).normal(0, SIGMA, (*truth.shape, 2)) @ [1, 1j]
    return np.abs(truth + noise).astype(np.float32)


def share_kept(result, other):
    """Of the true difference between the two halves of a series."""
    true, found = LINEAR - other, result[..., :20] - result[..., 20:]
    return (true * found)[..., 2:].sum() / (true**2)[..., 2:].sum()


@pytest.mark.parametrize("method", ["xqnlm", PAPERS_XQNLM, "gtv", "lopdwi"])
def test_echoes_on_a_fifth_axis_come_back_in_their_places(run, method):
    truth = np.stack([LINEAR, LATER_ECHO], -1)
    SCAN.but(data=noisy(truth)).write(Path("dwi.nii"))
    result = run(method)
    assert result.shape == truth.shape
    assert np.sqrt(np.mean((result - truth) ** 2, (0, 1, 2, 3))).max() < 0.9 * SIGMA
    assert len(np.loadtxt("out.bval")) == 20


@pytest.mark.parametrize("other", [SPHERICAL, LATER_ECHO], ids=["shape", "echo"])
@pytest.mark.parametrize("method", ["xqnlm", PAPERS_XQNLM, "gtv", "lopdwi"])
def test_a_difference_that_no_file_names_is_kept(run, method, other):
    truth = np.concatenate([LINEAR, other], -1)
    TWICE.but(data=noisy(truth)).write(Path("dwi.nii"))
    result = run(method)
    assert share_kept(result, other) > 0.8
    assert np.std(result - truth) < 0.9 * SIGMA


def test_true_repeats_stay_together(run):
    TWICE.but(data=noisy(TWICE.truth)).write(Path("dwi.nii"))
    result = run(PAPERS_XQNLM)
    assert "unlike_repeats" not in last_step("out.nii")["Parameters"]
    assert np.std((result[..., :20] - result[..., 20:])[..., 2:]) < 0.01 * SIGMA


@pytest.mark.parametrize("named_by", ["EchoTime", "a fifth column"])
def test_a_named_difference_is_kept_where_no_direction_is_repeated(cli, run, named_by):
    scan, kinds = make_scan(shape=(12, 10, 5), directions=38), np.arange(40) % 2
    scan = scan.but(data=noisy(scan.truth * (1 - 0.3 * kinds)))
    fields = {"EchoTime": (0.06 + 0.03 * kinds).tolist()} if named_by == "EchoTime" else {}
    scan.write(Path("dwi.nii"), **fields)
    np.savetxt("t.b", np.c_[scan.bvecs.T * np.sign(np.diag(AFFINE)[:3]), scan.bvals, kinds])
    table = "" if fields else " --grad t.b"
    ratios = (run(PAPERS_XQNLM + table) / scan.truth).mean((0, 1, 2))
    assert ratios[3::2].mean() / ratios[2::2].mean() == pytest.approx(0.7, abs=0.02)
    assert "of 2 kinds" in cli(*f"tensor-nlm dwi.nii tensor.nii{table}".split()).stderr


def test_a_tensor_is_not_fitted_to_a_fifth_axis(cli, run):
    SCAN.write(Path("dwi.nii"))
    save("dwi.nii", np.stack([SCAN.data, SCAN.data / 2], -1))
    done = cli("tensor-nlm", "dwi.nii", "tensor.nii")
    assert (done.returncode, "has 2 echoes" in done.stderr) == (1, True)


def test_lopdwi_says_so_if_no_two_volumes_are_of_one_kind(run):
    SCAN.write(Path("dwi.nii"), EchoTime=np.linspace(0.05, 0.1, 20).tolist())
    run("lopdwi")
    assert "nothing to low-pass" in " ".join(last_step("out.nii")["Warnings"])


def test_ivims_low_b_values_are_listed_apart_and_still_count_for_keep_b0(cli, tmp_path):
    bvals = np.repeat([0, 10, 25, 50, 200], 4).astype(float)
    scan = make_scan().but(bvals=bvals, bvecs=np.zeros((3, 20)))
    decay = 0.3 * np.exp(-0.05 * bvals) + 0.7 * np.exp(-0.001 * bvals)
    data = np.random.default_rng(0).normal(scan.truth[..., :1] * decay, 20).astype(np.float32)
    image = scan.but(data=data).write(tmp_path / "ivim.nii")
    done = cli("lowrank", image, tmp_path / "out.nii", "--keep-b0")
    assert "(4 b0s, 4 at b=10, 4 at b=25, 4 at b=50, 4 at b=200)" in done.stderr
    unchanged = (load(tmp_path / "out.nii") == data).all((0, 1, 2))
    assert np.array_equal(unchanged, bvals <= 50)
