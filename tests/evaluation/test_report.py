import base64
import html
import io
import itertools
import json
import os
import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from nibabel.orientations import apply_orientation, inv_ornt_aff

pytest.importorskip("jinja2")
pytest.importorskip("matplotlib")
from matplotlib.image import imread

from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme
from dmrinoise.evaluation.report.methods_text import methods_paragraph
from dmrinoise.evaluation.report.page import render
from dmrinoise.evaluation.report.painter import Painter
from dmrinoise.evaluation.report.planes import Planes
from dmrinoise.evaluation.report.sections import Section, side_by_side
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.xqnlm import XqNlm
from dmrinoise.noise.model import Noise
from dmrinoise.workflows.findings import of_method
from dmrinoise.workflows.report import DenoisingReport
from tests.scans import last_step, make_scan

HOSTILE = '"><script>document.title="owned"</script><img src=x>{{7*7}}\udcff'
STEP = {
    "Command": "xqnlm",
    "Version": "1.2.3",
    "Parameters": {"variant": "guided", "beta": 0.125, "mask": HOSTILE, "phase": None},
    "Noise": {"Estimator": "mppca", "MedianSigma": 15.0, "Coils": 4},
    "Method": {"Summary": "matched in x-q space", "Steps": HOSTILE},
    "Warnings": [HOSTILE],
    "References": ["First paper.", HOSTILE],
}
AFFINE = np.diag([-1.0, 2, 5, 1])
# Run in a frame beside the page, since the page itself allows no script.
PROBE = """<iframe src="report.html" width="1000" height="800"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
  const shown = () => [".before", ".after"].map(q => all(q).filter(e => e.offsetHeight).length);
  const box = q => page.querySelector(q + " img").getBoundingClientRect();
  const facts = {
    title: page.title, scripts: all("script").length, start: shown(),
    broken: [...page.images].filter(image => !image.naturalWidth).length,
    sizes: [".axial", ".coronal", ".sagittal"].map(q => [box(q).width, box(q).height]),
    overflow: page.documentElement.scrollWidth > 1000, places: [],
  };
  for (const state of ["before", "after"]) {
    page.getElementById(state).click();
    facts[state] = shown();
    facts.places.push(box("." + state).top);
  }
  document.querySelector("pre").textContent = JSON.stringify(facts);
};
</script>"""
# Where each visible axial picture of the first panel lies, in each position of the switch.
COLUMNS_PROBE = """<iframe src="report.html" width="1000" height="800"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, facts = {overflow: page.documentElement.scrollWidth > 1000};
  for (const state of ["both", "before", "after", "after1"]) {
    page.getElementById(state).click();
    facts[state] = [...page.querySelector(".panel").querySelectorAll(".strip")]
      .filter(strip => strip.offsetHeight)
      .map(strip => [strip.querySelector("b").textContent, strip.offsetLeft, strip.offsetTop]);
  }
  document.querySelector("pre").textContent = JSON.stringify(facts);
};
</script>"""


def page_of(original, result, scheme, affine=AFFINE, mask=None):
    noise = Noise(np.full(original.shape[:3], 15, np.float32), 1, np.zeros((3, 4)), "", "", 15)
    return DenoisingReport(original, result, scheme, noise, affine, mask).render(STEP, HOSTILE)


def pixels(page, alt):
    kind, content = re.search(rf'alt="{alt}"[^>]*image/(\w+);base64,([^"]*)', page).groups()
    return imread(io.BytesIO(base64.b64decode(content)), kind)[..., :3]


@pytest.fixture(scope="module")
def page(bundles, noisy_bundles, hardi):
    return page_of(noisy_bundles, bundles.signal, hardi)


def test_the_page_is_whole_and_loads_nothing(page):
    panels = (
        "b = 0",
        "b = 3000",
        ">FA ",
        ">MD ",
        "Colour FA",
        "by slice and volume",
        "Noise level",
    )
    for part in (*panels, "Histogram", "Faint detail"):
        assert part in page
    assert all(uri.startswith("data:") for uri in re.findall(r'<[^<>]*(?:src|href)="(.*?)"', page))
    assert "url(" not in page
    assert "<script" not in page
    assert html.unescape(page).count(HOSTILE[:-1]) == 6


def browse(page, probe, tmp_path):
    """What the probe finds out about the page in Chromium."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    (tmp_path / "report.html").write_text(page, encoding="utf-8")
    (tmp_path / "probe.html").write_text(probe)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom)[1]))


def test_in_a_browser(page, tmp_path):
    facts = browse(page, PROBE, tmp_path)
    assert facts["title"] == HOSTILE[:-1] + "?"
    assert (facts["scripts"], facts["broken"], facts["overflow"]) == (0, 0, False)
    assert (facts["start"], facts["before"], facts["after"]) == ([5, 5], [5, 0], [0, 5])
    assert facts["places"][0] == facts["places"][1]
    millimetres = np.array([[32, 64], [32, 40], [64, 40]])
    np.testing.assert_allclose(facts["sizes"] / millimetres, facts["sizes"][0][0] / 32, rtol=0.01)


def test_several_results_stand_side_by_side_and_flip_in_place(bundles, noisy_bundles, tmp_path):
    painter = Painter(AFFINE, bundles.mask, None, np.eye(3), "Truth")
    names, results = ["a/" * 80 + "first.nii", "<b>second"], [noisy_bundles, 2 * noisy_bundles]
    sections = [
        Section(name, {}, painter.series(bundles.signal, result, None))
        for name, result in zip(names, results, strict=True)
    ]
    (row,) = side_by_side(sections)
    assert row.panels[0].other.window == sections[1].panels[0].other.window
    facts = browse(render("Two", sections), COLUMNS_PROBE, tmp_path)
    images = [strip for strip in facts["both"] if "−" not in strip[0]]
    labels, lefts, tops = zip(*images, strict=True)
    assert (list(labels), len(set(lefts)), len(set(tops))) == (["Truth", *names], 3, 1)
    flipped = [facts[state][0] for state in ("before", "after", "after1")]
    assert flipped == [[label, *flipped[0][1:]] for label in labels]
    assert not facts["overflow"]


def test_fluid_is_drawn_although_the_foreground_lacks_it():
    scheme, region = shelled_scheme([1000], 12), np.ones((6, 6, 6), bool)
    series = np.tile(500 * np.exp(-scheme.bvals * 7e-4), (6, 6, 6, 1)).astype(np.float32)
    series[0], series[5], region[[0, 5]] = 1000 * np.exp(-scheme.bvals * 3e-3), 20, False
    panels = Painter(np.eye(4), region, scheme, np.eye(3)).series(series, series, None)
    (md,) = (panel.after.pictures[0].pixels for panel in panels if panel.title == "MD")
    np.testing.assert_allclose(md[3], [3, 0.7, 0.7, 0.7, 0.7, 0], atol=0.01)


def test_fa_and_md_are_drawn_to_their_scales():
    scheme = shelled_scheme([1000], 12)
    stick = 500 * np.exp(-scheme.bvals * (3e-4 + 14e-4 * scheme.bvecs[:, 0] ** 2))
    ball = 500 * np.exp(-scheme.bvals * 1.5e-3)
    before, after = (np.tile(s, (6, 6, 6, 1)).astype(np.float32) for s in (stick, ball))
    page = page_of(before, after, scheme, mask=np.ones((6, 6, 6), bool))
    for title, shades in [(">FA ", [0.8, 0]), (">MD ", [0.767 / 3, 1.5 / 3])]:
        drawn = [pixels(page.split(title)[1], f"{s}, axial")[3, 3, 0] for s in ("Before", "After")]
        np.testing.assert_allclose(drawn, shades, atol=0.01)


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_planes_are_upright_however_the_voxels_are_stored(axes):
    right, anterior, superior = np.indices((5, 7, 9))
    upright = np.stack([right, anterior, superior], axis=-1)
    for flips in itertools.product([1, -1], repeat=3):
        turn = np.column_stack([axes, flips])
        stored = apply_orientation(upright, turn)
        affine = np.diag([1, 2, 3, 1]) @ inv_ornt_aff(turn, (5, 7, 9))
        pictures = Planes(affine, np.ones(stored.shape[:3], bool)).draw(stored.__getitem__)
        assert [(p.sides, p.width, p.height) for p in pictures] == [
            ("LRPA", 5, 14),
            ("LRIS", 5, 27),
            ("PAIS", 14, 27),
        ]
        corners = [(list(p.pixels[-1, 0]), list(p.pixels[0, -1])) for p in pictures]
        assert corners == [([0, 0, 4], [4, 6, 4]), ([0, 3, 0], [4, 3, 8]), ([2, 0, 0], [2, 6, 8])]


def test_colours_follow_the_scanners_axes():
    scheme = shelled_scheme([1000], 12)
    along_first_axis = 500 * np.exp(-scheme.bvals * (3e-4 + 14e-4 * scheme.bvecs[:, 0] ** 2))
    series = np.tile(along_first_axis, (6, 6, 6, 1)).astype(np.float32)
    for affine, colour in [(np.eye(4), [1, 0, 0]), (np.eye(4)[[1, 2, 0, 3]], [0, 0, 1])]:
        page = page_of(series, series, scheme, affine, np.ones((6, 6, 6), bool))
        picture = pixels(page.split("Colour FA")[1], "After, axial")
        np.testing.assert_allclose(picture[3, 3], colour, atol=0.02)


def test_a_large_scan_with_many_shells_stays_under_5_mb():
    scheme = shelled_scheme(np.arange(1, 13) * 500, 1)
    original = add_noise(np.full((400, 400, 1, 13), 30, np.float32), 15)
    page = page_of(original, 0.5 * original[::-1], scheme)
    assert len(page.encode()) < 5e6
    assert len(pixels(page, "After, axial")) >= 200


def test_a_mask_too_small_for_verdicts_still_gives_pictures(bundles, noisy_bundles):
    page = page_of(noisy_bundles, bundles.signal, None, mask=np.zeros((32, 32, 8), bool))
    assert "There are no verdicts" in page
    assert pixels(page, "After, axial").std() > 0.1


def test_the_page_lists_what_the_run_found():
    step = {
        "Dropouts": [{"Volume": 9, "Axis": 1, "Slice": 7, "SignalLeft": 0.6}, {"Volume": HOSTILE}],
        "Noise": {
            "VolumeGroups": [{"Volumes": [0, 3, 4, 5, HOSTILE], "SigmaScale": 2}, None],
            "SliceSteps": [{"Axis": 2, "FirstSlice": 6, "SigmaRatio": 1.7}],
        },
        "Guard": {"Outcome": "fell back"},
    }
    page = html.unescape(render("", [Section("", {}, steps=[step])]))
    found = ("axis j", "volume 9, slice 7: 60% left", "0, 3–5: 2.00 times", "1.70 times at slice 6")
    assert [words for words in (*found, "safer noise model") if words not in page] == []
    assert "What the run found" not in render("", [Section("", {}, steps=[STEP])])


@pytest.mark.parametrize("factor", [0.9, 0.99, 1.01, 1.1])
def test_only_a_notable_difference_of_the_noise_is_reported(factor):
    groups = [{"Volumes": [0], "SigmaScale": factor}, {"Volumes": [1, 2], "SigmaScale": 1}]
    noise = {"VolumeGroups": groups, "SliceSteps": [{"FirstSlice": 6, "SigmaRatio": factor}]}
    page = render("", [Section("", {}, steps=[{"Noise": noise}])])
    found = [words in page for words in ("differs between", "steps between", "to within 5%")]
    assert found == ([True, True, False] if factor in (0.9, 1.1) else [False, False, True])


def paragraph_of(method, coils=1):
    return methods_paragraph([of_method(method.describe(SimpleNamespace(coils=coils)), method)])


@pytest.mark.parametrize(
    ("method", "coils", "expected"),
    [
        (XqNlm(), 1, {"groups", "floor", "stood out"}),
        (XqNlm("chen2019"), 1, set()),
        (LowRank(0.0), 1, {"floor"}),
        (LowRank(0.5), 0, {"stood out", "50%"}),
    ],
)
def test_the_methods_paragraph_names_only_the_steps_that_ran(method, coils, expected):
    text = paragraph_of(method, coils)
    words = "groups", "floor", "each shell", "stood out", "50%"
    assert {word for word in words if word in text} == expected


@pytest.mark.parametrize("variant", ["guided", "chen2019", "chen2016"])
def test_only_the_published_variants_are_called_non_local_means(variant):
    text = paragraph_of(XqNlm(variant))
    is_default = variant == "guided"
    assert ("local PCA and Wiener" in text, "non-local" in text) == (is_default, not is_default)


@pytest.mark.parametrize(
    ("version", "parameters", "expected"),
    [
        ("0.1.0", {}, {"non-local means"}),
        ("0.2.0", {"detail": 1.0}, {"groups", "each shell"}),
        ("0.2.0", {"detail": 0.5}, {"groups", "50% of the change"}),
        ("0.2.0", {"detail": 0.0, "method": "lowrank"}, set()),
        ("0.2.0", {"variant": "chen2019"}, {"non-local means"}),
        ("0.20.0", {"detail": 1.0}, {"processed"}),
    ],
)
def test_an_early_sidecar_is_described_as_its_version_ran(version, parameters, expected):
    step = {
        "Command": "xqnlm",
        "Version": version,
        "Parameters": {"variant": "guided"} | parameters,
    }
    text = methods_paragraph([step])
    words = "non-local means", "groups", "each shell", "50% of the change", "stood out", "processed"
    assert {word for word in words if word in text} == expected


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"Coils": 2.3456}, "with 2.35 effective channels"),
        ({"Coils": 1.0004}, "as Rician"),
        ({"Estimator": "cautious"}, "σ = 15) was estimated from the data and set on the low side"),
        ({"Averages": 3.0}, "mean of 3 magnitude"),
        (
            {"VolumeGroups": [{"SigmaScale": 1, "Averages": 4.0}, {"SigmaScale": 2}]},
            "mean of 1 to 4 magnitude",
        ),
    ],
)
def test_the_methods_paragraph_gives_the_noise_model(fields, words):
    assert words in methods_paragraph([STEP | {"Noise": STEP["Noise"] | fields}])
    assert words not in methods_paragraph([STEP])


def test_the_methods_paragraph_of_a_run_can_be_pasted_into_a_paper(cli, tmp_path):
    scan, out = make_scan(), tmp_path / "out.nii"
    source = scan.but(data=scan.complex_data).write(tmp_path / "dwi.nii")
    assert cli("xqnlm", source, out, "--beta", 0.2, "--keep-b0").returncode == 0
    text = methods_paragraph([last_step(out)])
    for words in ("--beta 0.2 and otherwise default", "made real", "b0 volumes were left"):
        assert words in text
    assert not [sign for sign in ("_", "/", "True", "radius", "mask") if sign in text]
    assert "with default settings" in paragraph_of(XqNlm())


def test_the_methods_paragraph_states_what_was_run():
    text = methods_paragraph([STEP])
    for fact in ("x-q space", "1.2.3", "beta = 0.125", "4 effective", "σ = 15", "[1, 2]"):
        assert fact in text
    odd = {"Command": "x", "Parameters": [1], "Noise": {"Estimator": [], "Coils": "4"}}
    assert "processed" in methods_paragraph([odd | {"References": 3}])
