import csv
import subprocess
import sys

from dmrinoise.io.derivative import summarise
from dmrinoise.io.ledger import Ledger, Record
from dmrinoise.io.outputs import Outputs


def summary(folder, records):
    for record in records:
        (folder / record.result).touch()
        Ledger(folder).write(record, Outputs(force=True))
    summarise(folder, folder, Outputs(force=True), index=True)
    return rows(folder)


def rows(folder):
    with (folder / "study.tsv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def scan(name, sigma=10, snr=30, **fields):
    return Record(name, "xqnlm", name, noise={"MedianSigma": sigma, "SNR": snr}, **fields)


def test_outliers_are_marked_within_their_acquisition(tmp_path):
    records = [scan(f"sub-{n}_dwi.nii", 10 + n / 10, 30 - n / 2) for n in range(4)]
    records += [scan("sub-4_dwi.nii", 25, 12), scan("sub-5_acq-fine_dwi.nii", 25, 12)]
    marks = [row["outlier"] for row in summary(tmp_path, records)]
    assert marks == ["n/a"] * 4 + ["high sigma, low SNR", "n/a"]
    assert (tmp_path / "index.html").read_text().count('<tr class="outlier"') == 1


def test_users_text_is_neither_a_formula_nor_markup(tmp_path):
    names = ['"a', "+1", "-1", "<script>", "=1+1", "@x", "a\tb\nc"]
    table = summary(tmp_path, [scan(n, warnings=[n], report=f"javascript:{n}") for n in names])
    expected = ["'\"a", "'+1", "'-1", "<script>", "'=1+1", "'@x", r"a\tb\nc"]
    assert [row["scan"] for row in table] == [row["warnings"] for row in table] == expected
    page = (tmp_path / "index.html").read_text()
    assert "<script>" not in page
    assert "javascript:" not in page


TASK = """
import sys
from pathlib import Path
from dmrinoise.io import derivative, ledger, outputs
folder, files = Path(sys.argv[1]), outputs.Outputs(force=True)
derivative.describe(folder, files)
for name in (f"{sys.argv[2]}-{n}" for n in range(8)):
    (folder / name).touch()
    ledger.Ledger(folder).write(ledger.Record(name, "xqnlm", name), files)
    derivative.summarise(folder, folder, files, index=True)
"""


def test_tasks_that_run_at_once_lose_no_row(tmp_path):
    tasks = [subprocess.Popen([sys.executable, "-c", TASK, tmp_path / "out", n]) for n in "abcdef"]
    assert [task.wait() for task in tasks] == [0] * 6
    assert len({row["scan"] for row in rows(tmp_path / "out")}) == 48
    assert not list(tmp_path.rglob(".dmrinoise-*"))


def test_a_reading_is_that_of_the_first_to_store_one_unless_it_is_damaged(tmp_path):
    ledger, key = Ledger(tmp_path), "ab" * 32
    assert ledger.reading(key) is None
    assert [ledger.keep_reading(key, {"Coils": n}) for n in (4, 4.01)] == [{"Coils": 4}] * 2
    (file,) = tmp_path.glob("*/*/*")
    file.write_text("{")
    assert ledger.keep_reading(key, {"Coils": 3}) == ledger.reading(key) == {"Coils": 3}
