"""The public function that describes a scan's noise."""

from __future__ import annotations

from collections.abc import Sequence

from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from dmrinoise import pipeline
from dmrinoise.api import arguments
from dmrinoise.api.docstrings import with_shared_parts
from dmrinoise.api.kinds import checking_types
from dmrinoise.api.objects import Table
from dmrinoise.dmri.scheme import B0_THRESHOLD
from dmrinoise.noise.model import Noise


@checking_types
@with_shared_parts
def estimate_noise(
    series: ArrayLike | SpatialImage,
    bvals: ArrayLike | Table | None = None,
    bvecs: ArrayLike | None = None,
    *,
    method: str = "auto",
    coils: float | None = None,
    noise_scan: ArrayLike | SpatialImage | None = None,
    acquired_matrix: Sequence[int] | None = None,
    phase: ArrayLike | SpatialImage | None = None,
    imaginary: ArrayLike | SpatialImage | None = None,
    b0_threshold: float = B0_THRESHOLD,
    threads: int | None = None,
) -> Noise:
    """Measure the noise level σ, the coil count and the noise's correlation.

    σ is the standard deviation of the Gaussian noise in the real or the imaginary part of the
    signal. Near the noise floor it is larger than the spread of the magnitudes.

    Parameters
    ----------
    {series}
    {optional_table}
    method : {"auto", "piesno", "mppca", "median"}, default "auto"
        "piesno" reads one σ from the background. "mppca" and "median" make a map from the
        eigenvalues of small patches. "auto" is "mppca".
    {coils}
    {phase}
    {running}

    Returns
    -------
    Noise
        Its ``sigma`` is a map (X, Y, Z) in the unit of the series. Give the whole of it to another
        function as ``sigma=``, and the result is the same as if that had measured the noise.

    {raises}

    Examples
    --------
    {scan}
    >>> noise = dmrinoise.estimate_noise(series, coils=1)
    >>> noise.sigma.shape, round(noise.median_sigma)
    ((16, 16, 8), 20)
    """
    raw = arguments.RawSeries(series, phase, imaginary, acquired_matrix)
    values, angles = raw.read()
    scheme = arguments.checked_scheme(bvals, bvecs, values, b0_threshold)
    with arguments.running(threads) as job:
        options = arguments.noise_options(None, coils, method, noise_scan, values, raw, job)
        source = arguments.GivenSeries(raw, (values, angles), scheme, options, job)
        values = source.read()
        return pipeline.measure_noise(values, scheme, source.noise_options, job)
