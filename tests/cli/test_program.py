"""The program as a whole: its help, its start-up and its examples."""

import os
import shlex
import subprocess
import sys
from dataclasses import is_dataclass

import click
import pytest

from dmrinoise import __version__
from dmrinoise.cli.group import program

NAMES = program.list_commands(click.Context(program))


def test_help_loads_every_command_but_no_numerical_package():
    line = [sys.executable, "-X", "importtime", "-m", "dmrinoise", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.split("|")[-1].strip().split(".")[0] for row in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "numba", "nibabel", "rich", "matplotlib"}
    assert "dmrinoise.workflows.requests" not in done.stderr  # its classes take 10 ms to make
    assert len(NAMES) == 13
    assert [name for name in NAMES if f"dmrinoise {name} " not in done.stdout] == []


@pytest.mark.parametrize("name", NAMES)
def test_each_example_parses_and_each_option_is_explained(cli, monkeypatch, name):
    monkeypatch.setenv("LSB_JOBINDEX", "1")
    monkeypatch.setenv("LSB_JOBINDEX_END", "1")
    command = program.get_command(click.Context(program), name)
    shown = cli(name, "--help").stdout
    for _, line in command.examples:
        words = shlex.split(line)
        assert words[:2] == ["dmrinoise", name]
        with command.make_context(name, words[2:]) as context:
            assert is_dataclass(command.build_request(context))
        assert line in shown
    assert [p.name for p in command.params if isinstance(p, click.Option) and not p.help] == []


def test_the_help_lists_the_usual_options_first_and_the_papers_parameters_last(cli):
    shown = cli("xqnlm", "--help").stdout
    landmarks = ["Main options:", "--mask", "Gradient table:", "--bval", "Noise:", "--coils"]
    landmarks += ["Running:", "--threads", "Parameters of the method:", "--beta", "Examples:"]
    assert sorted(landmarks, key=shown.index) == landmarks


def test_version_and_a_misspelt_command(cli):
    assert cli("--version").stdout == f"dmrinoise {__version__}\n"
    done = cli("xqnml", "a.nii", "b.nii")
    assert (done.returncode, "Did you mean xqnlm?" in done.stderr) == (2, True)


def test_help_in_a_locale_without_greek_letters():
    latin = os.environ | {"PYTHONIOENCODING": "latin-1"}
    assert b"Map the noise level" in subprocess.check_output(["dmrinoise", "--help"], env=latin)


def test_a_plain_run_loads_nothing_that_only_judging_needs(tmp_path):
    from tests.scans import make_scan

    files = [str(make_scan().write(tmp_path / "dwi.nii")), str(tmp_path / "out.nii")]
    code = (
        "import sys; from dmrinoise.cli.group import program; "
        "program(['xqnlm', *sys.argv[1:]], standalone_mode=False); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code, *files], text=True).split()
    assert "dmrinoise.pipeline" in loaded and "scipy.ndimage" not in loaded
