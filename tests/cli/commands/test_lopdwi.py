import json

import nibabel as nib
import numpy as np
import pytest


@pytest.mark.parametrize("kind", ["--even", "--uneven"])
def test_lopdwi_recognises_the_table_that_spiral_writes(cli, tmp_path, kind):
    assert cli("spiral", 40, tmp_path / "v1.2", kind, "--bvalue", 1000, "--b0s", 4).returncode == 0
    bvals, bvecs = np.loadtxt(tmp_path / "v1.2.bval"), np.loadtxt(tmp_path / "v1.2.bvec")
    assert bvals.tolist() == ([0] + [1000] * 10) * 4
    np.testing.assert_allclose(np.linalg.norm(bvecs, axis=0), bvals > 0, atol=1e-7)

    rng = np.random.default_rng(0)
    along = rng.uniform(0, 1.2e-3, (12, 12, 8, 1)) * bvecs[0] ** 2
    clean = 400 * np.exp(-bvals * (3e-4 + along))
    noisy = np.hypot(clean + rng.normal(0, 10, clean.shape), rng.normal(0, 10, clean.shape))
    nib.save(nib.Nifti1Image(noisy, np.eye(4)), tmp_path / "v1.2.nii")
    for cutoff in ("auto", 11):
        done = cli("lopdwi", tmp_path / "v1.2.nii", tmp_path / "out.nii", "--cutoff", cutoff, "-f")
        assert done.returncode == 0, done.stderr
        assert (nib.load(tmp_path / "out.nii").get_fdata() - clean).std() < 9
        settings = json.loads((tmp_path / "out.json").read_text())["DmrinoiseSteps"][0][
            "Parameters"
        ]
        assert (settings["cutoff"], settings["shells"][0]["path"]) == (cutoff, "spiral")


def test_spiral_replaces_a_table_only_by_force(cli, tmp_path):
    (tmp_path / "t.bvec").write_text("mine")
    done = cli("spiral", 30, tmp_path / "t")
    assert (done.returncode, "--force" in done.stderr) == (1, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert cli("spiral", 30, tmp_path / "t", "--force").returncode == 0
    assert np.loadtxt(tmp_path / "t.bvec").shape == (3, 33)


@pytest.mark.parametrize("arguments", [(3, "t"), (30, "folder/"), (30, ""), (30, "t", "--b0s=-1")])
def test_spiral_refuses_wrong_usage(cli, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    assert cli("spiral", *arguments).returncode == 2
    assert not list(tmp_path.iterdir())
