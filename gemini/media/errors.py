"""What can go wrong with a user's file."""

import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_is_unwarned: ContextVar[bool] = ContextVar("is_unwarned", default=False)


class UnreadableFileError(ValueError):
    """A file is damaged, ambiguous or over a limit. The message names the file and the cause."""


class EmptyFileError(UnreadableFileError):
    """A file is whole but holds nothing, so whatever it held before is gone."""


class ReadingWarning(UserWarning):
    """A file was skipped, or read on an assumption that its owner may want to check."""


def warn(path: Path, assumption: str) -> None:
    """Issue a `ReadingWarning` about `path`."""
    if not _is_unwarned.get():
        warnings.warn(f"{path}: {assumption}", ReadingWarning, stacklevel=2)


@contextmanager
def unwarned() -> Iterator[None]:
    """A block in which this thread's `warn` says nothing, for a file that is read again."""
    token = _is_unwarned.set(True)
    try:
        yield
    finally:
        _is_unwarned.reset(token)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame `path` for what is raised inside: decoders meet damage with all kinds of exception."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise ValueError("is a folder, a pipe or a device, not a file")
        if not status.st_size:
            raise EmptyFileError(f"{path}: the file is empty")
        yield
    except (UnreadableFileError, ImportError, Warning):
        raise
    except Exception as error:
        raise UnreadableFileError(f"{path}: {cause_of(error)}") from error


def cause_of(error: BaseException) -> str:
    """What an exception says about a file, in words that can follow the file's name."""
    if isinstance(error, MemoryError):
        return "needs more than the limit on this process's memory"
    if isinstance(error, RecursionError):
        return "is nested more deeply than the limit"
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
