"""A kernel is loaded only if no other user could have written it."""

import grp
import os
import pwd

import pytest

from dmrinoise.compute.compiling import notices, trust
from dmrinoise.compute.compiling.cache import Cache, cache_for
from dmrinoise.compute.compiling.keys import Entry
from dmrinoise.compute.compiling.target import Target

ENTRY = Entry("dmrinoise.tiny.answer-0", b"key")
STRANGER = 54321
PLACES = ["above", "above/cache", "above/cache/level", f"above/cache/level/{ENTRY.name}"]
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Gives what a filled cache yields, and what the user is told in two tries."""
    monkeypatch.setattr(notices, "_first_words", {})
    (folder := tmp_path / PLACES[2]).mkdir(parents=True)
    Cache((), folder).write(ENTRY, b"code")

    def read():
        said, cache = [], Cache((folder,), None)
        with notices.on_notice(said.append):
            content = cache.read(ENTRY)
            assert cache.read(ENTRY) == content
        return content, said

    return read


@pytest.mark.parametrize("mode", [0o757, pytest.param(0o775, marks=as_root)])
@pytest.mark.parametrize("place", PLACES)
def test_what_others_can_write_is_not_loaded(read, tmp_path, place, mode):
    (path := tmp_path / place).chmod(mode)
    if mode == 0o775:
        os.chown(path, -1, STRANGER)
    content, (said,) = read()
    assert content is None and f"other users can write to {path}." in said


@as_root
@pytest.mark.parametrize("place", PLACES)
def test_what_another_user_owns_is_not_loaded(read, tmp_path, place):
    os.chown(tmp_path / place, STRANGER, -1)
    content, (said,) = read()
    assert content is None and f"{tmp_path / place} belongs to another user" in said


@as_root
@pytest.mark.parametrize("owner", ["root", "the user", "the package's"])
def test_a_read_only_cache_of_a_trusted_owner_is_loaded(read, tmp_path, monkeypatch, owner):
    (package := tmp_path / "package").mkdir()
    os.chown(package, STRANGER + 1, -1)
    monkeypatch.setattr(trust, "PACKAGE", package)
    monkeypatch.setattr(os, "geteuid", lambda: STRANGER)
    for place in PLACES:
        os.chown(tmp_path / place, {"root": 0, "the user": STRANGER}.get(owner, STRANGER + 1), -1)
        (tmp_path / place).chmod(0o555)
    assert read() == (b"code", [])


@as_root
def test_a_group_of_the_owner_alone_may_write(read, tmp_path, monkeypatch):
    alone = {(g.gr_name, g.gr_gid) for g in grp.getgrall() if g.gr_gid and not g.gr_mem}
    users = [user for user in pwd.getpwall() if (user.pw_name, user.pw_gid) in alone]
    if not users:
        pytest.skip("needs a user with a group of their own")
    monkeypatch.setattr(os, "geteuid", lambda: users[0].pw_uid)
    (path := tmp_path / "above").chmod(0o775)
    os.chown(path, users[0].pw_uid, users[0].pw_gid)
    assert read() == (b"code", [])
    os.chown(path, 0, 0)
    assert read()[0] is None


@pytest.mark.parametrize(("place", "content"), [(PLACES[1], b"code"), (PLACES[2], None)])
def test_a_sticky_folder_may_hold_a_cache_but_not_the_kernels(read, tmp_path, place, content):
    (tmp_path / place).chmod(0o1777)
    assert read()[0] == content


@pytest.mark.filterwarnings("error")
def test_a_cache_made_under_any_umask_is_trusted(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "new/cache"))
    usual = os.umask(0)
    try:
        (cache := cache_for.__wrapped__(Target("x86-64"))).write(ENTRY, b"code")
    finally:
        os.umask(usual)
    assert cache.writable.is_relative_to(tmp_path) and cache.read(ENTRY) == b"code"


def test_a_link_is_judged_by_where_it_leads(tmp_path, monkeypatch):
    (real := tmp_path / "above/cache").mkdir(parents=True)
    (tmp_path / "link").symlink_to(real)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "link"))
    assert cache_for.__wrapped__(Target("x86-64")).writable.is_relative_to(real)
    real.parent.chmod(0o777)
    assert not cache_for.__wrapped__(Target("x86-64")).writable.is_relative_to(real)
