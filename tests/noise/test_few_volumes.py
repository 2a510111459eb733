import nibabel as nib
import numpy as np
import pytest

from dmrinoise.errors import InputError
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.xqnlm import XqNlm
from tests.heads import clean, error, measure, noisy, run, stripped, table

SEVEN = shelled_scheme([1000], 6)


def error_left(scheme, sigma, form, first=0):
    """The result's error over the input's, from the ``first`` volume on; and the outcome."""
    truth = clean(scheme)
    raw = form(noisy(truth, sigma))
    done = run(raw, scheme, XqNlm())
    after, before = (error(each[..., first:], truth[..., first:]) for each in (done.result, raw))
    return after / before, done


@pytest.mark.parametrize("form", [np.asarray, stripped])
@pytest.mark.parametrize("volumes", [2, 4, 7])
def test_a_noisy_scan_gains_and_a_clean_one_is_unharmed_or_refused(volumes, form):
    # At an SNR of 50 or more, this rough head has nothing that a filter could tell from noise.
    for sigma, most_left in {5: 1.005, 20: 1.005, 80: {2: 0.98, 4: 0.95, 7: 0.92}[volumes]}.items():
        try:
            # A lone b0 keeps most of its noise, so the gain is sought in the others.
            left, done = error_left(SEVEN.subset(np.arange(volumes)), sigma, form, int(sigma == 80))
        except InputError as refusal:
            assert "too few" in str(refusal) and volumes < 5 and form is stripped and sigma < 80
            continue
        assert left < most_left, sigma
        assert "resampled" not in done.said


@pytest.mark.parametrize("form", [np.asarray, stripped])
@pytest.mark.parametrize("directions", [7, 9, 12, 15])
def test_sharp_fibres_do_not_pass_for_noise_nor_fluid_for_a_floor(directions, form):
    for sigma, most_left in {2: 1.005, 10: 1.0, 20: 0.98}.items():
        left, done = error_left(shelled_scheme([1000], directions), sigma, form)
        assert left < most_left, sigma
        assert 0.5 < done.noise.median_sigma / sigma < 1.5
        assert done.noise.coils == 1


@pytest.mark.parametrize("name", ["real/canon-12dir", "more/philips-elition", "real/siemens-b2000"])
def test_six_directions_of_a_real_brain_give_much_the_sigma_of_all(test_data, name):
    series = nib.load(test_data / name / "dwi.nii.gz").get_fdata(dtype="f4")
    series = series[:, :, series.shape[2] // 2 - 4 :][:, :, :8]
    scheme = table(*(np.loadtxt(test_data / name / f"dwi.{kind}") for kind in ("bval", "bvec")))
    whole, short = (
        measure(series[..., :n], scheme.subset(np.arange(n)))[0].median_sigma
        for n in (len(scheme), 7)
    )
    assert 0.65 < short / whole < 1.35


def test_one_usable_volume_is_refused():
    series = noisy(clean(SEVEN))[..., [0, 0]]
    with pytest.raises(InputError, match="only one"):
        run(series, None)
