"""The cache's files and folders, and the choice of a level."""

import os
import tempfile

import pytest
from numba.core import config

from dmrinoise.compute.compiling import cache, levels
from dmrinoise.compute.compiling.cache import Cache, cache_for
from dmrinoise.compute.compiling.target import Target, own_target
from dmrinoise.compute.compiling.variants import Variant
from dmrinoise.errors import InputError

VARIANT = Variant("dmrinoise.tiny.answer", '["float64"]')
V2 = "cx16 sahf popcnt sse3 sse4.1 sse4.2 ssse3"
V3 = V2 + " avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
on_x86_64 = pytest.mark.skipif(len(levels.LEVELS) == 1, reason="needs an x86-64 processor")


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b[:-1] + b"?", lambda b: b""])
def test_a_damaged_entry_is_passed_over(tmp_path, damage):
    first, second = tmp_path / "first", tmp_path / "second"
    for folder in (first, second):
        folder.mkdir()
        Cache((), folder).write(VARIANT, folder.name.encode())
    assert Cache((first,), second).read(VARIANT) == b"first"
    (entry,) = first.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert Cache((first,), second).read(VARIANT) == b"second"
    assert Cache((first,), None).read(VARIANT) is None


@pytest.mark.parametrize(("mode", "is_used"), [(0o700, True), (0o770, False), (0o707, False)])
def test_a_temporary_folder_that_others_can_write_is_never_read(
    tmp_path, monkeypatch, mode, is_used
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = tmp_path / f"dmrinoise-cache-{os.getuid()}"
    folder.mkdir()
    folder.chmod(mode)
    assert (folder in cache._candidate_folders()) == is_used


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
