"""Search over files: pictures, sound, documents, word lists, tables and long series."""

from gemini.media.errors import ReadingWarning, UnreadableFileError
from gemini.media.tables import Table, read_table

__all__ = ["ReadingWarning", "Table", "UnreadableFileError", "read_table"]
