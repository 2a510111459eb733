"""The public functions, and what must hold for every method."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import dmrinoise
from tests.synthetic import noisy_phantom, rmse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NOISY, TRUTH, SCHEME, TISSUE = noisy_phantom(directions=20, shape=(20, 20, 7))
TABLE = SCHEME.bvals, SCHEME.bvecs
METHODS = {
    "transform": dmrinoise.transform,
    "lowrank": dmrinoise.lowrank,
    "xqnlm": dmrinoise.xqnlm,
    "chen2019": partial(dmrinoise.xqnlm, variant="chen2019"),
    "chen2016": partial(dmrinoise.xqnlm, variant="chen2016"),
    "gtv": dmrinoise.gtv,
    "wu2021": partial(dmrinoise.gtv, variant="wu2021"),
    "lopdwi": dmrinoise.lopdwi,
}
every_method = pytest.mark.parametrize("name", METHODS)


@cache
def plain(name):
    return METHODS[name](NOISY, *TABLE, threads=1)


@every_method
def test_threads_and_a_separate_noise_estimate_change_nothing(name):
    before = NOISY.copy()
    noise = dmrinoise.estimate_noise(NOISY, *TABLE, threads=2)
    assert np.array_equal(METHODS[name](NOISY, *TABLE, sigma=noise, threads=3), plain(name))
    assert np.array_equal(NOISY, before)


@every_method
@pytest.mark.parametrize("factor", [1e-15, 3e17])
def test_scaling_the_intensities_scales_the_result(name, factor):
    assert rmse(METHODS[name](NOISY * factor, *TABLE) / factor, plain(name)) < 0.002 * 25


@every_method
def test_reordering_the_volumes_reorders_the_result(name):
    order = np.random.default_rng(0).permutation(len(SCHEME))
    result = METHODS[name](NOISY[..., order], SCHEME.bvals[order], SCHEME.bvecs[order])
    assert rmse(result, plain(name)[..., order]) < 0.002 * 25


@every_method
def test_missing_samples_stay_and_do_not_spread(name):
    holed = NOISY.copy()
    holed[:6], holed[10, 10, 3, 4], holed[12, 8, 2], holed[:, :, 5, 7] = 0, np.inf, np.nan, 0
    result, missing = METHODS[name](holed, *TABLE), ~np.isfinite(holed) | (holed == 0)
    np.testing.assert_array_equal(result[missing], holed[missing])
    rest = ~missing & TISSUE[..., None]
    assert rmse(result, TRUTH, rest) < 1.15 * rmse(plain(name), TRUTH, rest)


@every_method
@pytest.mark.parametrize("shape", [(1, 2, 1), (2, 1, 3), (12, 12, 1), (1, 12, 7)])
def test_tiny_images_stay_near_their_values(name, shape):
    where = tuple(slice(a, a + n) for a, n in zip((7, 7, 0), shape, strict=True))
    assert rmse(METHODS[name](NOISY[where], *TABLE), NOISY[where]) < 2 * 25


@every_method
def test_a_series_without_noise_is_left_alone(name):
    clean = np.full(NOISY.shape, 500.0) * np.exp(
        -SCHEME.bvals * 5e-4 * (1 + SCHEME.bvecs[:, 0] ** 2)
    )
    clean[8:] *= 2
    np.testing.assert_allclose(METHODS[name](clean, *TABLE), clean, rtol=1e-3)


def test_mask_and_keep_b0_only_choose_what_is_changed():
    result = dmrinoise.xqnlm(NOISY, *TABLE, mask=TISSUE, keep_b0=True)
    changed = TISSUE[..., None] & ~SCHEME.is_b0
    assert np.array_equal(result, np.where(changed, plain("xqnlm"), NOISY))


def test_holes_in_a_given_map_are_filled():
    holed = dmrinoise.lowrank(NOISY, sigma=np.where(TISSUE, 25, np.nan))
    assert rmse(holed, dmrinoise.lowrank(NOISY, sigma=25)) < 0.01


def test_tensors_from_a_series_and_from_tensors():
    tensors = dmrinoise.tensor_nlm(NOISY, *TABLE, mask=TISSUE)
    assert 0.3e-3 < np.median(tensors[TISSUE][:, [0, 3, 5]]) < 1.2e-3
    again = dmrinoise.tensor_nlm(tensors, metric="riemannian", mask=TISSUE)
    assert 0 < rmse(again, tensors, TISSUE) < 0.1e-3


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((NOISY[..., 0], *TABLE), {}, "shape"),
        ((NOISY * 1j, *TABLE), {}, "complex"),
        ((NOISY[..., 1:], *TABLE), {}, "22 entries.*21 volumes"),
        ((NOISY, SCHEME.bvals, None), {}, "half"),
        ((NOISY, None, None), {}, "gradient table"),
        ((NOISY, *TABLE), {"detail": 2}, "detail"),
        ((NOISY, *TABLE), {"detail": 0, "variant": "chen2019"}, "detail"),
        ((NOISY, *TABLE), {"phase": NOISY, "imaginary": NOISY}, "one of them"),
        ((NOISY, *TABLE), {"mask": TISSUE[1:]}, "mask"),
        ((NOISY, *TABLE), {"sigma": -1}, "positive"),
        ((NOISY, *TABLE), {"coils": -1}, "coil"),
        ((NOISY, *TABLE), {"noise_method": "guess"}, "mppca"),
    ],
)
def test_bad_arguments_are_refused(arguments, options, cause):
    with pytest.raises(dmrinoise.InputError, match=cause):
        dmrinoise.xqnlm(*arguments, **options)


def test_importing_the_package_loads_no_numerics():
    code = "import sys, dmrinoise; assert 'numpy' not in sys.modules; dmrinoise.lowrank"
    subprocess.run([sys.executable, "-c", code], check=True)


FUNCTIONS = [name for name in dmrinoise.__all__ if name.islower()]
MANUAL = (Path(__file__).parents[1] / "docs/python.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [*FUNCTIONS, "Noise"])
def test_the_example_in_each_docstring_runs(name):
    example = doctest.DocTestParser().get_doctest(getattr(dmrinoise, name).__doc__, {}, name, "", 0)
    assert any(line.want for line in example.examples)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_keyword_is_spelt_out_and_documented(name):
    function = getattr(dmrinoise, name)
    parameters = inspect.signature(function).parameters
    section = function.__doc__.split("Parameters\n----------\n")[1].split("\nReturns\n")[0]
    entries = re.findall(r"^(\w[\w, ]*) : (.*)", section, re.MULTILINE)
    kinds = {keyword: kind for keywords, kind in entries for keyword in keywords.split(", ")}
    assert list(kinds) == list(parameters)
    for keyword, parameter in parameters.items():
        kind, default = kinds[keyword], parameter.default
        assert f"`{keyword}`" in MANUAL
        assert ("shape (" in kind) == ("ArrayLike" in parameter.annotation), keyword
        assert bool(re.search("optional|default", kind)) == (default is not parameter.empty)
        if default not in (None, parameter.empty):
            assert ast.literal_eval(kind.split("default ")[1]) == default, keyword


def test_the_manuals_example_denoises_a_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nib.save(nib.Nifti1Image(NOISY, np.eye(4)), "dwi.nii.gz")
    np.savetxt("dwi.bval", SCHEME.bvals[None])
    np.savetxt("dwi.bvec", SCHEME.bvecs.T)
    exec("".join(re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)), {})
    assert rmse(nib.load("out.nii.gz").get_fdata(), plain("xqnlm")) < 0.002 * 25
