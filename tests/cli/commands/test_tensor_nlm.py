import json
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dmrinoise.dmri import tensor
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.methods.lopdwi.spirals import spiral_scheme

AXIS = np.array([2, 3, 6]) / 7
TENSOR = tensor.from_matrices(4e-4 * np.eye(3) + 1.2e-3 * np.outer(AXIS, AXIS))
SCHEME = spiral_scheme(20, 1000, 2)
GRID = (10, 9, 8)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_series(sign=-1, angles=(0, 0, 0), scheme=SCHEME, grid=GRID):
    turn = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    affine = nib.affines.from_matvec(turn * [2 * sign, 2, 3])
    noise = np.random.default_rng(0).normal(0, 10, (2, *grid, len(scheme)))
    clean = tensor.predict_signal(TENSOR, np.array(500), scheme)
    nib.save(nib.Nifti1Image(np.hypot(clean + noise[0], noise[1]).astype("f4"), affine), "dwi.nii")
    np.savetxt("dwi.bval", scheme.bvals[None])
    np.savetxt("dwi.bvec", scheme.bvecs.T)
    return affine


def save_mask(affine):
    mask = np.indices(GRID)[0] > 4
    nib.save(nib.Nifti1Image(mask.astype("u1"), affine), "mask.nii")
    return mask


def load(path):
    return nib.load(path, mmap=False).get_fdata()


def steps(path):
    return json.loads(Path(path).read_text())["DmrinoiseSteps"]


@pytest.fixture
def nlm(cli):
    def run(line, status=0):
        done = cli("tensor-nlm", *line.split())
        assert done.returncode == status, done.stderr
        return done.stderr

    return run


def test_a_series_gives_tensors_maps_and_a_prediction(nlm):
    save_series()
    nlm("dwi.nii t.nii.gz --maps --dwi-out fit.nii --sigma-out sigma.nii")
    fa = tensor.fractional_anisotropy(np.array([1.6, 0.4, 0.4]))
    expected = {"": TENSOR, "_FA": fa, "_MD": 8e-4, "_AD": 1.6e-3, "_RD": 4e-4}
    for name, value in (expected | {"_V1": AXIS, "_colorFA": fa * AXIS}).items():
        mean = np.abs(load(f"t{name}.nii.gz")).mean((0, 1, 2))
        np.testing.assert_allclose(mean, value, rtol=0.03, err_msg=name)
        assert steps(f"t{name}.json")[0]["Parameters"]["tensor_format"] == "fsl"
    assert (load("fit.nii") - tensor.predict_signal(TENSOR, np.array(500), SCHEME)).std() < 5
    assert np.median(load("sigma.nii")) == pytest.approx(10, rel=0.1)
    assert Path("fit.bvec").exists() and not Path("t.bvec").exists()


def test_the_prediction_keeps_b0s_and_what_is_outside_the_mask(nlm):
    mask = save_mask(save_series())
    nlm("dwi.nii t.nii --dwi-out fit.nii --mask mask.nii --keep-b0")
    changed = load("fit.nii") != load("dwi.nii")
    np.testing.assert_array_equal(changed, mask[..., None] & SCHEME.is_weighted)


@pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="needs MRtrix3")
@pytest.mark.parametrize("angles", [(0, 0, 0), (25, -15, 40), (80, 10, 100)])
@pytest.mark.parametrize("sign", [-1, 1])
def test_mrtrix_finds_its_own_directions_in_our_output(nlm, sign, angles):
    save_series(sign, angles)
    nlm("dwi.nii ours.nii --tensor-format mrtrix --maps --sigma 10 --coils 1")
    for line in (
        "dwi2tensor -fslgrad dwi.bvec dwi.bval dwi.nii theirs.nii",
        "tensor2metric theirs.nii -modulate none -vector theirs_v.nii",
        "tensor2metric ours.nii -modulate none -vector ours_v.nii",
    ):
        subprocess.run([*line.split(), "-quiet"], check=True)
    nlm("theirs.nii again.nii --maps --tensor-format mrtrix")
    theirs = load("theirs_v.nii").reshape(-1, 3)
    for path in ("ours_v.nii", "ours_V1.nii", "again_V1.nii"):
        cosines = np.abs(np.sum(load(path).reshape(-1, 3) * theirs, 1))
        assert np.median(cosines) > np.cos(np.radians(2)), path
    colour = load("ours_colorFA.nii") / load("ours_FA.nii")[..., None]
    np.testing.assert_allclose(colour, np.abs(load("ours_V1.nii")), atol=1e-5)


@pytest.mark.parametrize("name", ["fsl", "mrtrix", "ants", "dipy"])
def test_a_tensor_image_keeps_its_convention_and_its_values_outside_the_mask(nlm, name):
    mask = save_mask(save_series(1, (25, -15, 40)))
    nlm(f"dwi.nii a.nii --tensor-format {name} --sigma 10 --coils 1")
    nlm("a.nii b.nii --mask mask.nii")
    before, after = load("a.nii"), load("b.nii")
    np.testing.assert_array_equal(after[~mask], before[~mask])
    assert 0 < np.abs(after - before).max() < 2e-4
    assert nib.load("b.nii").header["intent_code"] == (1005 if name == "ants" else 0)
    assert [step["Parameters"]["tensor_format"] for step in steps("b.json")] == [name, name]

    said = nlm("a.nii c.nii --tensor-format fsl")
    assert ("converted to fsl" in said) == (name != "fsl")
    np.testing.assert_allclose(load("c.nii").mean((0, 1, 2)), TENSOR, rtol=0.03)


@pytest.mark.parametrize(
    ("scheme", "grid"),
    [
        (Scheme.from_table([0] + [1000] * 6, [[0, 0, 0], *np.eye(3), *(1 - np.eye(3))]), GRID),
        (SCHEME, (24, 24, 1)),
        (Scheme(np.tile([500.0, 1500], 15), spiral_scheme(30, 1000, 0).bvecs), GRID),
    ],
    ids=["six directions", "one slice", "two shells without a b0"],
)
def test_small_scans(nlm, scheme, grid):
    save_series(scheme=scheme, grid=grid)
    nlm("dwi.nii t.nii")
    np.testing.assert_allclose(load("t.nii").mean((0, 1, 2)), TENSOR, atol=3e-5)


def test_an_ordinary_fit_is_plain_least_squares_on_the_logarithm(nlm):
    save_series()
    design = np.column_stack([-tensor.b_matrix(SCHEME), np.ones(len(SCHEME))])
    plain = (np.log(load("dwi.nii")) @ np.linalg.pinv(design).T)[..., :6]
    for fit in ("ordinary", "weighted"):
        nlm(f"dwi.nii {fit}.nii --fit {fit} --h 1e-6 --sigma 10 --coils 1")
        assert steps(f"{fit}.json")[-1]["Parameters"]["fit"] == fit
        assert np.allclose(load(f"{fit}.nii"), plain, atol=1e-7) == (fit == "ordinary")
    assert "Ignored --fit" in nlm("weighted.nii again.nii --fit ordinary")


def test_mistakes_are_named_and_leave_nothing(nlm):
    save_series(scheme=spiral_scheme(20, 1000, 0))
    assert "dwi.nii: a tensor cannot be fitted to one shell" in nlm("dwi.nii t.nii", 1)
    nib.save(nib.Nifti1Image(np.tile(TENSOR, (*GRID, 1)), np.eye(4)), "t_FA.nii")
    assert "--dwi-out" in nlm("t_FA.nii t.nii --dwi-out fit.nii", 2)
    assert "never overwritten" in nlm("t_FA.nii t.nii --maps --force", 1)
    assert {path.stem for path in Path().iterdir()} == {"dwi", "t_FA"}
    assert "Ignored --coils" in nlm("t_FA.nii t.nii --coils 0 --tensor-format fsl")


def test_one_fit_as_fsl_and_as_ants_store_it_gives_the_same_maps(nlm, test_data):
    folder = test_data / "real/tensor-fsl-ants"
    for name in ("tensor", "DT"):
        shutil.copyfile(folder / f"ortho_{name}.nii.gz", f"{name}.nii.gz")
        nlm(f"{name}.nii.gz out_{name}.nii --maps")
    np.testing.assert_array_equal(load("out_tensor_FA.nii"), load("out_DT_FA.nii"))
    fibres = load(folder / "ortho_FA.nii.gz") > 0.4
    cosines = np.abs(np.sum(load("out_DT_V1.nii") * load(folder / "ortho_V1.nii.gz"), -1))
    assert np.median(cosines[fibres]) > np.cos(np.radians(5))
