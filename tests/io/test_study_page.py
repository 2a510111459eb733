import re
from xml.etree import ElementTree

import pytest

from dmrinoise.io.ledger import Record
from dmrinoise.io.study_page import study_page
from dmrinoise.io.summary import summarise_records


def record(subject, snr=20.0, coils=4, run=1, protocol="p-00000001", dropouts=0):
    name = f"sub-{subject}/dwi/sub-{subject}_run-{run}_dwi.nii"
    noise = {"MedianSigma": 10, "SNR": snr, "Coils": coils}
    return Record(name, "xqnlm", name, noise=noise, protocol=protocol, dropouts=dropouts)


def plots(page):
    found = map(ElementTree.fromstring, re.findall("<svg.*?</svg>", page, re.DOTALL))
    return {svg.get("aria-label"): svg for svg in found}


def texts(svg, kind):
    return [text.text for text in svg.findall(f"text[@class='{kind}']")]


def test_each_figure_is_plotted_by_protocol_with_its_outliers_named(tmp_path):
    records = [record(n, 20 + n / 10) for n in range(6)]
    records += [record("dim", snr=5), record("odd", coils=1), record("moved", dropouts=9)]
    records.append(record("other", snr=5, coils=1, protocol="p-00000002"))
    drawn = plots(study_page(tmp_path, summarise_records(records)))
    assert {title: texts(svg, "name") for title, svg in drawn.items()} == {
        "σ": [],
        "SNR": ["sub-dim_run-1"],
        "Coils": ["sub-odd_run-1"],
        "Drop-outs": ["sub-moved_run-1"],
    }
    snr = drawn["SNR"]
    assert texts(snr, "row") == ["p-00000001", "p-00000002"]
    ticks = {tick.text: tick.get("x") for tick in snr.findall("text[@class='tick']")}
    assert len(snr.findall("circle")) == len(records)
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
