"""What the store needs of the operating system, where Linux, macOS and Windows differ."""

import ctypes
import errno
import mmap
import os
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

IS_WINDOWS = sys.platform == "win32"
# For every `os.open`: bytes as they are, no following of links, and no waiting for a pipe.
PLAIN = sum(getattr(os, name, 0) for name in ("O_BINARY", "O_NOFOLLOW", "O_NONBLOCK"))

_UNSUPPORTED = errno.ENOTSUP, errno.ENOTTY, errno.EINVAL

_LOCKED_BYTE = 1 << 30  # Windows refuses to read a locked byte, so it lies beyond the file's end.
_HELD_BY_ANOTHER = errno.EAGAIN, errno.EACCES, errno.EDEADLK, 0  # Wine sets no errno.
_RETRY_SECONDS = 0.001
_READ_AND_WRITE = 0o666  # For the owner, the group and all others.
_MAP_FIXED = 0x10  # The same on Linux, macOS and the BSDs; Python has no name for it.


def sync(descriptor: int) -> None:
    """Make what was written to a file durable."""
    # On macOS `fsync` stops at the drive's cache. Some file systems there have nothing better.
    if sys.platform != "win32" and (full_sync := getattr(fcntl, "F_FULLFSYNC", None)):
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.fsync(descriptor)


def sync_folder(path: Path) -> None:
    """Make a folder's names durable. On Windows, synchronising a file covers its name."""
    if not IS_WINDOWS:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            sync(descriptor)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # Some file systems cannot synchronise a folder.
                raise
        finally:
            os.close(descriptor)


def copy_access(descriptor: int, model: Path) -> None:
    """Give a new file the owner, group and mode of another, as far as the system allows."""
    if sys.platform == "win32":  # A file inherits its folder's access list.
        return
    with suppress(OSError):
        wanted = model.stat()
        with suppress(OSError):
            os.fchown(descriptor, wanted.st_uid if os.geteuid() == 0 else -1, wanted.st_gid)
        os.fchmod(descriptor, wanted.st_mode & _READ_AND_WRITE)


@cache
def _libc() -> ctypes.CDLL:
    libc, integer = ctypes.CDLL(None, use_errno=True), ctypes.c_int
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, integer, integer, integer, ctypes.c_long
    return libc


def map_file(descriptor: int, size: int) -> mmap.mmap:
    """A read-only map of a file, which holds no descriptor."""
    if sys.platform == "win32":
        return mmap.mmap(descriptor, size, access=mmap.ACCESS_READ)
    if sys.version_info >= (3, 13):
        return mmap.mmap(descriptor, size, access=mmap.ACCESS_READ, trackfd=False)
    # Earlier Pythons keep a duplicate of the descriptor. So Python maps blank pages, which it
    # will also unmap, and the file is mapped in their place.
    content = mmap.mmap(-1, size, mmap.MAP_PRIVATE, mmap.PROT_READ)
    address = np.frombuffer(content, np.uint8).ctypes.data
    flags = mmap.MAP_SHARED | _MAP_FIXED
    if _libc().mmap(address, size, mmap.PROT_READ, flags, descriptor, 0) != address:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return content


class FileLock:
    """A lock between processes, and between the `FileLock`s of one. It ends with its process.

    It is `flock`, which closing other descriptors of the file leaves alone, and which POSIX also
    grants on a folder. On Windows it is a lock on one byte, and is never shared.
    """

    descriptor: int | None = None

    def __init__(self, path: Path) -> None:
        self.path = path

    def open(self, flags: int) -> None:
        """Open the file, unless that has been done."""
        if self.descriptor is None:
            _open_locks.add(self)
            self.descriptor = os.open(self.path, flags, _READ_AND_WRITE)

    def acquire(self, seconds: float = 0, shared: bool = False) -> bool:
        """Whether the open file could be locked within that time."""
        start = time.monotonic()
        while self.descriptor is not None:
            if _try_lock(self.descriptor, shared):
                return True
            if (waited := time.monotonic() - start) >= seconds:
                break
            time.sleep(min(_RETRY_SECONDS * (1 + waited), 20 * _RETRY_SECONDS))
        return False

    def fileno(self) -> int:
        """The descriptor of the open file."""
        if self.descriptor is None:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF), str(self.path))
        return self.descriptor

    def is_at_its_path(self) -> bool:
        """Whether the path still leads to the file that is open."""
        try:
            return os.path.samestat(os.fstat(self.fileno()), self.path.stat())
        except (FileNotFoundError, NotADirectoryError):
            return False

    def release(self) -> None:
        """Unlock and close the file. It is safe to repeat."""
        if (descriptor := self.descriptor) is not None:
            with suppress(OSError):
                _unlock(descriptor)
        self._close()

    def _close(self) -> None:
        # Taken in one step, so that a signal handler cannot close the same descriptor too.
        descriptor = vars(self).pop("descriptor", None)
        if descriptor is not None:
            with suppress(OSError):  # The descriptor is gone even then.
                os.close(descriptor)
        _open_locks.discard(self)


def _try_lock(descriptor: int, shared: bool) -> bool:
    try:
        if sys.platform == "win32":
            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _HELD_BY_ANOTHER:
            raise
        return False
    return True


def _unlock(descriptor: int) -> None:
    if sys.platform == "win32":
        os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


_open_locks: set[FileLock] = set()


def _drop_inherited_locks() -> None:
    """A child's copy would keep a lock after its parent had died. Unlocking would free both."""
    for lock in list(_open_locks):
        lock._close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)
