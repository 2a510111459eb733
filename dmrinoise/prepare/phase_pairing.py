"""Whether a phase has the same noise as its magnitudes, and so comes from the same scan.

Another run's phase is as smooth as the right one, and fits the same head. But noise that raises a
faint magnitude also pulls its phase towards the signal's, and only the scan's own phase shows that.
Without that tie, the real part of faint signal is a tenth too low.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.prepare.phase_rotation import (
    Rotation,
    blur_of_neighbours,
    is_known,
    noise_level,
    turned_towards,
)

# In σ. Samples tell if their signal surely exceeds the first, and is expected below the second.
# In air no phase is tied to its magnitude, and in bright tissue any phase does no harm.
_FAINTEST, _BRIGHTEST = 0.3, 3.5
_SURE = 3.0  # standard errors
_LEAST_COSINE = 0.7  # that is expected of them; ringing may have reversed the signal of others
# The correlation of magnitude and cosine there is 0.19 to 0.35 in simulated scans, or less if they
# are very bright. With another run's phase it is mostly under 0.1, or more in fine anatomy.
_LEAST_TIE = 0.15
_NEARBY = 3.0  # in voxels; closer neighbours may share a sample's noise
_RIDGE = 1e-4  # of a volume's power; it keeps copies and blank volumes from spoiling a regression


def _from_other_volumes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Predict each of the values (volumes, voxels) from its voxel's other volumes, by a regression
    over the other voxels. Also gives each volume's standard error, for noise of unit σ."""
    values = values.astype(np.float64)
    moments = values @ values.T
    inverse = np.linalg.inv(moments + np.diag(_RIDGE * moments.diagonal() + 1e-30))
    scaled, diagonal = inverse @ values, inverse.diagonal()[:, None]
    residuals = scaled / diagonal
    leverage = np.einsum("vn,vn->n", scaled, values) - scaled * residuals
    coefficients = inverse / diagonal - np.eye(len(values))
    predicted = values - residuals / np.maximum(1 - leverage, 1e-6)
    return predicted.astype(np.float32), np.linalg.norm(coefficients, axis=1).astype(np.float32)


def _expected_values(images: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turned images (volumes, rows, columns) as each voxel's other volumes predict them, and the
    standard errors of that, in σ."""
    flat = images.reshape(len(images), -1)
    # Bright voxels count for less, so that the regression suits the faint ones.
    scale = np.hypot(np.median(np.abs(flat), axis=0), 2 * sigma.mean(0).ravel()) + np.float32(1e-20)
    parts, noise_share = _from_other_volumes((flat / scale).view(np.float32))
    expected = (parts.view(np.complex64) * scale).reshape(images.shape)
    return expected, noise_share[:, None, None]


def _surprises(images: np.ndarray, known: np.ndarray) -> np.ndarray:
    """What neither the neighbours nor the other volumes explain of (volumes, rows, columns)."""
    flat = np.zeros((len(images), images[0].size), np.float32)
    for row, image, there in zip(flat, images, known.astype(np.float32), strict=True):
        around, cover = (blur_of_neighbours(each, _NEARBY) for each in (image * there, there))
        row[:] = ((image - around / np.maximum(cover, 1e-6)) * there).ravel()
    return (flat - _from_other_volumes(flat)[0]).reshape(images.shape)


def faint_noise(magnitudes: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """(2, samples): the noise of the faint samples of one slice (volumes, rows, columns), in
    their magnitudes and in the cosines of their phases about the background."""
    pairs = zip(magnitudes, phases, strict=True)
    turns = [Rotation(*pair) for pair in pairs if is_known(*pair).any()]
    if not turns:
        return np.empty((2, 0))
    unit = max(turn.unit for turn in turns)
    turned = np.array([turn.turned * (turn.unit / unit) for turn in turns])
    sigma = np.array([noise_level(turn.turned, turn.known) * (turn.unit / unit) for turn in turns])
    known, sizes = np.array([turn.known for turn in turns]), np.abs(turned)
    # Signal in the imaginary part would pass for noise that has no tie.
    expected, noise_share = _expected_values(turned, sigma)
    turned = turned_towards(turned, expected)
    sigma = np.array([noise_level(*each) for each in zip(turned, known, strict=True)])

    cosines = turned.real / np.maximum(sizes, 1e-20)
    of_size, of_cosine = _surprises(sizes, known), _surprises(cosines, known)
    faint = known & (expected.real > (_FAINTEST + _SURE * noise_share) * sigma)
    faint &= np.maximum(np.abs(expected), sizes - of_size) < _BRIGHTEST * sigma
    faint &= cosines - of_cosine > _LEAST_COSINE
    return np.array([of_size[faint] / sigma[faint], of_cosine[faint]])


def is_untied(noise: np.ndarray) -> bool:
    """Whether these samples of ``faint_noise`` show that the phase is another scan's."""
    count = noise.shape[1]
    if count < (_SURE / _LEAST_TIE) ** 2 or not noise.std(1).all():
        return False
    return bool(np.corrcoef(noise)[0, 1] + _SURE / np.sqrt(count) < _LEAST_TIE)
