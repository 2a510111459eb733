import base64
import io
import re
import shutil
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from dmrinoise.io.ledger import Record
from dmrinoise.io.protocol import Traits
from dmrinoise.io.study_page import study_page
from dmrinoise.io.summary import summarise_records
from tests.heads import write_head


def record(
    subject, snr=20.0, coils=4, run=1, site="Oslo", dropouts=0, sigma=10, b=1000, **settings
):
    name = f"sub-{subject}/dwi/sub-{subject}_run-{run}_dwi.nii"
    noise = {"MedianSigma": sigma, "SNR": snr, "Coils": coils}
    settings["StationName"] = site
    traits = Traits([9, 9, 9, 8], False, settings, [2, 2, 2], [[0, 1], [b, 7]], 0.08, "Trio", site)
    protocol = f"p-{zlib.crc32(repr(traits).encode()):08x}"
    return Record(
        name, "xqnlm", name, noise=noise, protocol=protocol, dropouts=dropouts, traits=vars(traits)
    )


def plots(page, title):
    found = map(ElementTree.fromstring, re.findall("<svg.*?</svg>", page, re.DOTALL))
    return [svg for svg in found if svg.get("aria-label") == title]


def texts(svg, kind):
    return [text.text for text in svg.findall(f"text[@class='{kind}']")]


def test_each_figure_is_plotted_by_protocol_with_its_outliers_named(tmp_path):
    records = [record(n, 20 + n / 10) for n in range(6)]
    records += [record("dim", snr=5), record("odd", coils=1), record("moved", dropouts=9)]
    records.append(record("other", snr=5, coils=1, site="Bern", sigma=9000))
    page = study_page(tmp_path, summarise_records(records))
    named = {title: texts(plots(page, title)[0], "name") for title in ("SNR", "Coils", "Drop-outs")}
    assert named == {
        "SNR": ["sub-dim_run-1"],
        "Coils": ["sub-odd_run-1"],
        "Drop-outs": ["sub-moved_run-1"],
    }
    assert [texts(svg, "tick")[-1] for svg in plots(page, "σ")] == ["10", "10000"]
    snr, other = plots(page, "SNR")
    assert texts(snr, "tick") == texts(other, "tick")
    assert re.findall("<h3>(.*?)<", page) == ["1. Oslo, Trio, b=1000", "2. Bern, Trio, b=1000"]
    ticks = {tick.text: tick.get("x") for tick in snr.findall("text[@class='tick']")}
    assert len(snr.findall("circle")) == len(records) - 1
    assert snr.find("circle[@class='far']").get("cx") == ticks["5"]


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("participant_id\tgroup\n{rows}", "The groups differ in SNR"),
        ("\ufeffParticipant_ID;Group\r\n{semicolons}", "in &lt;b&gt;ill (n = 5), 22.0 in well (n"),
        ("participant_id\tgroup\nsub-0\ta\nsub-5\tb\nsub-6\tn/a\n", "takes two groups"),
        ("participant_id\tgroup\nsub-0\ta\nsub-0\tb\n", "line 3 puts 0 in a second group"),
        ("participant_id\tgroup\nsub-99\ta\n", "No scan with an SNR"),
        ("participant_id\tage\n{rows}", None),
    ],
)
def test_groups_are_compared_with_each_subject_counted_once(tmp_path, table, said):
    rows = "".join(f"sub-{n}\t{'<b>ill' if n < 5 else 'well'}\n" for n in range(10))
    text = table.format(rows=rows, semicolons=rows.replace("\t", ";"))
    (tmp_path / "participants.tsv").write_text(text, encoding="utf-8")
    records = [record(n, 15 + n, run=run) for n in range(10) for run in (1, 2)]
    page = study_page(tmp_path, summarise_records(records))
    assert said in page if said else "Groups" not in page
    assert "<b>ill" not in page


def test_namesakes_are_told_apart_and_b0s_stay_out_of_the_snr(tmp_path):
    records = [record(1, b=745), record(2, b=755), record(3, b=750, CoilString="he1-4")]
    records.append(record(1, run=2, b=0, snr=90))
    page = study_page(tmp_path, summarise_records(records))
    assert re.findall("<h3>(.*?)<", page) == [
        "1. Oslo, Trio, b=750",
        "2. Oslo, Trio, b=750, CoilString HE1-4",
        "3. Oslo, Trio, b0s only",
    ]
    assert [len(svg.findall("circle")) for svg in plots(page, "SNR")] == [2, 1]


def test_a_difference_between_sites_does_not_pass_for_one_between_groups(tmp_path):
    """Most patients were scanned where the SNR is low."""
    is_ill = [n % 12 < (9 if n < 12 else 3) for n in range(24)]
    names = [(" Patient", "patient")[n % 2] if ill else "control" for n, ill in enumerate(is_ill)]
    rows = "".join(f"sub-{n}\t{name}\n" for n, name in enumerate(names))
    (tmp_path / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")
    records = [record(n, 15 + 15 * (n > 11) + n % 3, site="AB"[n > 11]) for n in range(24)]
    page = study_page(tmp_path, summarise_records(records))
    assert (page.count("no clear difference"), "groups differ" in page) == (2, False)
    assert [texts(svg, "row") for svg in plots(page, "SNR by group")] == [
        ["Patient", "control"]
    ] * 2


def test_only_long_warnings_are_folded(tmp_path):
    records = [record(1), record(2)]
    records[0].warnings, records[1].warnings = ["Short."], ["Long. " * 40]
    rows = study_page(tmp_path, summarise_records(records)).split('id="scan-')[1:]
    assert ["<details>" in row for row in rows] == [False, True]
    assert "Long. " * 40 in rows[1]


def test_the_page_shows_the_result_and_its_residual_and_the_reports_snr(cli, tmp_path, monkeypatch):
    image = pytest.importorskip("PIL.Image")
    monkeypatch.chdir(tmp_path)
    write_head(Path("study"), 0, coils=1)
    assert cli("batch", "study", "out", "--method", "lowrank", "--report").returncode == 0
    page = Path("out/index.html").read_text()
    (encoded,) = re.findall('base64,(.*?)"', page)
    result, residual = np.hsplit(np.array(image.open(io.BytesIO(base64.b64decode(encoded)))), 2)
    inside, air = np.s_[24:48, 30:54], np.s_[24:48, :8]
    assert result[inside].mean() > 5 * result[air].mean()
    assert (residual[inside].mean(), residual[inside].std()) == pytest.approx((128, 36), abs=10)

    snr = float(Path("out/study.tsv").read_text().splitlines()[1].split("\t")[4])
    assert f"<td>{snr:.1f}</td>" in next(Path("out").rglob("*_dwi.html")).read_text()
    shutil.rmtree("study/sub-0")
    assert cli("batch", "study", "out", "group").returncode == 0
    assert Path("out/index.html").read_text() == page
