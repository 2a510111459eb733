"""No scan is spoilt without a word."""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dmrinoise
from dmrinoise import pipeline
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.methods.gtv import Gtv
from dmrinoise.methods.lopdwi import LopDwi
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.transform import Transform
from dmrinoise.methods.xqnlm import XqNlm
from dmrinoise.noise.noise_scan import measure_noise_scan
from tests.heads import (
    HEAD,
    ONE_SHELL,
    TWO_SHELLS,
    clean,
    error,
    joined,
    noisy,
    run,
    stripped,
    table,
)

TRUTH = clean(TWO_SHELLS)
RAW = noisy(TRUTH)


@dataclass(frozen=True)
class Spoiler(LowRank):
    """A faulty filter, which scales the chosen volumes of its result."""

    factor: float = 0.8

    def apply(self, scan, noise, job):
        super().apply(scan, noise, job)
        scan.data[..., scan.table.shells[0]] *= self.factor


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("method", [LowRank(), LopDwi(), Transform()], ids=repr)
def test_a_sound_run_passes_although_its_floor_goes(method, coils):
    raw = noisy(TRUTH, coils=coils)
    done = run(raw, TWO_SHELLS, method, estimator="piesno")
    assert (done.verdict, done.said) == ("passed", "")
    assert [len(each.volumes) for each in done.comparisons] == [2, 10, 10]
    bright = HEAD & (raw.mean(-1) > np.quantile(raw.mean(-1)[HEAD], 0.3))
    for each in done.comparisons:
        level = TRUTH[bright][:, each.volumes].mean() / raw[bright][:, each.volumes].mean()
        assert each.level == pytest.approx(level, abs=0.02)
        assert abs(each.residual_mean) < 0.35


def misread(monkeypatch, coils=None, sigma=1):
    """Let our own estimates go wrong, though not those of the safe model."""
    describe = pipeline.describe_noise

    def wrongly(scan, options, job):
        noise = describe(scan, options, job)
        if options.coils is not None:
            return noise
        return replace(noise, coils=coils or noise.coils, sigma=noise.sigma * np.float32(sigma))

    monkeypatch.setattr(pipeline, "describe_noise", wrongly)


@pytest.mark.parametrize(
    ("mistake", "method"),
    [({"coils": 128}, LowRank()), ({"sigma": 10}, LowRank()), ({"coils": 128}, LowRank(0.5))],
)
def test_a_wrong_estimate_of_ours_falls_back_whatever_the_methods_options(
    monkeypatch, mistake, method
):
    misread(monkeypatch, **mistake)
    done = run(RAW, TWO_SHELLS, method)
    assert (done.verdict, done.noise.coils, done.noise.coils_source) == ("fell back", 0, "guard")
    assert "floor stays" in done.said
    assert error(done.result, TRUTH) < 0.8 * error(RAW, TRUTH)


def test_a_floor_that_would_be_most_of_the_b0_is_not_believed(monkeypatch):
    """The result with its floor back fits the input, so only the floor's size speaks against it."""
    misread(monkeypatch, coils=128, sigma=11.5)
    raw = RAW + 10_000
    done = run(raw, TWO_SHELLS, Transform())
    assert done.verdict == "fell back" and "taken for noise floor" in done.said
    assert done.result.mean() == pytest.approx(raw.mean(), rel=0.01)


@pytest.mark.parametrize("form", [np.asarray, stripped])
def test_a_floor_above_the_faintest_tissue_is_seen_though_bright_tissue_fits(monkeypatch, form):
    misread(monkeypatch, coils=7)
    done = run(form(noisy(TRUTH, 30, coils=4)), TWO_SHELLS)
    assert done.verdict == "fell back" and "higher noise floor than the faintest" in done.said


def test_one_groups_wrong_floor_is_seen_though_its_tissue_is_far_above_it():
    weighted = np.mean([noisy(TRUTH, 60, seed=seed) for seed in range(8)], 0)
    raw = np.where(TWO_SHELLS.is_b0, noisy(TRUTH, 60, seed=9), weighted)
    groups = run(raw, TWO_SHELLS).noise.volume_groups
    alike = tuple(replace(group, averages=groups[1].averages) for group in groups)
    done = run(raw, TWO_SHELLS, sigma=21, coils=1, volume_groups=alike)
    assert [bool(each.fault) for each in done.comparisons] == [True, False, False]


def test_a_discarded_attempt_leaves_no_warning(monkeypatch):
    describe = pipeline.describe_noise

    def wrongly(scan, options, job):
        if options.coils is not None:
            return describe(scan, options, job)
        job.warn("Of the first attempt.")
        return replace(describe(scan, options, job), coils=128)

    monkeypatch.setattr(pipeline, "describe_noise", wrongly)
    done = run(RAW, TWO_SHELLS)
    assert done.verdict == "fell back" and "first attempt" not in done.said


def test_a_noise_scan_that_spoils_the_result_is_obeyed_and_named():
    done = run(RAW, TWO_SHELLS, noise_scan=measure_noise_scan(noisy(0 * TRUTH, coils=3)))
    assert (done.verdict, done.noise.estimator) == ("warned", "noise scan")
    assert "without --noise-scan" in done.said


@pytest.mark.parametrize("factor", [0.8, np.nan])
def test_a_fault_that_no_model_and_no_option_explains_is_refused(monkeypatch, factor):
    monkeypatch.setattr(Spoiler, "flags", [])
    with pytest.raises(InputError, match="not kept: the tissue in volume 2 and 9 like it"):
        run(RAW, TWO_SHELLS, Spoiler(factor=factor))


@pytest.mark.parametrize(
    ("method", "noise", "flag"),
    [
        (LowRank(), {"coils": 64}, "--coils"),
        (LowRank(), {"sigma": 500}, "--sigma"),
        (Spoiler(factor=1.3), {}, "--factor"),
    ],
)
def test_an_option_that_spoils_the_result_is_obeyed_and_named(method, noise, flag):
    done = run(RAW, TWO_SHELLS, method, **noise)
    assert done.verdict == "warned"
    assert f"Try it without {flag}." in done.said
    assert done.noise.coils == noise.get("coils", 1)
    assert error(done.result, TRUTH) > error(RAW, TRUTH)


def diffusivity(series, scheme, **options):
    tensors = dmrinoise.tensor_nlm(series, scheme.bvals, scheme.bvecs, threads=1, **options)
    return np.median(tensors[HEAD][:, [0, 3, 5]].mean(1)), tensors


def test_tensors_are_fitted_to_measurements_alone():
    raw = noisy(clean(ONE_SHELL))
    expected = diffusivity(stripped(raw), ONE_SHELL, coils=1)[1]
    longer = stripped(np.concatenate([raw, noisy(0 * raw[..., :2])], -1), 0.004)
    with pytest.warns(UserWarning, match="only noise: volume 20, 21"):
        found = diffusivity(longer, joined(ONE_SHELL, table([0, 0])), coils=1)[1]
    np.testing.assert_array_equal(found, expected)


def test_tensors_are_guarded_against_a_wrong_floor(monkeypatch):
    raw = noisy(clean(ONE_SHELL))
    expected = diffusivity(raw, ONE_SHELL)[0]
    with pytest.warns(UserWarning) as warned:
        diffusivity(raw, ONE_SHELL, coils=128)
    assert str(warned[-1].message).endswith("Try it without --coils.")
    misread(monkeypatch, coils=128)
    with pytest.warns(UserWarning, match="safer model"):
        assert diffusivity(raw, ONE_SHELL)[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("name", "block"),
    [
        ("cord-6dir", np.s_[:]),
        ("uih-16dir", np.s_[:32, 16:48, 6:12]),
        ("siemens-b2000", np.s_[:39, 24:48, 16:21]),
        ("philips-mb3", np.s_[20:52, 40:72, 8:14]),
    ],
)
def test_it_is_silent_on_real_scans(test_data, name, block):
    folder = test_data / "real" / name
    scheme = Scheme.from_table(np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec"))
    series = nib.load(folder / "dwi.nii.gz").get_fdata(dtype="f4")[block]
    for method in (LowRank(), LopDwi(), XqNlm("chen2016")):
        assert run(series, scheme, method).verdict == "passed"


def stored_as(values, dtype):
    """What is read back from a file of this type; nibabel scales floats to fit an integer."""
    image = nib.Nifti1Image(values, np.eye(4), dtype=dtype)
    return nib.Nifti1Image.from_bytes(image.to_bytes()).get_fdata()


BACKGROUNDS = {
    "air": lambda raw, level, random: raw,
    "zero": lambda raw, level, random: stripped(raw),
    "constant": lambda raw, level, random: stripped(raw, level),
    "negative": lambda raw, level, random: stripped(raw, -level),
    "NaN": lambda raw, level, random: stripped(raw, np.nan),
    "by volume": lambda raw, level, random: stripped(raw, level * random.random(raw.shape[3:])),
    "by slice": lambda raw, level, random: stripped(raw, level * random.random(raw.shape[2:])),
    "jitter": lambda raw, level, random: stripped(raw, level * random.uniform(1, 1.1, raw.shape)),
    "raised": lambda raw, level, random: np.maximum(stripped(raw), level),
    "offset": lambda raw, level, random: raw + 10 * level,
}


@settings(max_examples=max(24, settings.default.max_examples // 40))
@given(
    background=st.sampled_from(list(BACKGROUNDS)),
    level=st.sampled_from([1e-4, 0.004, 1, 10, 100]),
    sigma=st.sampled_from([5, 25, 60]),
    scale=st.floats(-6, 6).map(lambda exponent: 10**exponent),
    dtype=st.sampled_from(["f4", "i2", "u2", "u1"]),
    volumes=st.permutations(range(len(ONE_SHELL))),
    count=st.integers(2, len(ONE_SHELL)),
    axes=st.permutations(range(3)),
    method=st.sampled_from([LowRank(), XqNlm(), LopDwi(), Transform(), Gtv(iterations=30)]),
    seed=st.integers(0, 1000),
)
def test_bright_tissue_keeps_its_level_or_there_is_a_word(
    background, level, sigma, scale, dtype, volumes, count, axes, method, seed
):
    scheme = ONE_SHELL.subset(np.array(volumes[:count]))
    truth = clean(scheme)
    raw = BACKGROUNDS[background](
        noisy(truth, sigma, seed=seed), level, np.random.default_rng(seed)
    )
    raw = stored_as(scale * raw.transpose(*axes, 3), "f4" if background == "NaN" else dtype)
    try:
        done = run(raw, scheme, method)
    except InputError as refusal:
        assert "too few" in str(refusal) or "no shell" in str(refusal) or "spoilt" in str(refusal)
        return
    bright = (truth.mean(-1) > np.median(truth.mean(-1)[HEAD])).transpose(axes)
    kept = done.result[bright].mean() / raw[bright].mean()
    # Only the guard's own word counts: other warnings are too common to prove anything.
    assert abs(kept - 1) < 0.05 or done.verdict != "passed"


def test_two_weighted_volumes_alone_keep_their_level_or_there_is_a_word():
    scheme = ONE_SHELL.subset(np.array([4, 2]))
    truth = clean(scheme)
    raw, bright = noisy(truth, 5, seed=0), truth.mean(-1) > np.median(truth.mean(-1)[HEAD])
    done = run(raw, scheme)
    assert (
        abs(done.result[bright].mean() / raw[bright].mean() - 1) < 0.05 or done.verdict != "passed"
    )


@pytest.mark.parametrize(("axis", "volumes"), [(2, 3), (2, 20), (0, 7)])
def test_a_fill_that_differs_by_slice_is_no_data(axis, volumes):
    scheme = ONE_SHELL.subset(np.arange(len(ONE_SHELL))[-volumes:])
    raw = noisy(clean(scheme), 25)
    fill = 100 * np.random.default_rng(0).random(raw.shape[2:], np.float32)
    plain, filled = (
        np.moveaxis(run(np.moveaxis(stripped(raw, each), 2, axis), scheme).result, axis, 2)
        for each in (0, fill)
    )
    np.testing.assert_array_equal(filled, stripped(plain, fill))
