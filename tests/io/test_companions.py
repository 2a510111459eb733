import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dmrinoise.compute.job import Job
from dmrinoise.errors import InputError
from dmrinoise.io.companions import looks_like_phase, read_mask, read_parts, read_phase, read_sigma
from dmrinoise.io.nifti import Image
from tests.scans import AFFINE, make_scan, save

SCAN = make_scan()
PHASE = np.angle(SCAN.complex_data)
MASK = SCAN.data[..., 0] > 500
STORED_PHASES = {
    "radians": PHASE,
    "radians from 0": PHASE % (2 * np.pi),
    "milliradians": (1000 * PHASE).round().astype(np.int16),
    "degrees": np.degrees(PHASE),
    "-4096..4094": ((PHASE / np.pi * 2048) // 1 * 2).astype(np.int16),
    "0..4095": ((PHASE / np.pi + 1) * 2048).astype(np.uint16),
}


@pytest.fixture
def image(tmp_path):
    def make(data, affine=AFFINE):
        return Image.open(save(tmp_path / f"{len(list(tmp_path.iterdir()))}.nii", data, affine))

    return make


@pytest.mark.parametrize(
    "values",
    [
        MASK.astype(np.uint8) * 255,
        MASK[..., None].astype(np.int16),
        MASK[..., None, None] * 0.5,
        np.where(MASK, 1, np.nan),
    ],
)
def test_forms_of_a_mask(image, values):
    np.testing.assert_array_equal(read_mask(image(values), image(SCAN.data)), MASK)


def test_an_affine_rounded_to_three_decimals_is_the_same_grid(image):
    affine = AFFINE + 1 / 3 * np.eye(4, k=3)
    affine[:3, :3] = 1.25 * Rotation.from_euler("xyz", (0.2, 0.1, 0.3)).as_matrix()
    ones = np.ones((145, 174, 20), np.uint8)
    assert read_mask(image(ones, affine.round(3)), image(ones, affine)).all()


def test_a_mask_that_kept_only_the_qform_is_on_the_grid(image, tmp_path):
    series = nib.Nifti1Image(SCAN.data, AFFINE + 5 * np.eye(4, k=3))
    series.set_qform(AFFINE, 1, update_affine=False)
    nib.save(series, tmp_path / "series.nii")
    assert read_mask(image(MASK * 1.0), Image.open(tmp_path / "series.nii")).sum() == MASK.sum()


@pytest.mark.parametrize(
    ("values", "affine", "message"),
    [
        (MASK[1:], AFFINE, "has 15×14×6 voxels but .* has 16×14×6"),
        (MASK, AFFINE + np.eye(4, k=3), "another grid.* 1 mm"),
        (MASK, AFFINE * [-1, 1, 1, 1], "another grid"),
        (np.stack([MASK, MASK], -1), AFFINE, "2 volumes"),
        (MASK & False, AFFINE, "empty"),
    ],
)
def test_a_wrong_mask_is_refused(image, values, affine, message):
    with pytest.raises(InputError, match=f"the mask .*{message}"):
        read_mask(image(values * 1.0, affine), image(SCAN.data))


def test_a_sigma_map_may_have_gaps_but_not_be_blank_or_negative(image):
    series, holed = image(SCAN.data), np.where(MASK, 20, np.nan)
    np.testing.assert_array_equal(read_sigma(image(holed), series), holed)
    for wrong in (0 * holed, -holed, MASK - 0.5):
        with pytest.raises(InputError, match="all zero or has negative"):
            read_sigma(image(wrong), series)


@pytest.mark.parametrize("unit", STORED_PHASES)
def test_phase_in_any_unit_is_the_same_up_to_an_offset(image, unit):
    turn = np.exp(1j * (read_phase(image(STORED_PHASES[unit]), image(SCAN.data), Job()) - PHASE))
    np.testing.assert_allclose(turn, turn.mean(), atol=2e-3)
    assert looks_like_phase(STORED_PHASES[unit].astype(np.float32))


def test_a_magnitude_is_not_a_phase(image):
    with pytest.raises(InputError, match="do not span one turn"):
        read_phase(image(SCAN.data), image(SCAN.data), Job())
    for top in (np.pi, 2 * np.pi, 360, 4095):
        assert not looks_like_phase(SCAN.data * MASK[..., None] * (top / SCAN.data.max()))
        assert not looks_like_phase((SCAN.data - 100) * (top / SCAN.data.max()))


def test_real_and_imaginary_parts_give_the_magnitude_and_the_phase(image):
    real, imaginary, job = image(SCAN.complex_data.real), image(SCAN.complex_data.imag), Job()
    magnitude, phase = read_parts(real, imaginary, job)
    np.testing.assert_allclose(magnitude * np.exp(1j * phase), SCAN.complex_data, atol=1e-3)
    assert not job.warnings

    read_parts(image(SCAN.data), imaginary, job)
    assert ["no negative values" in text for text in job.warnings] == [True]
    for wrong, cause in ((0 * PHASE, "all zero"), (PHASE[..., 1:], "19 volumes")):
        with pytest.raises(InputError, match=cause):
            read_parts(real, image(wrong), job)


def test_no_real_scan_looks_like_phase(test_data):
    scans = sorted(test_data.glob("real/*/dwi.nii.gz"))
    assert [looks_like_phase(Image.open(path).read()) for path in scans] == [False] * len(scans)
