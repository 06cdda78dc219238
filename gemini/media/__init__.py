"""Search over files: pictures, sound, documents, word lists, tables and long series."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gemini.media.errors import ReadingWarning, UnreadableFileError

if TYPE_CHECKING:
    from gemini.media.file_index import FileIndex
    from gemini.media.readers.image import read_picture
    from gemini.media.readers.tables import Table, read_table
    from gemini.media.results import Match, Summary

__all__ = [
    "FileIndex",
    "Match",
    "ReadingWarning",
    "Summary",
    "Table",
    "UnreadableFileError",
    "read_picture",
    "read_table",
]

# Imported on first use, so that the command line reads the kinds' options without loading NumPy.
_HOMES = {
    "FileIndex": "file_index",
    "Match": "results",
    "Summary": "results",
    "Table": "readers.tables",
    "read_picture": "readers.image",
    "read_table": "readers.tables",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
