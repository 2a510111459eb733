"""Whose files may be run. Loading a kernel runs its file as the user, whoever wrote it."""

from __future__ import annotations

import os
import stat
from contextlib import suppress
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[__name__.count(".") - 1]
BYTECODE = PACKAGE / "__pycache__"
_ROOT = 0


def doubt_about_folder(folder: Path) -> str | None:
    """Why another user could have put files in a folder, or in its place. It need not exist yet.

    The path must hold no links.
    """
    for each in (*reversed(folder.parents), folder):
        if BYTECODE.is_relative_to(each):  # whoever can write here can replace dmrinoise itself
            continue
        try:
            status = each.lstat()
        except OSError:
            return None
        # In a sticky folder, such as /tmp, others can add names but cannot replace ours.
        is_sticky = each != folder and bool(status.st_mode & stat.S_ISVTX)
        if doubt := doubt_about(each, status, may_be_shared=is_sticky):
            return doubt
    return None


def doubt_about(path: Path, status: os.stat_result, *, may_be_shared: bool = False) -> str | None:
    """Why someone but the user, root and the package's owner could have written this."""
    if not hasattr(os, "geteuid"):  # Windows shows neither owners nor permissions in this way
        return None
    if status.st_uid not in (os.geteuid(), _ROOT, PACKAGE.stat().st_uid):
        return f"{path} belongs to another user"
    by_group = status.st_mode & stat.S_IWGRP and not _is_owner_alone_in_group(path, status)
    if (by_group or status.st_mode & stat.S_IWOTH) and not may_be_shared:
        return f"other users can write to {path}"
    return None


def _is_owner_alone_in_group(path: Path, status: os.stat_result) -> bool:
    """Many systems give each user a group of the same name, and let it write all their files."""
    import grp
    import pwd

    with suppress(OSError, AttributeError):
        if "system.posix_acl_access" in os.listxattr(path):  # the group's bits then cover others
            return False
    try:
        owner, group = pwd.getpwuid(status.st_uid), grp.getgrgid(status.st_gid)
    except KeyError:
        return False
    # Root's group is also that of system accounts, and of any user in many containers.
    is_own = group.gr_gid == owner.pw_gid != _ROOT
    return is_own and {group.gr_name, *group.gr_mem} == {owner.pw_name}
