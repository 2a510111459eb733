"""nibabel's images and DIPY's gradient table, as arguments of the public functions."""

import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import dmrinoise
from tests.scans import AFFINE, load, make_scan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SCAN = make_scan(shape=(12, 10, 5))
TABLE = SCAN.bvals, SCAN.bvecs
INSIDE = np.indices(SCAN.data.shape[:3])[0] < 8


def image(data, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(data, np.float32), affine)


@pytest.fixture
def stored(tmp_path):
    """The scan as scaled integers on disk."""
    scaled = nib.Nifti1Image(SCAN.data, AFFINE, dtype=np.int16)
    scaled.header["descrip"] = b"TE=80"
    nib.save(scaled, tmp_path / "dwi.nii.gz")
    return nib.load(tmp_path / "dwi.nii.gz")


@pytest.mark.parametrize("name", ["xqnlm", "lowrank", "gtv", "lopdwi", "transform", "tensor_nlm"])
def test_an_image_and_dipys_table_give_what_their_arrays_do(stored, tmp_path, name):
    table = pytest.importorskip("dipy.core.gradients").gradient_table(TABLE[0], bvecs=TABLE[1].T)
    function = getattr(dmrinoise, name)
    result = function(stored, table, mask=image(np.where(INSIDE, 2, np.nan)[..., None]))
    assert (stored.in_memory, stored.get_data_dtype()) == (False, np.int16)
    nib.save(result, tmp_path / "out.nii")
    expected = function(stored.get_fdata(), *TABLE, mask=INSIDE)
    assert type(expected) is np.ndarray
    np.testing.assert_array_equal(load(tmp_path / "out.nii"), expected)
    np.testing.assert_array_equal(result.affine, AFFINE)
    assert result.header["descrip"] == b"TE=80"


@pytest.mark.parametrize("kind", [nib.Nifti2Image, nib.Nifti1Pair, nib.MGHImage])
def test_other_formats_with_a_phase_in_the_scanners_unit(kind):
    phase, options = np.angle(SCAN.complex_data), {"complex": True, "sigma": 20}
    scanners = image((phase / np.pi * 4096).round().clip(max=4095))
    result = dmrinoise.lowrank(kind(SCAN.data, AFFINE), phase=scanners, **options)
    assert type(result) is (nib.Nifti1Image if kind is nib.MGHImage else kind)
    assert result.get_data_dtype() == np.complex64
    expected = dmrinoise.lowrank(SCAN.data, phase=phase, **options)
    assert np.std(result.dataobj - expected) < 1


@pytest.mark.parametrize("keyword", ["sigma", "noise_scan", "imaginary"])
def test_every_argument_on_the_grid_may_be_an_image(keyword):
    noise = np.abs(SCAN.complex_data - make_scan(shape=(12, 10, 5), sigma=0).complex_data)
    values = {"sigma": 20 + INSIDE, "noise_scan": noise, "imaginary": SCAN.complex_data.imag}
    series = SCAN.complex_data.real if keyword == "imaginary" else SCAN.data
    given = values[keyword].astype(np.float32)
    np.testing.assert_array_equal(
        dmrinoise.transform(image(series), **{keyword: image(given)}).dataobj,
        dmrinoise.transform(series, **{keyword: given}),
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"series": "dwi.nii"}, "series is a path.*nibabel.load"),
        ({"series": Path("dwi.nii")}, "series is a path.*nibabel.load"),
        ({"series": None}, "series is a NoneType"),
        ({"series": [image(SCAN.data[..., 0])] * 2}, "series is a list"),
        ({"series": [[1, 2], [3]]}, "series is a list"),
        ({"series": nib.Nifti1Image(SCAN.complex_data, AFFINE)}, "is complex"),
        ({"series": SCAN.complex_data.real, "phase": np.angle(SCAN.complex_data)}, "imaginary"),
        ({"bvals": "dwi.bval", "bvecs": "dwi.bvec"}, "bvals is a path.*loadtxt"),
        ({"bvals": {"bvals": SCAN.bvals}, "bvecs": None}, "bvals is a dict.*DIPY"),
        ({"bvals": SCAN}, "Leave out bvecs"),
        ({"bvecs": SCAN}, "bvecs is a Scan.*as bvals"),
        ({"bvecs": None}, "half"),
        ({"mask": "mask.nii"}, "mask is a path"),
        ({"mask": image(INSIDE, AFFINE * [-1, 1, 1, 1])}, "mask is on another grid.*44 mm"),
        ({"sigma": Path("sigma.nii")}, "sigma is a path"),
        ({"noise_scan": "noise.nii"}, "noise scan is a path"),
        ({"phase": SCAN.complex_data}, "phase is complex"),
        ({"coils": "auto"}, "coils.*None"),
        ({"threads": "2"}, "threads"),
        ({"b0_threshold": None}, "b0_threshold"),
    ],
)
def test_anything_else_is_refused_with_what_to_give(changes, message):
    arguments = {"series": image(SCAN.data), "bvals": SCAN.bvals, "bvecs": SCAN.bvecs}
    with pytest.raises(dmrinoise.InputError, match=message):
        dmrinoise.xqnlm(**arguments | changes)


def test_an_image_whose_file_is_cut_short_is_named(stored):
    file = Path(stored.get_filename())
    file.write_bytes(file.read_bytes()[:3000])
    with pytest.raises(dmrinoise.InputError, match=r"dwi\.nii\.gz"):
        dmrinoise.estimate_noise(stored)


def test_dipy_is_not_imported():
    code = "import sys, dmrinoise; dmrinoise.xqnlm; assert 'dipy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
