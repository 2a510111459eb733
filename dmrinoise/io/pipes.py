"""MRtrix3's pipes, which carry the name of a temporary .mif and not its voxels.

The command that writes the image prints its name; the one that reads it deletes it. The file's
folder and the start of its name follow MRtrix3's settings.
"""

from __future__ import annotations

import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from dmrinoise.errors import InputError

_LONGEST_PATH = 4096


def _setting(variable: str, key: str, default: str) -> str:
    """From the environment, else the user's configuration file, else the system's."""
    if found := os.environ.get(variable):
        return found
    system = os.environ.get("MRTRIX_CONFIGFILE", "/etc/mrtrix.conf")
    for file in (Path(system), Path("~/.mrtrix.conf")):
        with suppress(OSError, RuntimeError):  # the second, for a user without a home
            for line in os.fsdecode(file.expanduser().read_bytes()).splitlines():
                name, _, value = map(str.strip, line.partition("#")[0].partition(":"))
                default = value if name == key and value else default
    return default


def _prefix() -> str:
    return _setting("MRTRIX_TMPFILE_PREFIX", "TmpFilePrefix", "mrtrix-tmp-")


def is_temporary(image: Path) -> bool:
    """Whether the image is named as one that was made for a pipe."""
    return image.suffix == ".mif" and image.name.startswith(_prefix())


def new_name() -> Path:
    """Where to write an image for the next command."""
    folder = Path(_setting("MRTRIX_TMPFILE_DIR", "TmpFileDir", os.environ.get("TMPDIR") or "/tmp"))
    if not folder.is_dir():
        raise InputError(
            f"{folder}: there is no such folder for the piped image. Make it, or name another in "
            "MRTRIX_TMPFILE_DIR."
        )
    return folder.absolute() / f"{_prefix()}{secrets.token_hex(6)}.mif"


def receive(stream: BinaryIO) -> Path:
    """Wait for the command before, and return its image."""
    line = stream.readline(_LONGEST_PATH).rstrip(b"\r\n")
    if not line:
        raise InputError(
            "no image came through the pipe. See the error of the command before, and check that "
            "its output is -."
        )
    if min(line) < ord(" ") or line.startswith(b"mrtrix image") or len(line) == _LONGEST_PATH:
        raise InputError(
            "the pipe holds a file's content, but - reads its name, as MRtrix3 commands pass it "
            "on. Give the file itself, or pipe it from `mrconvert FILE -`."
        )
    return Path(os.fsdecode(line))


def release(image: Path) -> None:
    """Delete an image that came through a pipe, if it is a temporary one."""
    # MRtrix3's scripts set this while they still need the file.
    keep = os.environ.get("MRTRIX_PRESERVE_TMPFILE", "").lower() not in ("", "0", "no", "false")
    if is_temporary(image) and not keep:
        with suppress(OSError):
            image.unlink()
