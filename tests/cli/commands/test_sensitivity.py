import json
import re

import numpy as np
import pytest

from benchmarks.scans import anisotropy, middle, read, tensor_eigenvalues
from benchmarks.sensitivity import MOST_APART, REPEATED, plain_drifts, run
from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom
from dmrinoise.evaluation.sensitivity import sentence, slab_of
from tests.scans import make_scan

SCAN = make_scan()


def test_the_raw_maps_move_as_those_of_a_scan_that_was_taken_with_more_noise(cli, tmp_path):
    scan = make_scan((30, 30, 12))
    truth = np.sqrt(scan.truth * scan.truth[..., :1] * np.exp(-scan.bvals * 8e-4))  # FA 0.43
    scan = scan.but(truth=truth, data=add_noise(truth, 40.0, seed=99))
    done = cli("sensitivity", scan.write(tmp_path / "dwi.nii"), "--json")
    assert done.returncode == 0, done.stderr
    figures, maps = json.loads(done.stdout), []
    for sigma in (40.0, 80.0):
        values = tensor_eigenvalues(add_noise(scan.truth, sigma), scan.bvals, scan.bvecs)
        maps.append(np.median([anisotropy(values), values.mean(-1)], axis=(1, 2, 3)))
    raw = figures["Change"]["Raw"]["WhiteMatter"]
    assert list(raw.values()) == pytest.approx(list(100 * (maps[1] / maps[0] - 1)), abs=1)
    assert raw["FA"] > 5 + abs(figures["Change"]["Denoised"]["WhiteMatter"]["FA"])
    first, *_, last = figures["Steps"]
    assert first["SNR"] == 2 * last["SNR"] == pytest.approx(np.median(truth[..., 0]) / 40, rel=0.05)
    assert figures["Slab"]["LastSlice"] - figures["Slab"]["FirstSlice"] == 9
    assert len(list(tmp_path.iterdir())) == 3


def test_several_shells_give_the_kurtosis_in_the_table_and_on_the_page(cli, tmp_path):
    pytest.importorskip("matplotlib")
    scheme = shelled_scheme([1000, 2000], 16, 2)
    data = add_noise(make_phantom("bundles", scheme, (32, 32, 8)).signal, 15.0)
    image = SCAN.but(data=data, bvals=scheme.bvals, bvecs=scheme.bvecs.T).write(
        tmp_path / "<i>.nii"
    )
    done = cli("sensitivity", image, "--report", tmp_path / "page.html")
    *table, _, said = done.stdout.splitlines()
    assert len(table) == 1 + 2 * 3 * 2
    change = float(re.search(r"White matter: MK, denoised.* (\S+)%", done.stdout)[1])
    assert f"MK {'rises' if change > 0 else 'falls'} by {abs(change)}% after denoising" in said
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (said in page, "data:image/svg+xml" in page, "<i>" in page) == (True, True, False)


def test_it_agrees_with_a_plainer_measure_on_a_real_brain(test_data):
    (scan, *tables), repeat = read(REPEATED), read(REPEATED, "repeat")[0]
    scan, repeat = (middle(series, 48, 48, 10) for series in (scan, repeat))
    ours = json.loads(run("sensitivity", scan, tables, "--json")[0])["Change"]
    for state, plain in plain_drifts(scan, repeat, tables).items():
        assert ours[state]["WhiteMatter"] == pytest.approx(plain, abs=MOST_APART)


@pytest.mark.parametrize(
    ("scan", "fields", "message"),
    [
        (SCAN.volumes(np.s_[2:]), {}, "has no b0"),
        (SCAN.volumes(np.s_[:6]), {}, "too few distinct directions"),
        (SCAN, {"DmrinoiseSteps": [{"Command": "xqnlm"}]}, "Give the raw scan"),
        (SCAN.but(bvals=SCAN.bvals / 10), {}, "no white or grey matter"),
    ],
)
def test_an_unsuited_scan_is_refused(cli, tmp_path, scan, fields, message):
    done = cli("sensitivity", scan.write(tmp_path / "dwi.nii", **fields))
    assert (done.returncode, done.stdout) == (1, "")
    assert re.search(f"Error: .*dwi.nii: .*{message}", done.stderr)


def test_the_slab_lies_where_the_tissue_is():
    series = np.zeros((4, 30, 4, 2))
    series[:, 12:27] = 100
    assert slab_of(series, None, 1) == slice(12, 27)
    assert slab_of(series, None, 2) == slice(0, 4)


def test_the_sentence():
    def step(snr, raw, denoised):
        medians = ({"GreyMatter": {"FA": fa, "MD": 1}} for fa in (raw, denoised))
        return {"SNR": snr, **dict(zip(("Raw", "Denoised"), medians, strict=True))}

    assert sentence([step(24.2, 0.2, 0.1), step(12.1, 0.25, 0.098)]) == (
        "Between SNR 24 and 12, in grey matter, FA falls by 2.0% and MD does not change after "
        "denoising; without it, FA rises by 25.0% and MD does not change."
    )
