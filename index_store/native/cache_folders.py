"""The folders of the kernel cache: which are read, which is written, and which are left out."""

import atexit
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from index_store.native.notices import warn_once
from index_store.native.trust import other_writer

VARIABLE = "NUMBA_CACHE_DIR"

_FOLDER_MODE = 0o755
_ROOM_BYTES = 1 << 20  # A few times the largest kernel.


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


def make_folder(folder: Path) -> None:
    """Create a folder of the cache, if need be, so that no other user can write to it."""
    folder.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)


def is_trusted(path: Path, status: os.stat_result) -> bool:
    """Whether no other user can write to a file or folder. If one can, it warns."""
    writer = other_writer(status)
    if writer is not None:
        warn_once(
            "untrusted cache",
            f"cached kernels in {path} are not loaded, since {writer} can write there; delete it, "
            f"or set {VARIABLE} to a folder that only you or root can write to",
        )
    return writer is None


def warn_of_failed_write(folder: Path, error: OSError) -> None:
    """Say that kernels cannot be stored."""
    warn_once(
        "full cache",
        f"kernels cannot be cached in {folder} ({error.strerror or error}), so later processes "
        f"will compile them again; make room there, or set {VARIABLE} to another folder",
    )


def find() -> Folders:
    """The folders that the environment points to now."""
    chosen = os.environ.get(VARIABLE)
    candidates = [Path(__file__).parent / "__pycache__" / "kernels"]
    with suppress(RuntimeError, OSError):  # There is no home folder, or no current one.
        if chosen:
            candidates = [Path(chosen).absolute() / "gemini-search"]
        candidates.append(_user_folder() / "gemini-search" / "kernels")
    read = []
    for folder in candidates:
        with suppress(OSError):  # It cannot be made, so there is nothing in it to read either.
            make_folder(folder)
            if is_trusted(folder, folder.stat()):
                read.append(folder)
                if os.access(folder, os.W_OK | os.X_OK):
                    return Folders(tuple(read), folder)
    return Folders(tuple(read), None)


def use(chosen: Folders) -> Folders:
    """Make these the folders of this process."""
    global _found
    _found = chosen
    return chosen


def folders() -> Folders:
    """The folders of this process."""
    return _found or use(find())


def check_room(folder: Path) -> None:
    """Raise `OSError` unless a kernel fits. Only a real write meets every kind of quota."""
    import tempfile

    make_folder(folder)
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(os.urandom(_ROOM_BYTES))
        file.flush()


def with_one_writable() -> Folders:
    """`folders`, after adding a temporary one, which goes at exit, if none has room.

    It raises `OSError` if there is no room for that either.
    """
    import shutil
    import tempfile

    read, written = folders()
    if written is not None:
        try:
            check_room(written)
            return folders()
        except OSError as error:
            warn_of_failed_write(written, error)
    check_room(Path(tempfile.gettempdir()))
    temporary = Path(tempfile.mkdtemp(prefix="gemini-search-"))
    owner = os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(temporary, ignore_errors=True)

    return use(Folders((*read, temporary), temporary))
