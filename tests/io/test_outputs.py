import subprocess
import sys

import pytest

from dmrinoise.errors import InputError
from dmrinoise.io.outputs import Outputs
from tests.scans import contents, needs


def stage(outputs, paths, text):
    outputs.plan(*paths)
    for path in paths:
        outputs.write_text(path, text)


@pytest.fixture
def paths(tmp_path):
    return [tmp_path / name for name in ("out.nii", "out.bval", "out.json")]


def test_nothing_appears_before_the_commit(tmp_path, paths):
    stage(outputs := Outputs(), paths, "new")
    assert not list(tmp_path.glob("out*"))
    outputs.commit()
    assert sorted(tmp_path.iterdir()) == sorted(paths)


def test_discarding_removes_files_and_new_folders(tmp_path):
    (outputs := Outputs()).make_folder(tmp_path / "a/b")
    stage(outputs, [tmp_path / "a/b/out.nii"], "new")
    outputs.discard()
    assert not list(tmp_path.iterdir())


def test_a_failed_commit_puts_the_earlier_result_back(tmp_path, paths):
    stage(outputs := Outputs(), paths, "old")
    outputs.commit()
    before = contents(tmp_path)
    stage(outputs := Outputs(force=True), paths[:1], "new")
    first = set(tmp_path.iterdir())
    stage(outputs, paths[1:], "new")
    (set(tmp_path.iterdir()) - first).pop().unlink()
    with pytest.raises(InputError, match="cannot be written"):
        outputs.commit()
    outputs.discard()
    assert contents(tmp_path) == before


KILLED_IN_COMMIT = """
import os, sys
from pathlib import Path
from dmrinoise.io.outputs import Outputs
renames = iter(range(99))
sys.addaudithook(
    lambda event, _: event == "os.rename" and next(renames) == int(sys.argv[1]) and os._exit(9)
)
outputs = Outputs(force=True)
for name in sys.argv[2:]:
    outputs.write_text(Path(name), "new")
outputs.commit()
"""


@pytest.mark.parametrize("renames", range(1, 6))
def test_a_kill_between_renames_leaves_no_sidecar_and_a_rerun_clears_up(tmp_path, paths, renames):
    for path in paths:
        path.write_text("old")
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_COMMIT, str(renames), *paths])
    assert killed.returncode == 9
    assert not paths[-1].exists()
    stage(outputs := Outputs(), paths, "again")
    outputs.commit()
    assert list(contents(tmp_path).values()) == [b"again"] * 3


WAITING_TO_COMMIT = """
import sys
from pathlib import Path
from dmrinoise.io.outputs import Outputs
outputs = Outputs(force=True)
outputs.write_text(Path(sys.argv[1]), "new")
print("staged", flush=True)
input()
outputs.commit()
"""


@needs("unshare")
def test_tasks_in_containers_that_number_their_processes_alike_keep_their_files(tmp_path):
    contained = ["unshare", "--map-root-user", "--pid", "--fork"]
    if subprocess.run([*contained, "true"], capture_output=True).returncode:
        pytest.skip("no process namespace can be made here")
    line, tasks = [sys.executable, "-c", WAITING_TO_COMMIT, tmp_path / "study.tsv"], []
    for prefix in ([], contained, contained):
        tasks.append(subprocess.Popen(prefix + line, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        tasks[-1].stdout.readline()
    for task in tasks:
        task.communicate(b"\n")
    assert [task.returncode for task in tasks] == [0, 0, 0]
    assert list(contents(tmp_path).values()) == [b"new"]


def test_a_link_is_replaced_and_its_target_kept(tmp_path, paths):
    (tmp_path / "elsewhere").write_text("kept")
    paths[0].symlink_to("elsewhere")
    stage(outputs := Outputs(force=True), paths, "new")
    outputs.commit()
    assert ((tmp_path / "elsewhere").read_text(), paths[0].read_text()) == ("kept", "new")


def test_the_longest_legal_name(tmp_path):
    stage(outputs := Outputs(), [tmp_path / ("x" * 255)], "new")
    outputs.commit()
    assert (tmp_path / ("x" * 255)).read_text() == "new"
    with pytest.raises(InputError, match="shorter name"):
        outputs.plan(tmp_path / ("x" * 256))


def test_a_lack_of_space_is_foreseen(paths):
    with pytest.raises(InputError, match=r"needs .* MB of space"):
        Outputs.check_space(paths[0], 2**62)


def numbered(folder):
    return set(folder.glob("0*"))


def stage_folder(folder, names, text):
    (outputs := Outputs(force=True)).plan_folder(folder, numbered)
    for name in names:
        outputs.write_text(folder / name, text)
    return outputs


def test_a_folder_appears_whole_and_a_discarded_one_changes_nothing(tmp_path):
    outputs = stage_folder(folder := tmp_path / "many", ["01", "02"], "old")
    assert not folder.exists()
    outputs.commit()
    stage_folder(folder, ["01"], "new").discard()
    assert list(tmp_path.iterdir()) == [folder]
    assert list(contents(folder).values()) == [b"old"] * 2


def test_a_file_that_comes_into_a_folder_during_the_run_is_kept(tmp_path):
    stage_folder(folder := tmp_path / "many", ["01", "02"], "old").commit()
    outputs = stage_folder(folder, ["01"], "new")
    (folder / "notes").write_text("mine")
    outputs.commit()
    assert list(tmp_path.iterdir()) == [folder]
    assert {str(name): text for name, text in contents(folder).items()} == {
        "01": b"new",
        "notes": b"mine",
    }


def test_a_link_is_not_replaced_by_a_folder(tmp_path):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "many").symlink_to("scratch")
    with pytest.raises(InputError, match="is a file or a link"):
        stage_folder(tmp_path / "many", [], "")


@pytest.mark.parametrize("renames", [0, 1])
def test_a_killed_run_mixes_no_folders_and_a_rerun_clears_up(tmp_path, renames):
    stage_folder(folder := tmp_path / "many", ["01", "02"], "old").commit()
    planning = "outputs.plan_folder(Path(sys.argv[2]).parent, lambda f: set(f.iterdir()))\nfor name"
    script = KILLED_IN_COMMIT.replace("for name", planning)
    assert (
        subprocess.run([sys.executable, "-c", script, str(renames), folder / "01"]).returncode == 9
    )
    assert list(contents(folder).values()) == ([] if renames else [b"old"] * 2)
    stage_folder(folder, ["01"], "again").commit()
    assert list(tmp_path.iterdir()) == [folder]
