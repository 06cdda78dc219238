"""Search over files: pictures, sound, documents, word lists, tables and long series."""

from gemini.media.errors import ReadingWarning, UnreadableFileError
from gemini.media.file_index import FileIndex
from gemini.media.results import Match, Summary
from gemini.media.tables import Table, read_table
from gemini.media.viewing import read_picture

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
