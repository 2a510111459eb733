"""The cache's files and folders, and the choice of a level."""

import os
import tempfile
import time

import pytest
from numba import config

from dmrinoise.compute.compiling import cache, levels
from dmrinoise.compute.compiling.cache import Cache, cache_for
from dmrinoise.compute.compiling.keys import Entry
from dmrinoise.compute.compiling.target import Target, own_target
from dmrinoise.errors import InputError

ENTRY = Entry("dmrinoise.tiny.answer-0", b"key")
V2 = "cx16 sahf popcnt sse3 sse4.1 sse4.2 ssse3"
V3 = V2 + " avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
on_x86_64 = pytest.mark.skipif(len(levels.LEVELS) == 1, reason="needs an x86-64 processor")


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b[:-1] + b"?", lambda b: b""])
def test_a_damaged_entry_is_passed_over(tmp_path, damage):
    first, second = tmp_path / "first", tmp_path / "second"
    for folder in (first, second):
        folder.mkdir()
        Cache((), folder).write(ENTRY, folder.name.encode())
    assert Cache((first,), second).read(ENTRY) == b"first"
    (entry,) = first.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert Cache((first,), second).read(ENTRY) == b"second"
    assert Cache((first,), None).read(ENTRY) is None


def test_an_entry_that_was_made_from_other_code_is_passed_over(tmp_path):
    Cache((), tmp_path).write(ENTRY, b"code")
    assert Cache((), tmp_path).read(ENTRY._replace(key=b"other")) is None


def test_a_link_in_place_of_the_temporary_folder_is_not_followed(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = tmp_path / f"dmrinoise-cache-{os.getuid()}"
    assert folder in cache._candidate_folders()
    folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    assert folder not in cache._candidate_folders()


def test_other_versions_go_once_they_are_unused_and_nothing_else_does(tmp_path, monkeypatch):
    stays = {
        "kernels-000000000000/x86-64/dmrinoise.a-0": False,
        "kernels-111111111111/core_0f/wiener._filter-9.py311.nbi": False,
        "kernels-222222222222/x86-64/notes.txt": True,
        "kernels-of-another/x86-64/dmrinoise.a-0": True,
        "kernels-333333333333/x86-64/dmrinoise.read-0": True,
        "kernels-444444444444/x86-64/dmrinoise.marked-0": True,
    }
    now, then = time.time(), time.time() - 31 * 24 * 3600
    for name in stays:
        (path := tmp_path / name).parent.mkdir(parents=True)
        path.touch()
        os.utime(path, (now if "read" in name else then, then))
        os.utime(path.parents[1], (then, now if "marked" in name else then))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cache_for.__wrapped__(Target("x86-64"))
    assert {name: (tmp_path / name).exists() for name in stays} == stays
    assert not (tmp_path / "kernels-000000000000").exists()


def test_processors_of_one_name_but_other_features_share_no_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    targets = [Target("haswell", features) for features in ("", "+sse2,-avx", "+sse2,+avx")]
    assert len({cache_for.__wrapped__(target).writable for target in targets}) == 3


@on_x86_64
@pytest.mark.parametrize(
    ("features", "highest"),
    [
        ("sse3 ssse3", "x86-64"),
        (V2 + " avx xsave", "x86-64-v2"),  # Sandy Bridge
        (V3, "x86-64-v3"),
        (V3 + " avx512f avx512cd", "x86-64-v3"),  # Xeon Phi
        (V3 + " avx512f avx512bw avx512cd avx512dq avx512vl", "x86-64-v4"),
        (V2 + " avx512f avx512bw avx512cd avx512dq avx512vl", "x86-64-v2"),
    ],
)
def test_a_level_needs_all_of_its_features_and_those_below(features, highest):
    assert levels.levels_that_run(dict.fromkeys(features.split(), True))[-1] == highest


@on_x86_64
def test_a_level_above_the_processor_is_refused(monkeypatch):
    monkeypatch.setattr(config, "ENABLE_AVX", False)
    monkeypatch.setattr(config, "CPU_NAME", None)
    assert own_target.__wrapped__() == Target("x86-64-v2")
    monkeypatch.setattr(config, "CPU_NAME", "x86-64-v3")
    with pytest.raises(InputError, match=r"cannot run\. Unset it, or set it to one of x86-64, "):
        own_target.__wrapped__()
