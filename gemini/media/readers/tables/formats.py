"""Which reader takes which file."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gemini.media.errors import EmptyFileError, UnreadableFileError, reading
from gemini.media.readers.tables import arrays
from gemini.media.readers.tables.arrow import read_arrow, read_parquet
from gemini.media.readers.tables.compression import content_suffix, format_suffix
from gemini.media.readers.tables.delimited import read_delimited
from gemini.media.readers.tables.records import read_json, read_json_lines, starts_with_vectors
from gemini.media.readers.tables.row_labels import without_counters
from gemini.media.readers.tables.table import Parsed, TableOptions
from gemini.media.readers.tables.word_vectors import find_layout
from gemini.media.readers.tables.workbook import read_workbook

Reader = Callable[[Path, TableOptions], Parsed]

READERS: dict[str, Reader] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    **dict.fromkeys(arrays.VECS_TYPES, arrays.read_vecs),
    **dict.fromkeys(arrays.BIN_TYPES, arrays.read_bin),
    **dict.fromkeys((".hdf5", ".h5"), arrays.read_hdf5),
    ".safetensors": arrays.read_safetensors,
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    **dict.fromkeys((".arrow", ".arrows", ".feather", ".ipc"), read_arrow),
    **dict.fromkeys((".jsonl", ".ndjson"), read_json_lines),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".vec"), read_delimited),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), read_workbook),
}

_LEAST_WORD_VECTOR_WIDTH = 4


def is_table(path: Path) -> bool:
    """Whether a file's name says that it is a table or, for text and JSON, its first lines do."""
    suffix = format_suffix(path)
    if suffix in (".txt", ".json", ".emb"):
        with suppress(UnreadableFileError, ImportError), reading(path):
            if suffix == ".json":
                return starts_with_vectors(path)
            layout = find_layout(path)
            return layout is not None and layout.width >= _LEAST_WORD_VECTOR_WIDTH
    return suffix in READERS


def parse(path: Path, options: TableOptions) -> Parsed:
    """Read a file in the format that its name gives; an unknown one is delimited text."""
    suffix = content_suffix(path)
    parsed = READERS.get(suffix, read_json if suffix == ".json" else read_delimited)(path, options)
    if not parsed.vectors.size and not options.texts:
        raise EmptyFileError(f"{path}: holds no rows of numbers")
    return without_counters(path, parsed, options) if parsed.is_guessed else parsed
