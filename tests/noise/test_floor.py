"""The floor: its statistics, its readings, and how they are weighed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.lopdwi import LopDwi
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.transform import Transform
from dmrinoise.noise.chi import Floor
from dmrinoise.noise.floor import Reading, read_tissue, weigh
from dmrinoise.noise.readings import lopsidedness, shape_of_noise
from tests.heads import HEAD, clean, measure, noisy, run, stripped
from tests.scans import Scan, last_step, load

SCHEME = shelled_scheme([1000, 2500], 12, 2)
TRUTH, HIGHEST = clean(SCHEME), SCHEME.bvals > 2000


def magnitudes(coils, snr, shape):
    return np.sqrt(stats.ncx2.rvs(2 * coils, snr**2 + 1e-12, size=shape, random_state=0))


@pytest.mark.parametrize(("coils", "averages"), [(1, 4), (3, 2)])
@pytest.mark.parametrize("snr", [0, 1.5, 6])
def test_a_mean_of_magnitudes_against_simulation(coils, averages, snr):
    root, floor = averages**0.5, Floor(coils, averages)
    means = root * magnitudes(coils, snr / root, (100_000, averages)).mean(1)
    signal = np.array(float(snr))
    assert floor.mean(signal) == pytest.approx(means.mean(), abs=0.01)
    assert floor.variance(signal) == pytest.approx(means.var(), rel=0.02)
    assert floor.signal(floor.mean(signal)) == pytest.approx(snr, abs=0.02)
    assert snr or floor.height == pytest.approx(np.mean(means**2) / 2, rel=0.01)


@pytest.mark.parametrize("coils", [1, 2.5, 8])
@pytest.mark.parametrize("snr", [0, 2])
def test_faint_signal_does_not_raise_the_tissues_reading(coils, snr):
    rows = magnitudes(coils, snr, (20_000, 8))
    assert read_tissue(rows, rows, 0.1, 0.3).value == pytest.approx(coils, abs=0.1)


@pytest.mark.parametrize("volumes", [4, 30])
def test_only_correlated_channels_are_lopsided(volumes):
    def skew(*powers):
        gammas = np.random.default_rng(0).gamma(1, size=(40_000, volumes, len(powers)))
        rows = np.sqrt(gammas @ powers)
        return lopsidedness(rows, shape_of_noise(rows))

    ratio, error = skew(1, 1, 1, 1)
    assert abs(ratio - 1) < 3 * error < 0.15
    assert skew(4, 1, 1, 1, 1, 1)[0] > 1.15


READINGS = st.builds(
    Reading, st.floats(1, 300), st.floats(0.01, 100), st.floats(0, 2), st.floats(0.1, 300)
)


@given(READINGS, st.lists(READINGS, max_size=2), st.floats(0, 2))
def test_the_count_lies_in_its_range_and_under_the_tissues_bound(tissue, background, excess):
    found = weigh(tissue, background, excess)
    assert 0.5 <= found.least <= found.count <= found.most
    assert found.count <= max(tissue.most, 0.5) * 1.12 + 0.01


def averaged(count):
    means = np.mean([noisy(TRUTH, 120, seed=seed) for seed in range(count)], 0)
    return np.where(HIGHEST, means, noisy(TRUTH, 120, seed=99))


@pytest.mark.parametrize("method", [LowRank(), Transform(), LopDwi()], ids=repr)
@pytest.mark.parametrize("count", [2, 8])
def test_an_averaged_shell_has_its_own_floor(count, method):
    done = run(averaged(count), SCHEME, method)
    averages = {group.volumes[0]: group.averages for group in done.noise.volume_groups}
    assert averages == pytest.approx({0: 1, 14: count}, rel=0.1)
    assert (done.noise.coils, done.verdict) == (pytest.approx(1, abs=0.05), "passed")
    for shell in SCHEME.shells:
        # No level is given below what magnitudes can resolve.
        resolved = np.maximum(TRUTH[HEAD][:, shell].mean(1), 0.28 * 120 / count**0.5)
        levels = TRUTH[HEAD][:, shell].mean(), resolved.mean()
        assert 0.95 * levels[0] < done.result[HEAD][:, shell].mean() < 1.05 * levels[1]


def test_an_averaged_shell_is_found_without_a_background():
    raw = stripped(averaged(8))
    left, was = ((s - TRUTH)[HEAD][:, HIGHEST].mean() for s in (run(raw, SCHEME).result, raw))
    assert abs(left) < 0.3 * was


def test_a_quieter_run_was_not_averaged():
    found, _ = measure(noisy(TRUTH, np.where(HIGHEST, 30, 90)), SCHEME)
    assert [group.averages for group in found.volume_groups] == [1, 1]


def test_a_map_carries_the_averages_to_the_next_command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series = averaged(4).astype(np.float32)
    Scan(series, SCHEME.bvals, SCHEME.bvecs.T, TRUTH, series).write(tmp_path / "dwi.nii")
    assert cli(*["transform", "dwi.nii", "alone.nii", "--sigma-out", "sigma.nii"]).returncode == 0
    assert cli(*["transform", "dwi.nii", "given.nii", "--sigma", "sigma.nii"]).returncode == 0
    np.testing.assert_array_equal(load("given.nii"), load("alone.nii"))
    noise = last_step("given.nii")["Noise"]
    assert noise["CoilsRange"][0] <= noise["Coils"] <= noise["CoilsRange"][1] < 1.3
    assert noise["VolumeGroups"][1]["Averages"] == pytest.approx(4, rel=0.1)
