"""The subject is found whatever lies around it, and zeroed samples are no data."""

import numpy as np
import pytest

from dmrinoise.dmri.subject import find_subject
from tests.heads import HEAD, TWO_SHELLS, clean, error, measure, noisy, run, stripped
from tests.scans import Scan, last_step

TRUTH = clean(TWO_SHELLS)


@pytest.mark.parametrize("margin", [0, 10, 60])
def test_the_amount_of_background_changes_nothing(margin):
    b0 = noisy(np.pad(TRUTH[..., 0], [(0, margin), (0, margin), (0, 0)]), 100).astype("f4")
    found = find_subject(b0, b0 > 0)
    inside = found[: len(HEAD), : HEAD.shape[1]]
    assert (inside != HEAD).mean() < 0.03
    assert found.sum() - inside.sum() < 0.01 * HEAD.sum()


def test_a_cord_in_a_wide_field_has_its_own_snr(cli, tmp_path):
    truth = np.pad(TRUTH[8:15, 9:16], [(20, 21), (20, 21), (0, 0), (0, 0)])
    series = noisy(truth, 100).astype("f4")
    Scan(series, TWO_SHELLS.bvals, TWO_SHELLS.bvecs.T, truth, series).write(tmp_path / "dwi.nii")
    assert cli("lowrank", tmp_path / "dwi.nii", tmp_path / "out.nii").returncode == 0
    step, b0 = last_step(tmp_path / "out.nii"), truth[..., 0]
    assert step["Noise"]["SNR"] == pytest.approx(np.median(b0[b0 > 0]) / 100, rel=0.15)
    assert "very noisy" not in str(step["Warnings"])


def test_samples_that_the_scanner_zeroed_are_estimated():
    raw = noisy(TRUTH, 60)
    done, highest = run(raw * (raw > 90), TWO_SHELLS), TWO_SHELLS.bvals > 2000
    assert "was set to zero" in done.said
    uncut = run(raw, TWO_SHELLS).result  # whose fluid is no lower than magnitudes can resolve
    assert done.result[HEAD][:, highest].mean() == pytest.approx(
        uncut[HEAD][:, highest].mean(), 0.03
    )
    assert error(done.result, TRUTH) < 1.05 * error(uncut, TRUTH)


@pytest.mark.parametrize("scale", [1, 0.02])
def test_rounding_and_lost_slices_are_no_threshold(scale):
    raw = stripped(noisy(TRUTH, 20) * scale).round()
    raw[:, :, 3, 5] = 0
    assert "set to zero" not in measure(raw, TWO_SHELLS)[1]


@pytest.mark.parametrize("axes", [(0, 1), (0, 1, 2)])
def test_lost_scale_factors_are_named_and_clipping_is_not(axes):
    raw = noisy(TRUTH)
    assert "scale factors" in measure(raw * 32767 / raw.max(axes), TWO_SHELLS)[1]
    assert "scale factors" not in measure(np.minimum(raw * 20, 4095), TWO_SHELLS)[1]
