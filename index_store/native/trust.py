"""Whether a cached file can be run: nobody else may be able to write to it, or to its folder."""

import os
import stat
import sys
from functools import cache
from pathlib import Path

_ROOT = 0


@cache
def _installer() -> int:
    """The owner of this package's source, who can already change what it runs."""
    try:
        return Path(__file__).stat().st_uid
    except OSError:  # It is in a zip file or a frozen program.
        return _ROOT


def _is_private_group(status: os.stat_result) -> bool:
    """Whether the group stands for the owner alone, as on systems whose usual umask is 002."""
    if sys.platform == "win32" or status.st_uid == _ROOT:  # Containers put all in root's group.
        return False
    import grp
    import pwd

    try:
        name = pwd.getpwuid(status.st_uid).pw_name
        group = grp.getgrgid(status.st_gid)
    except KeyError:
        return False
    return group.gr_name == name and set(group.gr_mem) <= {name}


def other_writer(status: os.stat_result) -> str | None:
    """Who can write to a file or folder, if anyone besides this user, root and the installer.

    Windows has no such modes, so nothing is checked there.
    """
    if sys.platform == "win32":
        return None
    if status.st_uid not in (os.geteuid(), _ROOT, _installer()):
        return f"user {status.st_uid}"
    if status.st_mode & stat.S_IWOTH:
        return "every user"
    if status.st_mode & stat.S_IWGRP and not _is_private_group(status):
        return f"group {status.st_gid}"
    return None
