"""A mask saves work, and changes the result inside it by little."""

import numpy as np
import pytest
from scipy import ndimage

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.prepare.masking import around_mask
from tests.synthetic import noisy_phantom, rmse, scan_of

SHAPE = (56, 56, 12)


def box_mask(*where):
    mask = np.zeros(SHAPE, bool)
    mask[where] = True
    return mask


def ramp_scan():
    """Its brightest voxels are those with the highest x."""
    return scan_of(np.indices((*SHAPE, 3))[0] + 1.0)


def test_the_mask_and_its_margin_are_kept_and_the_rest_is_cleared():
    mask = box_mask(slice(40, 56), slice(10, 40))
    part = around_mask(ramp_scan(), mask, Job())
    expected = ndimage.binary_dilation(mask, np.ones((3, 3, 3)), iterations=3)
    np.testing.assert_array_equal(part.valid, expected)
    np.testing.assert_array_equal(part.data.any(-1), expected)


def test_a_mask_in_the_dark_grows_until_it_has_tissue_to_measure_on():
    scan = ramp_scan()
    part = around_mask(scan, box_mask(25, 3, 3), Job())
    assert 4000 <= part.bright.sum() < scan.bright.sum()
    assert not (part.bright & ~scan.bright).any()


def test_a_mask_that_would_save_little_changes_nothing():
    scan = ramp_scan()
    assert around_mask(scan, box_mask(slice(10, None)), Job()) is scan


@pytest.mark.parametrize("method", [dmrinoise.xqnlm, dmrinoise.lopdwi])
def test_inside_the_mask_the_result_is_close_to_the_unmasked_one(method):
    noisy, _, scheme, _ = noisy_phantom(25, directions=12, shape=SHAPE)
    mask, table = box_mask(slice(18, 38), slice(18, 38)), (scheme.bvals, scheme.bvecs)
    whole, part = (method(noisy, *table, mask=m, sigma=25, coils=1) for m in (None, mask))
    np.testing.assert_array_equal(part[~mask], noisy[~mask])
    assert rmse(part, whole, mask) < 0.05 * 25
