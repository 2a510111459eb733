import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dmrinoise.dmri import tensor
from dmrinoise.errors import InputError
from dmrinoise.io.nifti import Image
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.tensor_formats import Convention, read_tensors

FORMATS = ["fsl", "mrtrix", "ants", "dipy"]
TURNS = Rotation.random(60, random_state=0).as_matrix().reshape(5, 4, 3, 3, 3)
TENSORS = tensor.from_matrices(TURNS * [1.5e-3, 5e-4, 3e-4] @ TURNS.swapaxes(-1, -2)).astype("f4")


def oblique(sign):
    turn = Rotation.from_euler("xyz", [25, -15, 40], degrees=True).as_matrix()
    return nib.affines.from_matvec(turn * [2 * sign, 2, 3])


def save(path, stored, affine, intent=None):
    image = nib.Nifti1Image(stored.astype("f4"), affine)
    image.header.set_intent(*(intent or ["none"]))
    nib.save(image, path)
    return Image.open(path)


def save_as(path, name, affine, tensors=TENSORS):
    convention = Convention(name, affine)
    return save(path, convention.encode(tensors), affine, convention.intent)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("name", FORMATS)
def test_each_convention_is_told_and_survives_a_round_trip(tmp_path, name, sign):
    found = read_tensors(save_as(tmp_path / "t.nii", name, oblique(sign)), Sidecar())
    assert found.convention.name == name
    np.testing.assert_allclose(found.tensors, TENSORS, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "sign", "stored"),
    [
        ("fsl", 1, [11, 12, 13, 22, 23, 33]),
        ("dipy", 1, [11, 12, 22, 13, 23, 33]),
        ("ants", -1, [[11, 12, 22, 13, 23, 33]]),
        ("ants", 1, [[11, -12, 22, -13, 23, 33]]),
        ("mrtrix", -1, [11, 22, 33, -12, -13, 23]),
        ("mrtrix", 1, [11, 22, 33, -12, -13, 23]),
    ],
)
def test_order_and_frame_of_each_convention(name, sign, stored):
    convention = Convention(name, np.diag([2.0 * sign, 2, 2, 1]))
    assert convention.encode(np.array([11.0, 12, 13, 22, 23, 33])).tolist() == stored


def test_both_layouts_of_dipy_are_read(tmp_path):
    dti = pytest.importorskip("dipy.reconst.dti")
    from dipy.io.utils import nifti1_symmat

    lower = dti.lower_triangular(tensor.to_matrices(TENSORS))
    nib.save(nifti1_symmat(lower, oblique(1)), tmp_path / "five.nii")
    for image in (Image.open(tmp_path / "five.nii"), save(tmp_path / "4.nii", lower, oblique(1))):
        np.testing.assert_array_equal(read_tensors(image, Sidecar(), "dipy").tensors, TENSORS)


def test_a_background_of_noise_does_not_hide_the_order(tmp_path):
    tensors = np.random.default_rng(0).normal(0, 5e-4, (20, 4, 3, 6))
    tensors[:5] = TENSORS
    image = save_as(tmp_path / "t.nii", "mrtrix", np.eye(4), tensors)
    assert read_tensors(image, Sidecar()).convention.name == "mrtrix"


def test_a_name_that_the_values_contradict_is_not_believed(tmp_path):
    found = read_tensors(save_as(tmp_path / "t.nii", "fsl", np.eye(4)), Sidecar(), "mrtrix")
    assert (found.convention.name, found.evidence) == ("fsl", "values")


def test_an_order_that_cannot_be_told_needs_a_name_or_a_sidecar(tmp_path):
    image = save(tmp_path / "t.nii", np.random.default_rng(0).normal(9, 1, (9, 9, 9, 6)), np.eye(4))
    with pytest.raises(InputError, match=r"t\.nii.*cannot be told.*--tensor-format"):
        read_tensors(image, Sidecar())
    assert read_tensors(image, Sidecar(), "dipy").convention.name == "dipy"
    sidecar = Sidecar().after({"Command": "tensor-nlm", "Parameters": {"tensor_format": "mrtrix"}})
    assert read_tensors(image, sidecar, "dipy").convention.name == "mrtrix"


@pytest.mark.parametrize(
    ("stored", "cause"),
    [(TENSORS * 0, "all zero"), (-np.abs(TENSORS), "not tensors"), (TENSORS[..., :3], "six")],
)
def test_what_holds_no_tensors_is_refused(tmp_path, stored, cause):
    with pytest.raises(InputError, match=cause):
        read_tensors(save(tmp_path / "t.nii", stored, np.eye(4)), Sidecar(), "fsl")
