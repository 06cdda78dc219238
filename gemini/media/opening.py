"""Building and opening a collection of whichever sort."""

from gemini.media.file_index import FileIndex

build_collection = FileIndex.build
open_collection = open_files = FileIndex.open
