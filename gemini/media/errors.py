"""What can go wrong with a user's file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class UnreadableFileError(ValueError):
    """A file is damaged, ambiguous or over a limit. The message names the file and the cause."""


class ReadingWarning(UserWarning):
    """A file was read on an assumption that its owner may want to check."""


def warn(path: Path, assumption: str) -> None:
    """Issue a `ReadingWarning` about `path`."""
    warnings.warn(f"{path}: {assumption}", ReadingWarning, stacklevel=2)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame `path` for what is raised inside: decoders meet damage with all kinds of exception."""
    try:
        if path.is_dir():
            raise ValueError("is a folder, not a file")
        if not path.stat().st_size:
            raise ValueError("the file is empty")
        yield
    except (UnreadableFileError, ImportError, Warning):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise UnreadableFileError(f"{path}: {cause}") from error
