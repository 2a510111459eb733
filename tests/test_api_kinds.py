"""Arguments of the wrong type, and of types that only look wrong."""

import inspect
from fractions import Fraction

import numpy as np
import pytest

import dmrinoise
from tests.scans import make_scan

SCAN = make_scan((8, 8, 4))
ARGUMENTS = SCAN.data, SCAN.bvals, SCAN.bvecs
FUNCTIONS = [getattr(dmrinoise, name) for name in dmrinoise.__all__ if name.islower()]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("wrong", [["a"], {"a": 1}, object(), b"1", 1j, np.array(["a", "b"])])
def test_no_keyword_of_any_function_lets_a_wrong_type_through(function, wrong):
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            with pytest.raises(dmrinoise.InputError, match=name.replace("_", "[_ ]")):
                function(*ARGUMENTS, **{name: wrong})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"detail": "1"}, "detail is '1', of type str. Give a number."),
        ({"coils": "2"}, "coils is '2', of type str. Give a number, or None."),
        ({"threads": 1.5}, "threads is 1.5, of type float. Give a whole number, or None."),
        ({"threads": np.nan}, "threads is nan, of type float. Give a whole number, or None."),
        ({"noise_method": ["a"]}, "noise_method is ['a'], of type list. Give a name, as a str."),
        ({"keep_b0": "False"}, "keep_b0 is 'False', of type str. Give True or False."),
    ],
)
def test_the_message_shows_the_value_with_its_type(keywords, message):
    with pytest.raises(dmrinoise.InputError) as refusal:
        dmrinoise.lowrank(*ARGUMENTS, **keywords)
    assert str(refusal.value) == message


@pytest.mark.parametrize(
    "keywords",
    [
        {"detail": np.float32(0.5), "coils": np.array(1), "threads": np.int8(1), "keep_b0": 1},
        {"detail": Fraction(1, 2), "coils": True, "threads": 2.0, "keep_b0": np.True_},
        {"detail": np.array([0.5]), "coils": 1.0, "keep_b0": "yes", "complex": None},
    ],
)
def test_any_type_that_means_the_same_gives_the_same(keywords):
    usual = dmrinoise.lowrank(*ARGUMENTS, detail=0.5, coils=1, keep_b0=True, sigma=20)
    np.testing.assert_array_equal(dmrinoise.lowrank(*ARGUMENTS, **keywords, sigma=20), usual)
