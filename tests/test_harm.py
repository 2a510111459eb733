"""What the defaults keep of a scan, and what they gain: benchmarks/harm.py on small blocks.

No method is told σ. The limits leave room for tuning, but not for losing a safeguard.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

import dmrinoise
from benchmarks import features, harm
from benchmarks.scans import middle, read
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom
from tests.scans import last_step, load, make_scan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

METHODS = {
    "xqnlm": partial(dmrinoise.xqnlm, threads=1),
    "lowrank": partial(dmrinoise.lowrank, threads=1),
    "xqnlm --detail 0": partial(dmrinoise.xqnlm, detail=0, threads=1),
    "gtv": partial(dmrinoise.gtv, threads=1),
}
DEFAULTS = "xqnlm", "lowrank"


@cache
def specimen_of(name):
    if name == "brain":
        return harm.specimen_of("brain-siemens", (32, 32, 12))
    scheme = shelled_scheme([1000], 20, 1)
    made = make_phantom("textured", scheme, (32, 32, 12))
    tissue = made.white + made.grey > 0.8
    return features.Specimen(made.signal, scheme.bvals, scheme.bvecs.T, tissue)


@pytest.fixture(params=["phantom", "brain"])
def specimen(request):
    if request.param == "brain":
        request.getfixturevalue("test_data")
    return specimen_of(request.param)


@cache
def plain_result(specimen, method):
    """A filter that did nothing would keep every feature, so this one must halve the error."""
    result = specimen.denoised(METHODS[method])
    raw, left = (specimen.error(each, specimen.weighted) for each in (specimen.scan(), result))
    assert left < raw / 2
    return result


@cache
def share_kept(specimen, feature, method):
    return features.share_kept(specimen, feature, METHODS[method], plain_result(specimen, method))


@pytest.mark.parametrize("method", DEFAULTS)
@pytest.mark.parametrize(
    ("feature", "least"),
    [
        (features.lesion, 0.93),
        (features.fine_detail, 0.95),
        (features.thin_tract, 0.7),
        (features.oblique_tract, 0.68),
        (features.random_tracts, 0.68),
        (features.b0_lesion, 0.8),
    ],
)
def test_faint_features_are_kept(specimen, method, feature, least):
    assert least < share_kept(specimen, feature, method) < 1.05


@pytest.mark.parametrize("feature", [features.lesion, features.thin_tract])
def test_detail_0_gives_up_part_of_them(feature):
    smooth, sharp = (
        share_kept(specimen_of("phantom"), feature, m) for m in ("xqnlm --detail 0", "xqnlm")
    )
    assert 0.3 < smooth < sharp - 0.1


@pytest.mark.parametrize(
    ("method", "axis"), [*((method, 2) for method in METHODS), ("xqnlm", 0), ("lowrank", 1)]
)
def test_a_dropout_stays_in_its_slice_on_any_axis(test_data, method, axis):
    def denoise(series, *tables):
        return np.moveaxis(METHODS[method](np.moveaxis(series, 2, axis), *tables), axis, 2)

    specimen = specimen_of("brain")
    change = features.dropout(specimen)
    without = plain_result(specimen, method) if axis == 2 else specimen.denoised(denoise)
    planted, through = (
        (series * specimen.tissue[..., None]).sum((0, 1))  # by slice and volume
        for series in (change, specimen.denoised(denoise, change) - without)
    )
    shares, hit = through / planted.sum(), planted != 0
    assert shares[hit].item() == pytest.approx(1, abs=0.1)
    assert np.abs(shares[~hit]).max() < 0.055


@pytest.mark.parametrize("axis", [0, 2])
def test_the_sidecar_lists_a_dropout(cli, tmp_path, axis):
    scan = make_scan((16, 14, 10))
    data = scan.data.copy()
    data[:, :, 4, 9] *= 0.6
    source = scan.but(data=np.moveaxis(data, 2, axis)).write(tmp_path / "dwi.nii")
    assert cli("xqnlm", source, tmp_path / "out.nii", "--threads", 1).returncode == 0
    assert last_step(tmp_path / "out.nii")["Dropouts"] == [
        {"Volume": 9, "Axis": axis, "Slice": 4, "SignalLeft": pytest.approx(0.6, abs=0.05)}
    ]
    left = np.moveaxis(load(tmp_path / "out.nii"), axis, 2)[:, :, 4, 9]
    assert left.mean() == pytest.approx(0.6 * scan.truth[:, :, 4, 9].mean(), rel=0.05)
    assert last_step(tmp_path / "out.nii")["Guard"]["Shells"][-1]["ResidualSize"] > 0.5


@pytest.mark.parametrize("method", DEFAULTS)
def test_runs_of_unequal_noise_are_each_filtered_by_their_own_sigma(specimen, method):
    """With one σ for both, the loud run stays noisy and the quiet run is blurred."""
    quiet, loud = harm.gains_in_unequal_runs(specimen, METHODS[method])
    series = specimen.scan(), plain_result(specimen, method)
    even = harm.decibels(*(specimen.error(each, specimen.weighted) for each in series))
    assert even > 4.5
    assert loud > even + 1
    assert quiet > even - 2.5


@pytest.mark.parametrize(("name", "left"), [("philips-32dir", 1), ("canon-12dir", 0.8)])
@pytest.mark.parametrize("method", DEFAULTS)
def test_real_scans_lose_bad_tensors_and_gain_under_0_005_of_fa_in_fluid(
    test_data, name, left, method
):
    """Removing the floor alone, as ``transform`` does, adds 0.013 of FA on the Philips scan.
    Its few bad tensors have a dark spot in the b0, which is kept.
    """
    whole, *tables = read(f"real/{name}")
    raw = middle(whole, 48, 48, 6)
    result = METHODS[method](raw, *tables)
    sigma = dmrinoise.estimate_noise(raw, *tables, threads=1).sigma[..., None]
    assert np.median(np.abs(result - raw) / sigma) > 0.2  # all of the noise would be 0.67
    before, after = (harm.fluid_and_outliers(series, raw, *tables) for series in (raw, result))
    assert after[0] < before[0] + 0.005
    assert after[1] < left * before[1]


@pytest.mark.parametrize(
    ("method", "least"), [("xqnlm", 6.3), ("lowrank", 5.9), ("xqnlm --detail 0", 7.1)]
)
def test_the_gain_against_a_real_repeat(test_data, method, least):
    """dwidenoise gains 4.0 dB on this block, which is all brain."""
    (first, *tables), second = read(harm.REPEATED), read(harm.REPEATED, "repeat")[0]
    scans = np.stack([middle(scan, 36, 36, 10) for scan in (first, second)])
    results = np.stack([METHODS[method](scan, *tables) for scan in scans])
    everywhere = np.ones(scans.shape[1:4], bool)
    assert harm.repeat_gain(scans[..., 1:], results[..., 1:], everywhere) > least


def test_the_measures_give_known_answers():
    specimen = specimen_of("phantom")
    clean = replace(specimen, snr=1e6)

    def halve(series, *_):
        return series / 2

    for feature in harm.FEATURES.values():
        share = features.share_kept(
            clean, lambda _, f=feature: f(specimen), halve, clean.denoised(halve)
        )
        assert share == pytest.approx(0.5, abs=0.01)
    noise = np.random.default_rng(0).normal(size=(2, *specimen.truth.shape))
    gain = harm.repeat_gain(specimen.truth + noise, specimen.truth + noise / 2, specimen.tissue)
    assert gain == pytest.approx(20 * np.log10(2), abs=0.2)
