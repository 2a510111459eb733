"""The counts that a user edited in version 0.3.0's ``noise.tsv`` go on applying."""

import csv
import shutil
from pathlib import Path

import pytest

from dmrinoise.io.noise_table import read_floors
from tests.released.test_files import lost
from tests.scans import sidecar

HERE = Path(__file__).parent / "0.3.0"
BATCH = ("batch", "study", "pooled", "--method", "transform", "--pool-noise")
TABLE = Path("pooled/noise.tsv")
FORMER = ["p-1aad0861", "p-aa3340f6", "p-4fb38154", "p-78d2a5f1"]


def column(name):
    with Path("pooled/study.tsv").open(encoding="utf-8") as table:
        return [row[name] for row in csv.DictReader(table, delimiter="\t")]


def to_run(cli):
    listed = cli(*BATCH, "--dry-run").stdout.splitlines()
    return [number for number, row in enumerate(listed, 1) if row.startswith("run")]


@pytest.fixture(scope="module")
def migrated(cli, tmp_path_factory):
    folder = shutil.copytree(HERE, tmp_path_factory.mktemp("pooled") / "copy")
    return folder, cli("batch", folder / "study", folder / "pooled", *BATCH[3:], "--force")


@pytest.fixture
def done(migrated, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(migrated[0], tmp_path / "copy"))
    return migrated[1]


def test_every_count_still_applies_and_the_file_is_untouched(done):
    assert done.returncode == 0, done.stderr
    assert TABLE.read_bytes() == (HERE / TABLE).read_bytes()
    assert column("coils")[:4] == ["3.1", "3.2", "2.5", "2.5"]
    assert float(column("coils")[4]) == pytest.approx(3.78, abs=0.1)
    assert [column("protocol")[n] for n in (0, 1, 4)] == [FORMER[0], FORMER[1], FORMER[3]]
    assert len(set(column("protocol"))) == 5
    assert f"The row {FORMER[2]} of noise.tsv covers scans that were acquired diff" in done.stderr
    assert f"The rows {FORMER[0]} and {FORMER[1]} of noise.tsv are of one protocol" in done.stderr
    for result in Path("pooled").glob("*/dwi/*.gz"):
        assert list(lost(sidecar(HERE / result), sidecar(result))) == []


def test_a_later_edit_of_a_former_row_or_a_new_row_redoes_just_its_scans(done, cli):
    before = TABLE.read_text(encoding="utf-8")
    assert to_run(cli) == []
    TABLE.write_text(before.replace("2,5", "2"), encoding="utf-8")
    assert to_run(cli) == [3, 4]
    TABLE.write_text(f"{before}{column('protocol')[3]};2\n", encoding="utf-8")
    assert to_run(cli) == [4]


def test_deleting_a_row_merges_what_was_split_and_splits_what_was_merged(done, cli):
    lines = TABLE.read_text(encoding="utf-8").splitlines(keepends=True)
    TABLE.write_text("".join(lines[:2] + lines[4:]), encoding="utf-8")
    again = cli(*BATCH, "--participant-label", "2")
    assert (again.returncode, "The row" in again.stderr) == (0, False), again.stderr
    assert (column("coils")[1], column("protocol")[1]) == ("3.1", FORMER[0])
    assert list(read_floors(TABLE)) == [FORMER[0], FORMER[3], *column("protocol")[2:4]]


def test_the_group_level_reads_the_former_records(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE, tmp_path / "copy"))
    before = [column(name) for name in ("scan", "coils", "protocol", "own_coils")]
    assert cli("batch", "study", "pooled", "group").returncode == 0
    assert [column(name) for name in ("scan", "coils", "protocol", "own_coils")] == before
    page = Path("pooled/index.html").read_text(encoding="utf-8")
    assert (page.count("<img "), "1. Siemens Prisma / " in page) == (5, True)
