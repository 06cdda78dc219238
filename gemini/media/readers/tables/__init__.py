"""Vectors from files: arrays, spreadsheets and records."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from gemini.inputs.arrays import check_finite
from gemini.media.errors import reading, warn
from gemini.media.readers.tables.formats import READERS, is_table, parse
from gemini.media.readers.tables.scaling import fit_scaling
from gemini.media.readers.tables.table import (
    MAX_WIDTH,
    SKIP_HINT,
    Parsed,
    Table,
    TableOptions,
    as_metadata,
    check_width,
    checked_ids,
    listed,
)
from gemini.media.readers.tables.texts import Texts, load_texts
from index_store.rows import Array

__all__ = [
    "READERS",
    "Table",
    "TableOptions",
    "Texts",
    "as_table",
    "check_values",
    "complete_rows",
    "is_table",
    "load_texts",
    "load_vectors",
    "read_table",
]


def read_table(path: str | os.PathLike[str], **options: Any) -> Table:
    r"""Read a file of vectors, with their ids and metadata.

    A column of lists is the vector; without one, the numeric columns are. The other columns are
    metadata. The suffix gives the format, and an unknown one is read as delimited text.

    Parameters
    ----------
    path : str or path-like
        CSV or similar text, word vectors, JSON Lines or JSON, a workbook, Parquet, Arrow, or an
        array in NumPy's formats, HDF5, safetensors, `.fvecs` or `.fbin`. It may be compressed,
        as `table.csv.gz` is.
    **options
        Those below.

    Other Parameters
    ----------------
    id_column : str, optional
        The column of ids. Columns with no name are called "1", "2" and so on.
    columns : list of str, optional
        The columns that make the vector.
    metadata_columns : list of str, optional
        Numeric columns to keep out of the vector.
    missing : {"error", "skip"}, default "error"
        Whether a missing, NaN or infinite value in a vector refuses the file, or only its row.
    standardize : bool, default False
        Give each column of this file a mean of 0 and a standard deviation of 1.
    orient : {"rows", "columns"}, default "rows"
        Whether each row or each column is a vector. Columns have their names as ids.
    header_row : int, optional
        The row of names, counted from 1, or 0 if there is none.
    delimiter : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The code page of a file that is not Unicode.
    sheet : str, optional
        The sheet of a workbook, or the array of a file that holds several.

    Returns
    -------
    Table
        The vectors, ids, metadata and column names.

    Raises
    ------
    UnreadableFileError
        If the file is absent or damaged, has a bad cell, or could be read two ways. The message
        names the row, and the option that settles it.
    ValueError, TypeError
        If an option is unknown or has a value that it cannot take.
    ModuleNotFoundError
        If the format needs the extra `tables`.

    Warns
    -----
    ReadingWarning
        If rows were left out, or the file was read on an assumption.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from gemini.media import read_table
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "notes.csv")
    ...     _ = path.write_text('key,n_tokens,embedding\nfirst,12,"{0.5,2}"\n')
    ...     table = read_table(path, id_column="key")
    >>> table.vectors.tolist(), table.ids, table.metadata
    ([[0.5, 2.0]], ['first'], [{'n_tokens': 12}])
    """
    path, standardize = Path(path), options.pop("standardize", False)
    checked = TableOptions(**options)
    with reading(path):
        table = as_table(complete_rows(path, load_vectors(path, checked), checked))
    if standardize:
        return table._replace(vectors=fit_scaling([table.vectors]).apply(table.vectors))
    return table


def load_vectors(path: Path, options: TableOptions, width: int | None = None) -> Parsed:
    """A file with a vector in each row, turned if `orient` or a collection's `width` says so."""
    parsed = parse(path, options)
    n_rows, found = parsed.vectors.shape
    # A lone row or column of numbers has no names that would say which way it runs.
    is_run = 1 in (n_rows, found) and parsed.ids is None and not parsed.others
    is_run &= parsed.columns is None
    if is_run and width in (1, n_rows * found):
        is_turned = found != width
    elif parsed.is_flat:
        is_turned = False
        if found == 1 and n_rows > MAX_WIDTH and options.orient is None:
            warn(path, "is a flat array, so each number is a vector; reshape it, or pass --orient")
    else:
        is_turned = options.orient == "columns"
        if is_run and n_rows > 1 and width is None and options.orient is None:
            warn(path, "each line's number is read as a vector; --orient columns makes them one")
    return _turned(parsed) if is_turned else parsed


def _turned(parsed: Parsed) -> Parsed:
    """Columns as rows. Their names become ids, and the ids of the rows become names."""
    count = parsed.vectors.shape[1]
    ids = parsed.columns if len(parsed.columns or ()) == count else None
    names = None if parsed.ids is None else checked_ids(parsed.ids, parsed.rows)
    return Parsed(parsed.vectors.T, range(1, count + 1), ids, columns=names)


def complete_rows(path: Path, parsed: Parsed, options: TableOptions) -> Parsed:
    """The rows that have no missing value, if the others are to be skipped."""
    if not options.skips_missing or (is_finite := np.isfinite(parsed.vectors)).all():
        return parsed
    is_complete = is_finite.all(axis=1)
    where = ""
    if parsed.columns and len(parsed.columns) == is_finite.shape[1]:
        where = f", most of all in column {listed([parsed.columns[is_finite.sum(0).argmin()]])}"
    if not is_complete.any():
        raise ValueError(f"every row has a missing value{where}; see --metadata-columns")
    count, first = np.count_nonzero(~is_complete), parsed.rows[int(is_complete.argmin())]
    warn(
        path,
        f"left out {count:,} of {len(parsed.rows):,} rows, from row {first}, "
        f"for missing values{where}",
    )
    return parsed.subset(np.flatnonzero(is_complete).tolist())


def check_values(vectors: Array) -> None:
    """Refuse NaN and infinity, and name the option that would skip them."""
    try:
        check_finite(vectors)
    except ValueError as error:
        raise ValueError(f"{error}; {SKIP_HINT}") from None


def as_table(parsed: Parsed) -> Table:
    """The rows, checked to be finite and to have ids of their own."""
    check_width(parsed.vectors.shape[1])
    check_values(parsed.vectors)
    ids = None if parsed.ids is None else checked_ids(parsed.ids, parsed.rows)
    return Table(parsed.vectors, ids, as_metadata(parsed.others), parsed.columns)
