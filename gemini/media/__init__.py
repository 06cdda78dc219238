"""Search over files: pictures, sound, documents, word lists, tables and long series."""

from gemini.media.errors import ReadingWarning, UnreadableFileError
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
