"""Where the kernel cache is."""

import atexit
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

VARIABLE = "NUMBA_CACHE_DIR"


class Folders(NamedTuple):
    """The folders to read, which end with the first that can be written, and that one, if any."""

    read: tuple[Path, ...]
    written: Path | None


_found: Folders | None = None


def _user_folder() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


def find() -> Folders:
    """The folders that the environment points to now."""
    chosen = os.environ.get(VARIABLE)
    candidates = [Path(__file__).parent / "__pycache__" / "kernels"]
    with suppress(RuntimeError, OSError):  # There is no home folder, or no current one.
        if chosen:
            candidates = [Path(chosen).absolute() / "gemini-search"]
        candidates.append(_user_folder() / "gemini-search" / "kernels")
    for count, folder in enumerate(candidates, 1):
        if _is_writable(folder):
            return Folders(tuple(candidates[:count]), folder)
    return Folders(tuple(candidates), None)


def use(chosen: Folders) -> Folders:
    """Make these the folders of this process."""
    global _found
    _found = chosen
    return chosen


def folders() -> Folders:
    """The folders of this process."""
    return _found or use(find())


def with_one_writable() -> Folders:
    """`folders`, after adding a temporary one, which goes at exit, if none can be written."""
    import shutil
    import tempfile

    read, written = folders()
    if written is not None and _is_writable(written):
        return folders()
    written, owner = Path(tempfile.mkdtemp(prefix="gemini-search-")), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(written, ignore_errors=True)

    return use(Folders((*read, written), written))
