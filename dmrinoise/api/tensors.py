"""The public function that denoises tensors."""

from __future__ import annotations

from collections.abc import Sequence

from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dmrinoise import pipeline
from dmrinoise.api import arguments
from dmrinoise.api.docstrings import with_shared_parts
from dmrinoise.api.kinds import checking_types
from dmrinoise.api.objects import Result, Table, like
from dmrinoise.dmri.scheme import B0_THRESHOLD
from dmrinoise.methods.tensor_nlm import TensorNlm
from dmrinoise.methods.tensor_nlm.field import TensorField
from dmrinoise.noise.model import Noise
from dmrinoise.tensor_fit import filtered_tensors


@checking_types
@with_shared_parts
def tensor_nlm(
    data: ArrayLike | SpatialImage,
    bvals: ArrayLike | Table | None = None,
    bvecs: ArrayLike | None = None,
    *,
    metric: str = TensorNlm.metric,
    h: float | None = None,
    window: str = TensorNlm.window,
    fit: str = TensorNlm.fit,
    sigma: ArrayLike | SpatialImage | Noise | None = None,
    noise_method: str = "auto",
    coils: float | None = None,
    noise_scan: ArrayLike | SpatialImage | None = None,
    acquired_matrix: Sequence[int] | None = None,
    mask: ArrayLike | SpatialImage | None = None,
    phase: ArrayLike | SpatialImage | None = None,
    imaginary: ArrayLike | SpatialImage | None = None,
    b0_threshold: float = B0_THRESHOLD,
    threads: int | None = None,
) -> Result:
    """Denoise diffusion tensors by non-local means.

    Each tensor becomes exp(Σ w log D / Σ w) over a window, with w = exp(−d² / h²), where d is the
    distance between two tensors.

    Parameters
    ----------
    data : array_like or nibabel image, shape (X, Y, Z, V) or (X, Y, Z, 6)
        With a gradient table, a raw series, to which tensors are fitted. Without one, tensors in
        the order xx, xy, xz, yy, yz, zz.
    bvals : array_like of shape (V,), or gradient table, optional
        The b-values of a series, in s/mm²; or an object with `bvals` and `bvecs`, such as DIPY's.
    bvecs : array_like, shape (V, 3) or (3, V), optional
        Its gradient directions, as unit vectors.
    metric : {"log-euclidean", "riemannian", "euclidean"}, default "log-euclidean"
        The distance d.
    h : float, optional
        Without unit, or in µm²/ms for "euclidean". More smooths more. By default each voxel's h
        follows its noise.
    window : {"3x3x3", "5x5x5", "5x5"}, default "3x3x3"
        The neighbours that are averaged.
    fit : {"weighted", "ordinary"}, default "weighted"
        The kind of least squares by which tensors are fitted to a series.
    {sigma}
    {coils}
    {mask}
    {phase}
    {running}

    Returns
    -------
    ndarray, shape (X, Y, Z, 6), float32
        xx, xy, xz, yy, yz, zz. Those of a series are in mm²/s, in the frame of `bvecs`. Tensors
        that were given keep their unit and frame. An image if `data` is one.

    {raises}

    References
    ----------
    Su et al., Exp Ther Med 2014, doi:10.3892/etm.2014.1764.

    Examples
    --------
    {scan}
    >>> tensors = dmrinoise.tensor_nlm(series, bvals, bvecs, coils=1)
    >>> tensors.shape, round(float(tensors[..., [0, 3, 5]].mean()), 4)  # the mean diffusivity
    ((16, 16, 8, 6), 0.001)
    """
    method = TensorNlm(metric, h, window, fit)
    raw = arguments.RawSeries(data, phase, imaginary, acquired_matrix)
    values, angles = raw.read()
    scheme = arguments.checked_scheme(bvals, bvecs, values, b0_threshold)
    inside = arguments.checked_mask(mask, values, raw)
    with arguments.running(threads) as job:
        if scheme is None:
            return like(data, method.apply(TensorField.from_tensors(values, job), job, inside))
        options = arguments.noise_options(sigma, coils, noise_method, noise_scan, values, raw, job)
        source = arguments.GivenSeries(raw, (values, angles), scheme, options, job)
        values = source.read()
        found = pipeline.prepare_fit(values, scheme, source.noise_options, job)
        return like(data, filtered_tensors(values, scheme, method, found, job, inside))
