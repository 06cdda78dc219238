"""What can go wrong with a stored collection."""

from collections.abc import Iterator
from contextlib import contextmanager


class StoreError(Exception):
    """A stored collection could not be read or written. The message names the file or folder.

    Where a built-in error fits, it is that too: `FileNotFoundError` if no index is at a path,
    `FileExistsError` if something is in the way of a new one, `OSError` with its `errno` if the
    system refused, and `ValueError` for a write to a read-only index.

    Examples
    --------
    >>> import gemini
    >>> try:
    ...     gemini.Index.open("nowhere")
    ... except gemini.StoreError as error:
    ...     isinstance(error, FileNotFoundError)
    True
    """


class DamagedStoreError(StoreError):
    """A file of the collection is missing, cut short or altered. The message names it.

    Restore a backup, or copy out what is whole with `Index.salvage`.
    """


class LockedStoreError(StoreError):
    """Another writer held the collection for longer than this one would wait.

    Nothing was changed, so the write can be tried again. `lock_timeout` sets the wait.
    """


class ReplacedStoreError(StoreError):
    """The folder of an open collection was deleted, or another took its place."""


class UnfinishedStoreError(StoreError):
    """The collection is still being made, or its maker was stopped."""


class NewerFormatError(StoreError):
    """The collection was written by a later release, in a format this one does not know.

    It was left untouched. Upgrade gemini-search to open it.
    """


class StoreExistsError(StoreError, FileExistsError):
    """Something is already where a new collection was to be made."""


class StoreNotFoundError(StoreError, FileNotFoundError):
    """There is no collection at the path."""


class StoreAccessError(StoreError, OSError):
    """The system refused to read or write: the disk is full, say, or permission is lacking."""


class ReadOnlyStoreError(StoreError, ValueError):
    """A write was asked of a collection that was opened read-only."""


class OversizedWriteError(StoreError, ValueError):
    """A write would make a record that is larger than the catalog can hold."""


class ClosedIndexError(ValueError):
    """The index was used after `close`."""

    def __init__(self, message: str = "the index is closed") -> None:
        super().__init__(message)


def damaged(origin: object, fault: object) -> DamagedStoreError:
    """The error for a file and what is wrong with it."""
    return DamagedStoreError(f"{origin} is damaged: {fault}")


def replaced(path: object) -> ReplacedStoreError:
    """The error for a folder that no longer holds the collection that was opened there."""
    return ReplacedStoreError(f"{path} was replaced or deleted while it was open; open it again")


@contextmanager
def parsing(origin: object) -> Iterator[None]:
    """Blame the file for whatever goes wrong while its content is interpreted."""
    try:
        yield
    except (StoreError, ClosedIndexError):
        raise
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise damaged(origin, error) from error


@contextmanager
def accessing(path: object) -> Iterator[None]:
    """Turn the system's refusals into a `StoreError` that keeps their `errno`."""
    try:
        yield
    except StoreError:
        raise
    except OSError as error:
        reason = error.strerror or str(error)
        raise StoreAccessError(error.errno, reason, str(error.filename or path)) from error
