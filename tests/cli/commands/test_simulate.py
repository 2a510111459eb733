import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

SMALL = ("--shape", 20, 20, 4, "--directions", 8)


def voxels(folder, name):
    return nib.load(folder / f"{name}.nii.gz").get_fdata()


def test_the_files_agree_with_each_other(cli, tmp_path):
    assert (
        cli("simulate", tmp_path, *SMALL, "--coils", 4, "--varying", "--noise", 5).returncode == 0
    )
    noisy, truth, sigma, mask = (voxels(tmp_path, n) for n in ("dwi", "truth", "sigma", "mask"))
    assert np.loadtxt(tmp_path / "dwi.bval").tolist() == [0] * 3 + [1000] * 8 + [2000] * 8
    assert np.array_equal(mask, truth.any(-1))
    assert sigma.max() == pytest.approx(1.4 * 0.05 * truth.max(), rel=0.02)
    assert ((noisy / sigma[..., None])[mask == 0] ** 2).mean() == pytest.approx(8, rel=0.02)
    step = json.loads((tmp_path / "sigma.json").read_text())["DmrinoiseSteps"][-1]
    assert (step["Command"], step["Noise"]["Coils"]) == ("simulate", 4)


def test_a_released_call_gives_the_released_series(cli, tmp_path):
    call = ("--shape", 12, 12, 6, "--shells", 1000, "--directions", 16, "--b0s", 2)
    assert cli("simulate", tmp_path, *call).returncode == 0
    released = voxels(Path(__file__).parents[2] / "released/0.1.0/sim", "dwi")
    np.testing.assert_allclose(voxels(tmp_path, "dwi"), released, rtol=1e-5)


@pytest.mark.parametrize("shape", [(20, 20, 4), (20, 20, 1), (3, 2, 1)])
def test_the_textured_phantom_marks_its_lesions_on_any_grid(cli, tmp_path, shape):
    done = cli("simulate", tmp_path, "--phantom", "textured", "--shape", *shape, "--directions", 8)
    assert done.returncode == 0
    lesions = voxels(tmp_path, "lesions") > 0
    assert lesions.any() or shape == (3, 2, 1)
    assert voxels(tmp_path, "mask")[lesions].all()
    assert np.isfinite(voxels(tmp_path, "dwi")).all()


def test_the_seed_decides_the_noise(cli, tmp_path):
    for name, seed in zip("abc", (1, 1, 2), strict=True):
        cli("simulate", tmp_path / name, *SMALL, "--seed", seed)
    first, again, other = (voxels(tmp_path / name, "dwi") for name in "abc")
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_any_table_can_be_used(cli, tmp_path):
    (tmp_path / "grad.b").write_text("0 0 0 0\n1 0 0 700\n0 0.6 0.8 1300\n")
    cli("simulate", tmp_path / "sim", "--phantom", "sinusoid", "--grad", tmp_path / "grad.b")
    assert np.loadtxt(tmp_path / "sim/dwi.bvec").T.tolist() == [
        [0, 0, 0],
        [-1, 0, 0],
        [0, 0.6, 0.8],
    ]
    np.testing.assert_allclose(
        voxels(tmp_path / "sim", "truth")[0, 0, 0], 1000 * np.exp([0, -0.49, -0.91]), rtol=1e-5
    )


def test_noise_is_added_to_ones_own_series(cli, tmp_path):
    affine = np.diag([1.5, 1.5, 3, 1])
    nib.save(nib.Nifti1Image(np.full((20, 20, 5, 4), 200, np.int16), affine), tmp_path / "own.nii")
    cli("simulate", tmp_path / "sim", "--from", tmp_path / "own.nii", "--sigma", 7, "--coils", 0)
    assert (voxels(tmp_path / "sim", "truth") == 200).all()
    assert voxels(tmp_path / "sim", "dwi").std() == pytest.approx(7, rel=0.03)
    assert np.array_equal(nib.load(tmp_path / "sim/dwi.nii.gz").affine, affine)


def test_nothing_is_overwritten_unasked_and_an_input_never(cli, tmp_path):
    cli("simulate", tmp_path, *SMALL)
    before = voxels(tmp_path, "dwi")
    assert "already exists" in cli("simulate", tmp_path, *SMALL, "--seed", 1).stderr
    done = cli("simulate", tmp_path, "--from", tmp_path / "dwi.nii.gz", "--force")
    assert (done.returncode, "never overwritten" in done.stderr) == (1, True)
    assert np.array_equal(voxels(tmp_path, "dwi"), before)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (("--noise", 5, "--sigma", 3), 2, "either --sigma or --noise"),
        (("--from", "x.nii", "--phantom", "spiral"), 2, "either --from or --phantom"),
        (("--bval", "b", "--bvec", "v", "--shells", 1000), 2, "either --bval or --shells"),
        (("--bval", "b"), 2, "together"),
        (("--shells", "1000,,x"), 2, "not a number"),
        (("--shape", 2000, 2000, 2000), 1, "memory"),
        (("--from", "absent.nii"), 1, "no such file"),
    ],
)
def test_bad_requests_leave_nothing(cli, tmp_path, arguments, status, words):
    done = cli("simulate", tmp_path / "sim", *arguments)
    assert (done.returncode, words in done.stderr) == (status, True)
    assert not list(tmp_path.iterdir())
