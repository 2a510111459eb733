"""The files of --replicates and --noise-left."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dmrinoise
from tests.scans import contents, last_step, load, make_scan, needs, save, sidecar

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SCAN = make_scan()
ENDINGS = ".bval", ".bvec", ".json", ".nii.gz"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCAN.write(Path("dwi.nii.gz"), EchoTime=0.08)


@pytest.fixture
def run(cli):
    def lowrank(*options, output="out.nii.gz", status=0):
        done = cli("lowrank", "dwi.nii.gz", output, *options)
        assert done.returncode == status, done.stderr
        return " ".join(done.stderr.split())

    return lowrank


def listed(folder="out.replicates"):
    return sorted(path.name for path in Path(folder).iterdir())


def test_each_replicate_is_a_whole_series_and_the_same_as_in_python(run):
    said = run("--replicates", 2, "--noise-left", "left.nii")
    assert "Replicate 2 of 2" in said and "noise left, 4 of 4" in said
    assert listed() == [f"0{n}{ending}" for n in (1, 2) for ending in ENDINGS]
    result, replicates, left = dmrinoise.lowrank(
        SCAN.data, SCAN.bvals, SCAN.bvecs, replicates=2, noise_left=True
    )
    expected = {"out.nii.gz": result, "out.replicates/02.nii.gz": replicates[1], "left.nii": left}
    for name, values in expected.items():
        np.testing.assert_array_equal(load(name), values)
    for ending in (".bval", ".bvec"):
        assert Path(f"out.replicates/02{ending}").read_text() == Path(f"out{ending}").read_text()
    about = last_step("out.replicates/02.nii.gz")["Replicate"]
    assert (about["Number"], about["Count"]) == (2, 2)
    assert sidecar("out.replicates/02.nii.gz")["EchoTime"] == 0.08
    assert last_step("out.nii.gz")["Replicates"]["Count"] == 2
    assert "NoiseLeft" in last_step("left.nii")


def test_the_noise_left_alone_makes_no_folder(run):
    run("--noise-left", "left.nii")
    assert load("left.nii").shape == SCAN.data.shape[:3]
    assert not Path("out.replicates").exists()


@pytest.mark.parametrize("ending", [".nii", ".mif"])
def test_a_replicates_floor_is_not_removed_again(run, cli, ending):
    run("--replicates", 1, output=f"out{ending}")
    assert cli("transform", f"out.replicates/01{ending}", "again.nii").returncode == 0
    noise = last_step("again.nii")["Noise"]
    assert (noise["Coils"], noise["CoilsSource"]) == (0, "sidecar")


def test_a_rerun_replaces_the_whole_folder_but_only_by_force(run):
    run("--replicates", 3, output="out.mif")
    before = contents(Path())
    assert "--force" in run("--replicates", 2, status=1)
    assert contents(Path()) == before
    run("--replicates", 1, "--force")
    assert listed() == [f"01{ending}" for ending in ENDINGS]
    assert not list(Path().glob(".dmrinoise*"))


@pytest.mark.parametrize("name", ["01_fa.nii.gz", "07.nii.gz", "notes/a.txt", "02.json"])
def test_a_folder_with_a_users_file_is_left_alone(run, name):
    run("--replicates", 1)
    (theirs := Path("out.replicates", name)).parent.mkdir(exist_ok=True)
    shutil.copy("dwi.nii.gz", theirs)
    before = contents(Path())
    said = run("--replicates", 1, "--force", status=1)
    assert Path(name).parts[0] in said and "Measuring" not in said
    assert contents(Path()) == before


def test_nothing_else_may_lie_in_the_folder(run, cli):
    run("--replicates", 1)
    before = contents(Path())
    inside = "out.replicates/left.nii"
    assert "lies in" in run("--replicates", 1, "-f", "--noise-left", inside, status=1)
    done = cli("lowrank", "out.replicates/01.nii.gz", "out.nii.gz", "--replicates", 1, "-f")
    assert (done.returncode, "lies in" in done.stderr) == (1, True)
    assert contents(Path()) == before


def test_replicates_of_an_earlier_result_are_pointed_out(run):
    run("--replicates", 1)
    assert "left from an earlier run" in run("--force", "--detail", 0)
    assert len(listed()) == len(ENDINGS)


@pytest.mark.parametrize("count", [0, -1, 201, "many"])
def test_an_unusable_count_is_wrong_usage(run, count):
    assert "at most 200" in run("--replicates", count, status=2)


def test_a_pipe_has_no_folder(run):
    assert "Give a file" in run("--replicates", 2, output="-", status=2)


@pytest.mark.parametrize("output", ["out.nii", "out.nii.gz"])
def test_a_lack_of_room_is_found_before_the_work(run, monkeypatch, output):
    usage = shutil.disk_usage(".")._replace(free=10 * 4 * SCAN.data.size)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    before = contents(Path())
    said = run("--replicates", 10, output=output, status=1)
    assert "out.replicates: needs" in said and "Measuring" not in said
    assert contents(Path()) == before


def test_the_sidecars_standard_errors_are_those_of_repeated_scans(run):
    dti = pytest.importorskip("dipy.reconst.dti")
    from dipy.core.gradients import gradient_table

    model = dti.TensorModel(gradient_table(SCAN.bvals, bvecs=SCAN.bvecs.T))
    raw = [make_scan(seed=seed).data for seed in range(8)]
    results = [dmrinoise.lowrank(each, SCAN.bvals, SCAN.bvecs) for each in raw]
    run("--replicates", 4)
    told = last_step("out.nii.gz")["Replicates"]["WhiteMatterStandardErrors"]
    for state, scans, tolerance in (("Raw", raw, 0.1), ("Denoised", results, 0.3)):
        fit = model.fit(np.array(scans))
        true = {"FA": fit.fa, "MD": fit.md}
        true = {name: np.sqrt(np.var(each, 0, ddof=1).mean()) for name, each in true.items()}
        assert told[state] == pytest.approx(true, rel=tolerance)


@pytest.mark.parametrize(("b_values", "maps"), [([1000], "FA MD"), ([1000, 2000], "FA MD MK")])
def test_the_report_shows_the_standard_errors_that_the_table_allows(run, b_values, maps):
    pytest.importorskip("matplotlib")
    from dmrinoise.evaluation.acquisition import shelled_scheme
    from tests.heads import clean, noisy

    scheme = shelled_scheme(b_values, 16, 2)
    data = noisy(clean(scheme), 30).astype(np.float32)
    SCAN.but(data=data, bvals=scheme.bvals, bvecs=scheme.bvecs.T).write(Path("dwi.nii.gz"))
    run("--replicates", 2, "--report", "out.html")
    page = Path("out.html").read_text()
    assert re.findall(r"<h3>Standard error of (\w+)", page) == maps.split()
    assert "from 2 replicates" in page


def test_a_series_without_a_table_gets_replicates_and_no_figures(run):
    for ending in (".bval", ".bvec"):
        Path(f"dwi{ending}").unlink()
    run("--replicates", 2)
    assert listed() == ["01.json", "01.nii.gz", "02.json", "02.nii.gz"]
    assert last_step("out.nii.gz")["Replicates"]["WhiteMatterStandardErrors"] is None


def interval_of(printed):
    return np.array(
        re.fullmatch(r"FA (\S+), 95% interval (\S+) to (\S+)\n", printed).groups(), float
    )


@needs("dwi2tensor")
def test_the_manuals_two_recipes_agree_on_an_interval_that_holds_the_truth(capsys):
    pytest.importorskip("dipy")
    roi = np.zeros(SCAN.data.shape[:3], np.uint8)
    roi[6:9, 6:9, 2:4] = 1
    save("roi.nii.gz", roi)
    page = (Path(__file__).parents[2] / "docs/error-bars.md").read_text(encoding="utf-8")
    script = "".join(re.findall(r"(?s)```sh\n(.*?)```", page))
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    exec(re.search(r"(?s)```python\n(.*?)```", page)[1], {})
    mrtrix, dipy = interval_of(done.stdout), interval_of(capsys.readouterr().out)
    assert mrtrix == pytest.approx(dipy, abs=0.001)
    assert mrtrix[1] < 13 / np.linalg.norm([17, 4, 4]) < mrtrix[2] < mrtrix[1] + 0.03
