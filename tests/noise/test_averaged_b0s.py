import numpy as np
import pytest

import dmrinoise
from tests.synthetic import phantom


def scale_of_b0(averages, texture):
    """Tissue alone, so that no air shows the b0's noise."""
    truth, scheme, tissue = phantom(directions=16, shape=(36, 36, 12))
    rng, b0s = np.random.default_rng(0), scheme.is_b0
    truth = np.where(tissue[..., None], truth, truth[tissue].mean(0))
    truth[:18, ..., b0s] *= 1 + texture * rng.normal(size=(18, 36, 12, 1))
    noisy = truth + 25 * rng.normal(size=truth.shape) / np.where(b0s, averages**0.5, 1)
    noise = dmrinoise.estimate_noise(noisy, scheme.bvals, scheme.bvecs, coils=0)
    return noise.volume_scales(np.flatnonzero(b0s))[0]


@pytest.mark.parametrize("texture", [0, 0.1])
@pytest.mark.parametrize("averages", [1, 4, 9])
def test_a_b0_has_the_noise_of_its_averages_even_if_half_of_it_is_textured(averages, texture):
    assert scale_of_b0(averages, texture) == pytest.approx(averages**-0.5, rel=0.12)
