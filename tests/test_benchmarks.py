"""The parts of the benchmarks that plant features, and turn results into scores and verdicts."""

import numpy as np
import pytest
from scipy import ndimage

pytest.importorskip("dipy")

from benchmarks import scenes
from benchmarks.papers import baselines, claims, tracts
from benchmarks.papers.claims import Finding
from benchmarks.papers.repeat import Repeat
from benchmarks.papers.scans import Noisy
from dmrinoise.dmri.scheme import Scheme

SCHEME = Scheme.from_table([1000] * 3, np.eye(3))


def test_the_summary_counts_each_papers_verdicts():
    yes, no = Finding("1", True), Finding("2", False)
    rows = [
        claims.judged("Main", {"A": no, "B": yes}),
        claims.judged("Second", {"A": yes, "B": no}),
        claims.judged("Third", {"A": no, "B": no}),
        claims.judged("Fourth", no),
    ]
    blocks = {"one": rows, "two": [claims.untested("Other", "No data")]}
    page = "".join(
        f"<!-- {name} -->\n{claims.claims_table(*block)}\n<!-- end -->\n"
        for name, block in blocks.items()
    )
    assert claims.summary(page, {"one": "A-B, C. 1", "two": "D"}).splitlines()[2:] == [
        "| [A-B, C. 1](#a-b-c-1) | Main: **reproduced†** | 1 | 1 | 2 | 0 |",
        "| [D](#d) | Other: **not tested** | 0 | 0 | 0 | 1 |",
    ]


@pytest.mark.parametrize(
    ("ours", "pick", "holds"),
    [(0.9, min, True), (0.999, min, False), (1.5, min, False), (2.1, max, True), (2, max, False)],
)
def test_a_method_is_best_only_by_more_than_a_tie(ours, pick, holds):
    assert claims.best_is("ours", {"ours": ours, "a": 1, "b": 2}, pick, ".1f").holds == holds


@pytest.mark.parametrize(
    ("ends", "kind"),
    [
        ([(0, 17), (35, 16)], "valid"),
        ([(0, 17), (9, 35)], "invalid"),
        ([(0, 17), (20, 17)], "none"),
        ([(0, 17), (2, 17)], "none"),
    ],
)
def test_a_connection_is_judged_by_its_ends(ends, kind):
    assert tracts.connection(np.array(ends)) == kind


def test_a_repeat_gives_the_gain_and_the_loss_that_the_truth_would():
    truth, first, second = np.random.default_rng(0).normal(size=(3, 100, 100, 2, 3))
    repeat = Repeat(Noisy(truth + first, SCHEME, None, 0), truth + second)
    assert repeat.gain(truth + first / 2) == pytest.approx(20 * np.log10(2), abs=0.3)
    assert repeat.structure_removed(truth) == pytest.approx(0, abs=2)
    blurred = ndimage.uniform_filter(truth + first, (3, 3, 1, 1))
    assert repeat.structure_removed(blurred) > 90


def test_only_unbiased_nlm_removes_the_floor():
    noisy = Noisy.simulated(np.full((30, 30, 1, 3), 2.0), SCHEME, 1)
    classic, unbiased = (baselines.nlm(noisy, unbiased=flag) for flag in (False, True))
    assert classic.mean() == pytest.approx(2.27, abs=0.06)  # the Rician mean at an SNR of 2
    assert unbiased.mean() == pytest.approx(2, abs=0.06)
    assert unbiased.std() < noisy.data.std() / 2


def test_the_planted_lesions_are_as_faint_as_the_noise_and_move_the_map_that_they_name():
    scene = scenes.phantom_scene(60)
    for name, key, sign in (("Lower MD", "md", -1), ("Higher MK", "mk", 1), ("Lower FA", "fa", -1)):
        change = scene.planted(scenes.LESIONS[name])
        spots = change.any(-1)
        assert spots.any()
        assert np.sqrt(np.mean(change[spots] ** 2, 1)) == pytest.approx(scene.sigma, rel=1e-4)
        moved = getattr(scene.fitted(scene.truth + change), key) - getattr(scene.maps, key)
        assert sign * np.median(moved[spots]) > 0
        assert change[spots][:, scenes.SCHEME.shells[0]].std(1).min() > 0.01 * scene.sigma
