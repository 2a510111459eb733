import numpy as np
import pytest

from dmrinoise.errors import InputError
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.xqnlm import XqNlm
from tests.heads import clean, error, noisy, run, stripped

SEVEN = shelled_scheme([1000], 6)


@pytest.mark.parametrize("form", [np.asarray, stripped])
@pytest.mark.parametrize("sigma", [5, 20, 80])
@pytest.mark.parametrize("volumes", [2, 4, 7])
def test_the_result_is_no_worse_than_the_input_or_there_is_none(volumes, sigma, form):
    scheme = SEVEN.subset(np.arange(volumes))
    truth = clean(scheme)
    raw = form(noisy(truth, sigma))
    try:
        done = run(raw, scheme, XqNlm())
    except InputError as refusal:
        assert "too few" in str(refusal) and volumes < 7 and form is stripped
        return
    assert error(done.result, truth) < (1.01 if sigma == 5 else 1) * error(raw, truth)  # SNR 200
    assert "resampled" not in done.said


@pytest.mark.parametrize("form", [np.asarray, stripped])
@pytest.mark.parametrize("sigma", [2, 10, 20])
@pytest.mark.parametrize("directions", [7, 9, 12, 15])
def test_sharp_fibres_do_not_pass_for_noise_nor_fluid_for_a_floor(directions, sigma, form):
    scheme = shelled_scheme([1000], directions)
    truth = clean(scheme)
    raw = form(noisy(truth, sigma))
    done = run(raw, scheme, XqNlm())
    assert error(done.result, truth) < 1.005 * error(raw, truth)
    assert done.noise.coils == 1


def test_one_usable_volume_is_refused():
    series = noisy(clean(SEVEN))[..., [0, 0]]
    with pytest.raises(InputError, match="only one"):
        run(series, None)
