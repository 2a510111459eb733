"""What a caller may hold in place of an array: a nibabel image, or a table such as DIPY's."""

from __future__ import annotations

import itertools
import os
import zlib
from typing import Any, Protocol

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dmrinoise.errors import InputError

# An image for an image, and else an array. Any spares the caller a check for which it is.
Result = np.ndarray | Any

_AN_IMAGE = "an array or a nibabel image, such as nibabel.load returns"
_A_TABLE = "arrays, such as numpy.loadtxt returns, or DIPY's gradient table as bvals"
_GRID_TOLERANCE = 0.1  # of a voxel, at the corners; far above what rounding an affine does


class Table(Protocol):
    """A gradient table as one object."""

    @property
    def bvals(self) -> ArrayLike: ...

    @property
    def bvecs(self) -> ArrayLike: ...


def _numbers(name: str, value: Any, wanted: str) -> np.ndarray:
    if isinstance(value, str | bytes | os.PathLike):
        raise InputError(f"{name} is a path or text, {os.fspath(value)!r}. Give {wanted}.")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            return array
        if array.ndim and array.dtype.kind in "OSU":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} is a {type(value).__name__}, not an array of numbers. Give {wanted}.")


def _check_grid(name: str, image: SpatialImage, series: Any) -> None:
    if not isinstance(series, SpatialImage) or image.affine is None or series.affine is None:
        return
    grid = (*series.shape, 1, 1)[:3]
    corners = np.array(list(itertools.product(*[(0, n - 1) for n in grid], [1]))).T
    distance = np.linalg.norm((image.affine - series.affine) @ corners, axis=0).max()
    if distance > _GRID_TOLERANCE * nib.affines.voxel_sizes(series.affine).min():
        raise InputError(
            f"{name} is on another grid than the series: their affines put voxels up to "
            f"{distance:.3g} mm apart. Resample it, or give its array if the voxels do match."
        )


def voxels(name: str, value: Any, series: Any = None) -> np.ndarray:
    """An argument's values, perhaps not a copy. An image must lie on the grid of ``series``."""
    if not isinstance(value, SpatialImage):
        return _numbers(name, value, _AN_IMAGE)
    _check_grid(name, value, series)
    try:  # not get_fdata, which drops an imaginary part and leaves a copy in the image
        values = np.asanyarray(value.dataobj)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{name} cannot be read from {value.get_filename()} ({error}). Copy the file again."
        ) from None
    is_one_volume = values.shape[3:] == (1,) and series is not None
    return _numbers(name, values[..., 0] if is_one_volume else values, _AN_IMAGE)


def real_voxels(name: str, value: Any, series: Any) -> np.ndarray:
    """As ``voxels``, for an argument that cannot be complex."""
    if np.iscomplexobj(values := voxels(name, value, series)):
        raise InputError(f"{name} is complex. Give real values.")
    return values


def table_arrays(bvals: Any, bvecs: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The b-values and the directions, from two arrays or one table; None if neither is given."""
    if hasattr(bvals, "bvals") and hasattr(bvals, "bvecs"):
        if bvecs is not None:
            raise InputError("bvals is a whole gradient table. Leave out bvecs.")
        bvals, bvecs = bvals.bvals, bvals.bvecs
    given = {"bvals": bvals, "bvecs": bvecs}
    arrays = [_numbers(name, each, _A_TABLE) for name, each in given.items() if each is not None]
    if len(arrays) == 1:
        raise InputError("only half of the gradient table was given. Give bvals and bvecs.")
    return (arrays[0], arrays[1]) if arrays else None


def like(series: Any, result: np.ndarray) -> Result:
    """The result as a NIfTI image with the series' header, if the series was an image."""
    if not isinstance(series, SpatialImage):
        return result
    if not isinstance(series, nib.Nifti1Pair):  # NIfTI-2 too; others cannot hold every result
        return nib.Nifti1Image(result, series.affine)
    image = type(series)(result, series.affine, series.header)
    image.set_data_dtype(result.dtype)  # or saving would round it to the input's integers
    return image
