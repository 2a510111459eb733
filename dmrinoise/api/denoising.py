"""The public functions that turn one series into another."""

from __future__ import annotations

from collections.abc import Sequence

from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dmrinoise.api import arguments
from dmrinoise.api.arguments import GivenSeries, RawSeries
from dmrinoise.api.docstrings import with_shared_parts
from dmrinoise.api.kinds import checking_types
from dmrinoise.api.objects import Result, Table, like
from dmrinoise.api.replicates import ErrorBars
from dmrinoise.dmri.scheme import B0_THRESHOLD
from dmrinoise.errors import InputError
from dmrinoise.methods.base import Method
from dmrinoise.methods.gtv import Gtv
from dmrinoise.methods.lopdwi import LopDwi
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.transform import Transform
from dmrinoise.methods.xqnlm import XqNlm
from dmrinoise.noise.model import Noise


def _denoise(
    method: Method,
    raw: RawSeries,
    bvals: ArrayLike | Table | None,
    bvecs: ArrayLike | None,
    noise: tuple[
        ArrayLike | SpatialImage | Noise | None, float | None, str, ArrayLike | SpatialImage | None
    ],
    mask: ArrayLike | SpatialImage | None,
    as_complex: bool,
    keep_b0: bool,
    b0_threshold: float,
    threads: int | None,
    error_bars: ErrorBars | None = None,
) -> Result:
    result, phase = raw.read()
    if as_complex and phase is None:
        raise InputError("complex needs a phase to turn the result by. Give phase or imaginary.")
    scheme = arguments.checked_scheme(bvals, bvecs, result, b0_threshold)
    if keep_b0 and scheme is None:
        raise InputError("keep_b0 needs to know which volumes are b0s. Give bvals and bvecs.")
    inside = arguments.checked_mask(mask, result, raw)
    with arguments.running(threads, frames_between=1) as job:
        options = arguments.noise_options(*noise, result, raw, job)
        source = GivenSeries(
            raw, (result, phase), scheme, options, job, mask=inside, as_complex=as_complex
        )
        del phase  # so that its memory is free once it has been used
        result = source.read()
        outcome = source.denoise(result, method, repeatable=bool(error_bars))
        source.restore_unchanged(result, keep_b0=keep_b0)
        returned = like(raw.series, source.turned_back(result, keep_b0=keep_b0))
        if not error_bars:
            return returned
        return returned, *error_bars.of(source, outcome, result, raw, keep_b0, job)


@checking_types
@with_shared_parts
def xqnlm(
    series: ArrayLike | SpatialImage,
    bvals: ArrayLike | Table,
    bvecs: ArrayLike | None = None,
    *,
    variant: str = "guided",
    detail: float | None = None,
    search_radius: int | None = None,
    beta: float | None = None,
    sigma_b: float = XqNlm.sigma_b,
    patch_angle: float | None = None,
    search_angle: float | None = None,
    order: int = XqNlm.order,
    h_projection: float | None = None,
    sigma: ArrayLike | SpatialImage | Noise | None = None,
    noise_method: str = "auto",
    coils: float | None = None,
    noise_scan: ArrayLike | SpatialImage | None = None,
    acquired_matrix: Sequence[int] | None = None,
    mask: ArrayLike | SpatialImage | None = None,
    phase: ArrayLike | SpatialImage | None = None,
    imaginary: ArrayLike | SpatialImage | None = None,
    complex: bool = False,
    keep_b0: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    threads: int | None = None,
    replicates: int = 0,
    noise_left: bool = False,
) -> Result:
    """Denoise by local PCA and Wiener filters, with groups matched in x-q space. Start here.

    Local PCA gives a first estimate, which steers the Wiener filters. Patches that lie near each
    other (x), and have like signals over the directions and shells (q), are filtered as a group.
    The variants "chen2019" and "chen2016" are non-local means instead.

    Parameters
    ----------
    {series}
    {table}
    variant : {"guided", "chen2019", "chen2016"}, default "guided"
        The default is our own, and the only one that takes `detail`. The others are the papers.
    {detail}
    search_radius : int, optional
        How far to look for matches, in voxels, from 0 to 5. By default the variant's own.
    beta : float, default 0.1
        β of the bandwidth h² = 2βσ²|M|, where |M| counts the moments. More smooths more.
    sigma_b : float, default 5
        How fast a match's weight falls between shells, in √(s/mm²).
    patch_angle, search_angle : float, optional
        The radius of a patch in q-space, and of the search, in degrees. By default 30, or twice
        the spacing of the directions if that is more.
    order : int, default 4
        The highest order of the moments that describe a patch in q-space, from 0 to 8.
    h_projection : float, optional
        The reach of a patch across b-values, in √(s/mm²). By default a patch stays on its own
        shell, or on a grid reaches two steps of √b.
    {shared}
    {error_bars}

    {returns}
    {returns_error_bars}

    {raises}

    References
    ----------
    Chen et al., Med Image Anal 2019;53:79-94. Chen et al., MICCAI 2016, LNCS 9902:587-595.

    Examples
    --------
    {scan}
    >>> result = dmrinoise.xqnlm(series, bvals, bvecs, coils=1)
    >>> result.shape, bool(np.std(result - truth) < 6)  # the error was 20
    ((16, 16, 8, 31), True)
    """
    method = XqNlm(
        variant=variant,
        detail=detail,
        search_radius=search_radius,
        beta=beta,
        sigma_b=sigma_b,
        patch_angle=patch_angle,
        search_angle=search_angle,
        order=order,
        h_projection=h_projection,
    )
    raw = RawSeries(series, phase, imaginary, acquired_matrix)
    noise = sigma, coils, noise_method, noise_scan
    bars = ErrorBars(replicates, noise_left)
    return _denoise(
        method, raw, bvals, bvecs, noise, mask, complex, keep_b0, b0_threshold, threads, bars
    )


@checking_types
@with_shared_parts
def lowrank(
    series: ArrayLike | SpatialImage,
    bvals: ArrayLike | Table | None = None,
    bvecs: ArrayLike | None = None,
    *,
    detail: float = LowRank.detail,
    sigma: ArrayLike | SpatialImage | Noise | None = None,
    noise_method: str = "auto",
    coils: float | None = None,
    noise_scan: ArrayLike | SpatialImage | None = None,
    acquired_matrix: Sequence[int] | None = None,
    mask: ArrayLike | SpatialImage | None = None,
    phase: ArrayLike | SpatialImage | None = None,
    imaginary: ArrayLike | SpatialImage | None = None,
    complex: bool = False,
    keep_b0: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    threads: int | None = None,
    replicates: int = 0,
    noise_left: bool = False,
) -> Result:
    """Denoise by local PCA with optimal shrinkage, refined by a Wiener filter.

    It is `xqnlm` without the groups of patches: quicker, and it needs no gradient table.

    Parameters
    ----------
    {series}
    {optional_table}
    {detail}
    {shared}
    {error_bars}

    {returns}
    {returns_error_bars}

    {raises}

    Examples
    --------
    {scan}
    >>> result = dmrinoise.lowrank(series, coils=1)
    >>> result.shape, bool(np.std(result - truth) < 6)  # the error was 20
    ((16, 16, 8, 31), True)
    """
    method = LowRank(detail)
    raw = RawSeries(series, phase, imaginary, acquired_matrix)
    noise = sigma, coils, noise_method, noise_scan
    bars = ErrorBars(replicates, noise_left)
    return _denoise(
        method, raw, bvals, bvecs, noise, mask, complex, keep_b0, b0_threshold, threads, bars
    )


@checking_types
@with_shared_parts
def gtv(
    series: ArrayLike | SpatialImage,
    bvals: ArrayLike | Table,
    bvecs: ArrayLike | None = None,
    *,
    variant: str = "guided",
    strength: float | None = None,
    sigma_x: float | None = None,
    sigma_q: float | None = None,
    sigma_b: float | None = None,
    iterations: int = Gtv.iterations,
    tolerance: float = Gtv.tolerance,
    sigma: ArrayLike | SpatialImage | Noise | None = None,
    noise_method: str = "auto",
    coils: float | None = None,
    noise_scan: ArrayLike | SpatialImage | None = None,
    acquired_matrix: Sequence[int] | None = None,
    mask: ArrayLike | SpatialImage | None = None,
    phase: ArrayLike | SpatialImage | None = None,
    imaginary: ArrayLike | SpatialImage | None = None,
    complex: bool = False,
    keep_b0: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    threads: int | None = None,
) -> Result:
    """Denoise by total variation on a graph that joins neighbours in space and direction.

    It minimises ½‖S − S′‖² + λ Σ √w |S(a) − S(b)|, where S′ is the scan and w an edge's weight.

    Parameters
    ----------
    {series}
    {table}
    variant : {"guided", "wu2021"}, default "guided"
        "guided" also weights each edge by a low-rank estimate. "wu2021" has the paper's weights.
    strength : float, optional
        λ, in units of σ: 0.35 in "guided", 0.035 in "wu2021". More smooths more.
    sigma_x, sigma_q, sigma_b : float, default 8, 1.1 and 1
        How fast w falls with the distance in voxels, with the sine of the angle between two
        directions, and between shells in √(s/mm²).
    iterations : int, default 200
        The most iterations of the solver.
    tolerance : float, default 0.001
        The solver stops when an iteration's relative change is below this.
    {shared}

    {returns}

    {raises}

    References
    ----------
    Wu and Yan, Comput Math Methods Med 2021;2021:4645544.

    Examples
    --------
    {scan}
    >>> result = dmrinoise.gtv(series, bvals, bvecs, coils=1)
    >>> result.shape, bool(np.std(result - truth) < 6)  # the error was 20
    ((16, 16, 8, 31), True)
    """
    method = Gtv(variant, strength, sigma_x, sigma_q, sigma_b, iterations, tolerance)
    raw = RawSeries(series, phase, imaginary, acquired_matrix)
    noise = sigma, coils, noise_method, noise_scan
    return _denoise(method, raw, bvals, bvecs, noise, mask, complex, keep_b0, b0_threshold, threads)


@checking_types
@with_shared_parts
def lopdwi(
    series: ArrayLike | SpatialImage,
    bvals: ArrayLike | Table,
    bvecs: ArrayLike | None = None,
    *,
    cutoff: int | None = None,
    sigma: ArrayLike | SpatialImage | Noise | None = None,
    noise_method: str = "auto",
    coils: float | None = None,
    noise_scan: ArrayLike | SpatialImage | None = None,
    acquired_matrix: Sequence[int] | None = None,
    mask: ArrayLike | SpatialImage | None = None,
    phase: ArrayLike | SpatialImage | None = None,
    imaginary: ArrayLike | SpatialImage | None = None,
    complex: bool = False,
    keep_b0: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    threads: int | None = None,
) -> Result:
    """Denoise each voxel on its own, by a low-pass filter along a path over each shell.

    Parameters
    ----------
    {series}
    {table}
    cutoff : int, optional
        The highest frequency to keep, in cycles along the path. A number gives the paper's filter.
        By default each voxel chooses its own.
    {shared}

    {returns}

    {raises}

    References
    ----------
    Sepehrband et al., Front Neurol 2015;5:290.

    Examples
    --------
    {scan}
    >>> result = dmrinoise.lopdwi(series, bvals, bvecs, coils=1)
    >>> result.shape, bool(np.std(result - truth) < 10)  # the error was 20
    ((16, 16, 8, 31), True)
    """
    method = LopDwi(cutoff)
    raw = RawSeries(series, phase, imaginary, acquired_matrix)
    noise = sigma, coils, noise_method, noise_scan
    return _denoise(method, raw, bvals, bvecs, noise, mask, complex, keep_b0, b0_threshold, threads)


@checking_types
@with_shared_parts
def transform(
    series: ArrayLike | SpatialImage,
    bvals: ArrayLike | Table | None = None,
    bvecs: ArrayLike | None = None,
    *,
    sigma: ArrayLike | SpatialImage | Noise | None = None,
    noise_method: str = "auto",
    coils: float | None = None,
    noise_scan: ArrayLike | SpatialImage | None = None,
    acquired_matrix: Sequence[int] | None = None,
    mask: ArrayLike | SpatialImage | None = None,
    phase: ArrayLike | SpatialImage | None = None,
    imaginary: ArrayLike | SpatialImage | None = None,
    complex: bool = False,
    keep_b0: bool = False,
    b0_threshold: float = B0_THRESHOLD,
    threads: int | None = None,
) -> Result:
    """Make the noise Gaussian and remove its floor, without removing the noise.

    A magnitude m becomes η + σ·Φ⁻¹(F(m | η, σ, N)), where η is an estimate of the true signal and
    F the distribution of magnitudes from N channels. The result may be negative.

    Parameters
    ----------
    {series}
    {optional_table}
    {shared}

    {returns}

    {raises}

    References
    ----------
    Koay, Özarslan and Basser, J Magn Reson 2009;197:108-119.

    Examples
    --------
    {scan}
    >>> result = dmrinoise.transform(series, coils=1)
    >>> round(float(np.std(result - truth)))  # as noisy as before
    20
    """
    method = Transform()
    raw = RawSeries(series, phase, imaginary, acquired_matrix)
    noise = sigma, coils, noise_method, noise_scan
    return _denoise(method, raw, bvals, bvecs, noise, mask, complex, keep_b0, b0_threshold, threads)
