"""The flags and the Python keywords of a release still work."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import dmrinoise
from dmrinoise.cli.manuals.outline import outline
from tests.scans import SIGMA, make_scan

HERE = Path(__file__).parent
FLAGS = {
    (path.parent.name, command): flags
    for path in sorted(HERE.glob("*/flags.json"))
    for command, flags in json.loads(path.read_text()).items()
}
SIGNATURES = {
    (path.parent.name, name): parameters
    for path in sorted(HERE.glob("*/keywords.json"))
    for name, parameters in json.loads(path.read_text()).items()
}
SCAN = make_scan()

SHARED = {
    "sigma": SIGMA,
    "coils": 1,
    "noise_method": "auto",
    "mask": np.ones(SCAN.data.shape[:3], bool),
    "b0_threshold": 50,
    "threads": 1,
}
OF_A_SERIES = SHARED | {"series": SCAN.data, "phase": np.angle(SCAN.complex_data), "keep_b0": True}
KEYWORDS = {
    "transform": OF_A_SERIES,
    "lowrank": OF_A_SERIES,
    "lopdwi": {**OF_A_SERIES, "cutoff": 4},
    "xqnlm": {
        **OF_A_SERIES,
        "variant": "guided",
        "search_radius": 1,
        "beta": 0.002,
        "sigma_b": 4.0,
        "patch_angle": 45.0,
        "search_angle": 50.0,
        "order": 2,
        "h_projection": 0.2,
    },
    "gtv": {
        **OF_A_SERIES,
        "variant": "guided",
        "strength": 0.2,
        "sigma_x": 6.0,
        "sigma_q": 1.0,
        "sigma_b": 2.0,
        "iterations": 10,
        "tolerance": 0.01,
    },
    "tensor_nlm": {**SHARED, "data": SCAN.data, "metric": "riemannian", "h": 0.3, "window": "5x5"},
}


@pytest.mark.parametrize(("release", "name"), FLAGS)
def test_each_flag_exists_and_takes_what_it_took(release, name):
    (command,) = (command for command in outline()[1] if command.name == name)
    values = {flag: option.value for option in command.options for flag in option.flags}
    assert FLAGS[release, name].keys() - values.keys() == set()
    for flag, words in FLAGS[release, name].items():  # None for a flag that takes no value
        assert (values[flag] is None) == (words is None), flag
        assert not words or set(words) <= set(values[flag].words), flag


@pytest.mark.parametrize("name", KEYWORDS)
def test_each_function_takes_its_keywords(name):
    result = getattr(dmrinoise, name)(bvals=SCAN.bvals, bvecs=SCAN.bvecs, **KEYWORDS[name])
    volumes = 6 if name == "tensor_nlm" else len(SCAN.bvals)
    assert (result.shape, result.dtype) == ((*SCAN.data.shape[:3], volumes), np.float32)
    assert np.isfinite(result).all()


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_each_parameter_keeps_its_name_and_its_place(release, name):
    old, new = SIGNATURES[release, name], inspect.signature(getattr(dmrinoise, name)).parameters
    assert old.keys() - new.keys() == set()
    positional = [key for key, kind in old.items() if kind == "positional"]
    now = [key for key, each in new.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert now[: len(positional)] == positional


def test_the_noise_has_its_fields_in_their_order():
    keywords = {"method": "median", "coils": 1, "b0_threshold": 50, "threads": 1}
    noise = dmrinoise.estimate_noise(
        series=SCAN.data, bvals=SCAN.bvals, bvecs=SCAN.bvecs, **keywords
    )
    assert (noise.sigma.shape, noise.correlation.shape) == (SCAN.data.shape[:3], (3, 4))
    copy = dmrinoise.Noise(noise.sigma, 1, noise.correlation, "median", "given", noise.median_sigma)
    for field in ("coils", "estimator", "coils_source", "median_sigma"):
        assert getattr(copy, field) == getattr(noise, field)
    assert dmrinoise.transform(SCAN.data, sigma=copy).shape == SCAN.data.shape


def test_bad_input_raises_a_value_error():
    with pytest.raises(ValueError, match="shape") as raised:
        dmrinoise.lowrank(SCAN.data[..., 0])
    assert isinstance(raised.value, dmrinoise.InputError)
