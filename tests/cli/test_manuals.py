"""The man pages and completions: up to date, and working in the real programs."""

import os
import pty
import re
import select
import subprocess
from pathlib import Path

import pytest

from dmrinoise.cli.manuals import generate
from tests.scans import needs

ROOT = Path(__file__).parents[2]


def test_the_files_match_the_commands():
    stored = {
        str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
        for folder in ("man", "completions", "packaging/boutiques")
        for path in (ROOT / folder).iterdir()
    }
    assert stored == generate(), "run `make manuals`"


@needs("mandoc")
def test_the_man_pages_are_clean_and_complete():
    done = subprocess.run(["mandoc", "-Tlint", *ROOT.glob("man/*")], capture_output=True, text=True)
    assert done.stdout + done.stderr == ""
    page = subprocess.check_output(["mandoc", "-Tutf8", ROOT / "man/dmrinoise-xqnlm.1"]).decode()
    page = re.sub(".\b", "", page)
    for text in ("--variant guided|chen2019|chen2016", "σ", "EXAMPLES", "143", "Chen G"):
        assert text in page


# What is typed before Tab, and the last word that the command then gets.
CASES = {
    "est": "estimate-noise",
    "xqnlm --vari": "--variant",
    "xqnlm --variant g": "guided",
    "gtv --variant=w": "--variant=wu2021",
    "batch a b --method te": "tensor-nlm",
    "batch a b --shard a": "auto",
    "xqnlm dw": "dwi.nii.gz",
    "xqnlm dwi.nii.gz out.nii --bval dw": "dwi.bval",
    "xqnlm -m scans/m": "scans/my mask.nii",
    "xqnlm sca": "scans",
    "batch sc": "scans",
    "evaluate dwi.nii.gz dw": "dwi.nii.gz",
}
SHELLS = {
    "bash": (["bash", "--norc", "-i"], "source {}/dmrinoise"),
    "zsh": (["zsh", "-f", "-i"], "fpath=({} $fpath); autoload compinit; compinit -u -D"),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "scans").mkdir()
    for name in ("dwi.nii.gz", "dwi.bval", "dwi.json", "scans/my mask.nii", "scans/m.txt"):
        (tmp_path / name).touch()
    (tmp_path / "script.txt").touch()
    return tmp_path


def answer(terminal, keys):
    os.write(terminal, keys.encode() + b"\n")
    shown = ""
    while not (found := re.search(r"GOT<([^%]*?)>", shown)):
        assert select.select([terminal], [], [], 60)[0], shown
        shown += os.read(terminal, 4096).decode()
    return found[1].rstrip("/")


@pytest.mark.parametrize("shell", [pytest.param(name, marks=needs(name)) for name in SHELLS])
def test_tab_in_an_interactive_shell(folder, shell):
    line, setup = SHELLS[shell]
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "TERM": "dumb"}
    process = subprocess.Popen(line, cwd=folder, env=environment, start_new_session=True, **streams)
    try:
        echo = "dmrinoise() { printf 'GO''T<%s>\\n' \"${@: -1}\"; }"
        answer(ours, f"{setup.format(ROOT / 'completions')}; {echo}; dmrinoise ready")
        assert {typed: answer(ours, f"dmrinoise {typed}\t") for typed in CASES} == CASES
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)


@needs("fish")
def test_tab_in_fish(folder):
    offered = {}
    for typed in CASES:
        script = f"source {ROOT}/completions/dmrinoise.fish; complete -C 'dmrinoise {typed}'"
        lines = subprocess.check_output(
            ["fish", "--no-config", "-c", script], cwd=folder, text=True
        )
        offered[typed] = [line.split("\t")[0].rstrip("/") for line in lines.splitlines()]
    assert offered == {typed: [word] for typed, word in CASES.items()}
