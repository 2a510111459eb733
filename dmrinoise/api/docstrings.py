"""The parts of the public docstrings that several functions share, each written once."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_PARTS = {
    "series": """
series : array_like or nibabel image, shape (X, Y, Z, V)
    The raw diffusion series, in any unit. Blanked regions, NaN and Inf stay as they are.
    Every other argument on its grid may be an image too.""",
    "table": """
bvals : array_like of shape (V,), or gradient table
    The b-values, in s/mm²; or an object with `bvals` and `bvecs`, such as DIPY's.
bvecs : array_like, shape (V, 3) or (3, V), optional
    The gradient directions, as unit vectors. Needed unless `bvals` is a whole table.""",
    "optional_table": """
bvals : array_like of shape (V,), or gradient table, optional
    The b-values, in s/mm²; or an object with `bvals` and `bvecs`, such as DIPY's.
bvecs : array_like, shape (V, 3) or (3, V), optional
    The gradient directions, as unit vectors. A table keeps derived volumes, such as a trace
    image, out of the work, and says which volumes are alike.""",
    "detail": """
detail : float, default 1
    From 0 to 1. At 1, what stands out locally in the shell means and the anisotropy is taken
    back from the data, which keeps more of faint lesions and thin tracts. At 0 more noise goes,
    and faint detail is smoothed.""",
    "sigma": """
sigma : float, array_like of shape (X, Y, Z), or Noise, optional
    The noise level σ: the standard deviation in the real or the imaginary part of the signal, in
    the unit of the series. By default it is estimated. The result of `estimate_noise` also
    brings its coil count, groups of volumes and acquired matrix.
noise_method : {"auto", "piesno", "mppca", "median"}, default "auto"
    How σ is estimated; see `estimate_noise`.""",
    "coils": """
coils : float, optional
    The effective number of receiver channels: 1 is Rician noise, and 0 is for data that have no
    noise floor (Rician bias), such as real-valued ones. By default it is estimated.
noise_scan : array_like, shape (X, Y, Z) or (X, Y, Z, N), optional
    Volumes taken without excitation, from which σ and the coil count are read.
acquired_matrix : (int, int), optional
    The matrix that was measured within the slices, in the order of the axes. By default it is read
    from the noise's spectrum. The stored matrix turns the work on the acquired grid off.""",
    "mask": """
mask : array_like of bool, shape (X, Y, Z), optional
    Voxels outside it keep their values.""",
    "phase": """
phase : array_like, shape (X, Y, Z, V), optional
    The phase: an array in radians, or an image in any unit. The series is then turned to real
    values, which have no noise floor.
imaginary : array_like, shape (X, Y, Z, V), optional
    Instead of `phase`: the imaginary part. `series` is then the real part.""",
    "complex": """
complex : bool, default False
    Return complex64 values: the result, turned back by the phase that was removed.""",
    "keep_b0": """
keep_b0 : bool, default False
    Pass the b0 volumes through unchanged.""",
    "error_bars": """
replicates : int, default 0
    Also return so many series that scatter around the result as it would from scan to scan. The
    spread of any fit over them is its standard error. That leaves out bias and motion.
noise_left : bool, default False
    Also return the map of the noise that is left. It takes as long as four replicates.""",
    "running": """
b0_threshold : float, default 50
    The highest b-value, in s/mm², that counts as a b0.
threads : int, optional
    By default, the CPUs that this job was given, up to 32. The result does not depend on it.""",
    "returns": """
Returns
-------
ndarray, shape (X, Y, Z, V), float32
    The result, in the unit of the series and without the noise floor (Rician bias).
    An image with the same header, if the series is one.""",
    "returns_error_bars": """
sequence of the same, if `replicates` is given
    Each is computed whenever it is asked for, and is not kept: loop over them once.
ndarray, shape (X, Y, Z), float32, if `noise_left` is true
    The standard deviation of the noise left in each voxel, over all volumes. Or an image.""",
    "raises": """
Raises
------
InputError
    If an argument is unusable. Lesser doubts about the scan are given as warnings.""",
    "scan": """
>>> import numpy as np, dmrinoise
>>> random = np.random.default_rng(0)
>>> bvals, bvecs = np.r_[0, np.full(30, 1000)], random.normal(size=(31, 3))
>>> bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
>>> truth = np.ones((16, 16, 8, 1)) * 500 * np.exp(-0.001 * bvals)
>>> real, imaginary = random.normal(0, 20, (2, *truth.shape))
>>> series = np.hypot(truth + real, imaginary)  # Rician noise with σ = 20""",
}
_PARTS["shared"] = "".join(
    _PARTS[name] for name in ("sigma", "coils", "mask", "phase", "complex", "keep_b0", "running")
)


def with_shared_parts(function: Function) -> Function:
    """Replace each line ``{name}`` of a function's docstring by that part."""
    text = inspect.cleandoc(function.__doc__ or "")  # python -OO drops docstrings
    function.__doc__ = re.sub(r"^\{(\w+)\}$", lambda name: _PARTS[name[1]][1:], text, flags=re.M)
    return function
