"""What a user may give as the place of an index, and the folder that it means."""

import os
import re
from pathlib import Path

PathLike = str | os.PathLike[str]

# One slash is enough, since `Path` makes one of two. A scheme of one letter is a Windows drive.
# Some libraries chain schemes, as in "jdbc:postgresql://" and "simplecache::s3://".
_URL = re.compile(r"([a-z][a-z0-9+._-]+)(?:::?[a-z][a-z0-9+._-]*)*:[/\\]|(file):", re.IGNORECASE)


def url_scheme(path: PathLike) -> str | None:
    """The scheme, such as "s3" or "postgresql+psycopg", if the path is really a URL."""
    found = _URL.match(os.fsdecode(path).lstrip())
    return None if found is None else (found[1] or found[2]).lower()


def local_path(path: PathLike) -> Path:
    """The absolute path that a user means. What only looks like a path is a `ValueError`.

    The message shows no more of a URL than its scheme, since the rest may hold a password.
    """
    if not os.fspath(path):
        raise ValueError("the path of an index must not be empty")
    if os.fspath(path) == ":memory:":
        raise ValueError("':memory:' is not a folder; for an index in memory, give no path")
    if scheme := url_scheme(path):
        raise ValueError(
            f"expected a path on this computer, not a URL that starts with '{scheme}:'; "
            "if a folder really has such a name, give its absolute path"
        )
    return Path(path).expanduser().absolute()
