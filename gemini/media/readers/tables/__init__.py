"""Vectors from files: arrays, spreadsheets and records."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gemini.inputs.arrays import check_finite
from gemini.media.errors import reading
from gemini.media.readers.tables.arrays import read_hdf5, read_npy, read_npz, read_vecs
from gemini.media.readers.tables.delimited import read_delimited
from gemini.media.readers.tables.json_lines import read_json_lines
from gemini.media.readers.tables.parquet import read_parquet
from gemini.media.readers.tables.table import Table, TableOptions, check_width
from gemini.media.readers.tables.workbook import read_workbook

__all__ = ["READERS", "Table", "TableOptions", "load_table", "read_table"]

READERS: dict[str, Callable[[Path, TableOptions], Table]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    **dict.fromkeys((".fvecs", ".bvecs", ".ivecs"), read_vecs),
    **dict.fromkeys((".hdf5", ".h5"), read_hdf5),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    **dict.fromkeys((".jsonl", ".ndjson"), read_json_lines),
    **dict.fromkeys((".csv", ".tsv", ".tab"), read_delimited),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), read_workbook),
}


def read_table(path: str | os.PathLike[str], **options: Any) -> Table:
    """Read a file of vectors. Numeric columns are the vector and the others are metadata.

    The suffix gives the format; an unknown one is read as delimited text. The options are
    `id_column`, `columns`, `metadata_columns`, `header_row`, `delimiter`, `decimal`, `encoding`
    and `sheet`. A bad cell or an ambiguous file raises `UnreadableFileError`.
    """
    return load_table(Path(path), TableOptions(**options))


def load_table(path: Path, options: TableOptions) -> Table:
    """`read_table`, with its options already checked."""
    with reading(path):
        table = READERS.get(path.suffix.lower(), read_delimited)(path, options)
        if not table.vectors.size:
            raise ValueError("holds no rows of numbers")
        check_width(table.vectors.shape[1])
        check_finite(table.vectors)
        return table
