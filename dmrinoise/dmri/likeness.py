"""Whether two images of one contrast show the same anatomy in the same voxels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

# Blurs, in voxels. Between them lies the detail that a patch of a few voxels holds.
_FINE, _COARSE = 0.7, 2.0
_MAD_TO_SD = 1.4826
_LARGEST = 1e30
_IN_SUBJECT = 0.3  # of the brighter half's mean
_FEWEST_VOXELS = 30


class Likeness(NamedTuple):
    """outline: the correlation of the two images, blurred. It is high for one head anywhere nearby.
    detail: the share of their detail that they have in common, noise aside. It falls from 1 to a
        half as one moves by about a voxel and a half.
    gain: the second's signal over the first's.
    """

    outline: float
    detail: float
    gain: float


def _in_plane(image: np.ndarray) -> np.ndarray:
    """Finite, and with the slices on the last axis."""
    image = np.where(np.abs(image) < _LARGEST, image, 0).astype(np.float64)
    return np.moveaxis(image, min((2, 1, 0), key=image.shape.__getitem__), 2)


def _blurred(image: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, (width, width, 0))


def _detail(image: np.ndarray) -> np.ndarray:
    return _blurred(image, _FINE) - _blurred(image, _COARSE)


def _noise_in_detail(image: np.ndarray, region: np.ndarray) -> float:
    """The power that noise gives to ``_detail``, from the differences within squares of four."""
    across = np.diff(np.diff(image, axis=0, prepend=0), axis=1, prepend=0) / 2
    point = np.pad([[[1.0]]], ((10, 10), (10, 10), (0, 0)))
    return (_MAD_TO_SD * np.median(np.abs(across[region]))) ** 2 * (_detail(point) ** 2).sum()


def _subject(blurred: np.ndarray) -> np.ndarray:
    return blurred > _IN_SUBJECT * blurred[blurred >= blurred.mean()].mean()


def compare(first: np.ndarray, second: np.ndarray) -> Likeness:
    """Of two images (X, Y, Z). One that is blank is like no other."""
    first, second = _in_plane(first), _in_plane(second)
    outlines = [_blurred(image, _COARSE) for image in (first, second)]
    if not all(each.std() > 1e-9 * each.mean() > 0 for each in outlines):
        return Likeness(0, 0, 1)
    regions = [_subject(each) for each in outlines]
    if min(region.sum() for region in regions) < _FEWEST_VOXELS:
        return Likeness(0, 0, 1)
    gain = outlines[1][regions[1]].mean() / outlines[0][regions[0]].mean()
    images, region = (first, second / gain), regions[0] | regions[1]
    ours, theirs = (_detail(image)[region] for image in images)
    unshared = np.mean((ours - theirs) ** 2) - sum(_noise_in_detail(i, region) for i in images)
    shared = 1 - max(unshared, 0) / (np.mean(ours**2 + theirs**2) + 1e-300)
    outline = np.corrcoef(outlines[0].ravel(), outlines[1].ravel())[0, 1]
    return Likeness(float(outline), float(max(shared, 0)), float(gain))
