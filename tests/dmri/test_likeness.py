import numpy as np
import pytest

from dmrinoise.dmri.likeness import compare
from tests.heads import ONE_SHELL, clean, noisy
from tests.scans import make_scan

B0 = clean(ONE_SHELL)[..., 0]


@pytest.mark.parametrize("sigma", [10, 50, 150])
def test_noise_and_gain_do_not_pass_for_motion(sigma):
    found = compare(noisy(B0, sigma, seed=1), 2 * noisy(B0, sigma, seed=2))
    assert found.detail > 0.95
    assert found.gain == pytest.approx(2, rel=0.02)


def test_a_subject_without_detail_is_like_itself():
    assert compare(*(make_scan(seed=seed).data[..., 0] for seed in (1, 2))).detail > 0.8


def test_the_detail_falls_with_motion_long_before_the_outline_does():
    found = [compare(noisy(B0), noisy(np.roll(B0, n, 0), seed=2)) for n in (0, 1, 2, 3)]
    details = [each.detail for each in found]
    assert details == sorted(details, reverse=True)
    assert details[-1] < 0.3 < 0.6 < found[-1].outline


@pytest.mark.parametrize("other", [0 * B0, 0 * B0 + 7, np.nan * B0, -B0, noisy(0 * B0)])
def test_an_image_without_a_subject_is_like_none(other):
    assert compare(noisy(B0), other).outline < 0.3
