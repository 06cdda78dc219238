"""Parquet and Arrow, read by column so that vectors keep their dtype."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gemini.extras import require
from gemini.media.errors import EmptyFileError, warn
from gemini.media.readers.tables.cells import Content, Notation, Row, content_of
from gemini.media.readers.tables.compression import check_expansion, open_seekable
from gemini.media.readers.tables.lists import holds_nested_vector
from gemini.media.readers.tables.roles import assign_roles, check_not_vectors
from gemini.media.readers.tables.table import (
    SKIP_HINT,
    Parsed,
    TableOptions,
    as_ids,
    check_width,
    plain,
)
from gemini.media.readers.tables.vector_reader import VectorReader, list_length
from index_store.rows import Array

_SAMPLE_ROWS, _CHUNK_ROWS = 20, 4096
_BYTES_PER_VALUE = 8
_SMALL_FILE_BYTES = 16 << 20
# An aligned 64-bit length, and then the signature of Zstandard or of LZ4.
_COMPRESSED_BUFFER = re.compile(rb"(.{5})\0\0\0(?:\x28\xb5\x2f\xfd|\x04\x22\x4d\x18)", re.DOTALL)


def read_parquet(path: Path, options: TableOptions) -> Parsed:
    """Read a Parquet file. Rows are numbered from 1 in messages."""
    with open_seekable(path) as file:
        source = require("pyarrow.parquet", "tables").ParquetFile(file)
        check_width(len(source.schema_arrow))
        check_expansion(path, _unpacked_bytes(source))
        if path.stat().st_size < _SMALL_FILE_BYTES:  # It costs a second reading.
            names = [each.path for each in source.schema if each.physical_type == "BYTE_ARRAY"]
            coded = require("pyarrow.parquet", "tables").ParquetFile(file, read_dictionary=names)
            check_expansion(path, _repeated_text_bytes(coded.read(names)))
        return _from_table(path, source.read(), options)


def _repeated_text_bytes(table: Any) -> int:
    """What the texts take that a table stores once and refers to from many rows."""
    arrow, compute = require("pyarrow", "tables"), require("pyarrow.compute", "tables")
    texts = (arrow.string(), arrow.large_string(), arrow.binary(), arrow.large_binary())
    return sum(
        compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        for column in table.columns
        if arrow.types.is_dictionary(column.type) and column.type.value_type in texts
        for chunk in column.chunks
    )


def _unpacked_bytes(source: Any) -> int:
    """About what a Parquet file's columns take. A run of equal values is stored only once."""
    groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
    columns = (group.column(place) for group in groups for place in range(group.num_columns))
    return sum(max(c.total_uncompressed_size, _BYTES_PER_VALUE * c.num_values) for c in columns)


def read_arrow(path: Path, options: TableOptions) -> Parsed:
    """Read an Arrow file, which Feather is too, or a stream, as Hugging Face datasets saves."""
    with open_seekable(path) as file:
        check_expansion(path, _compressed_buffer_bytes(file.read(_SMALL_FILE_BYTES)))
        file.seek(0)
        is_file = file.read(6).startswith((b"ARROW1", b"FEA1"))
        file.seek(0)
        if is_file:
            table = require("pyarrow.feather", "tables").read_table(file)
        else:
            table = require("pyarrow.ipc", "tables").open_stream(file).read_all()
    table.validate(full=True)  # This reader trusts the offsets in a file, which may be damaged.
    check_expansion(path, table.num_rows * table.num_columns + _repeated_text_bytes(table))
    return _from_table(path, table, options)


def _compressed_buffer_bytes(start: bytes) -> int:
    """What the buffers in the start of an Arrow file unpack to, which its library does not tell."""
    buffers = (found for found in _COMPRESSED_BUFFER.finditer(start) if found.start() % 8 == 0)
    return sum(int.from_bytes(found[1], "little") for found in buffers)


def _from_table(path: Path, table: Any, options: TableOptions) -> Parsed:
    if not table.num_rows:
        raise EmptyFileError(f"{path}: holds no rows of numbers")
    wanted = options.columns or options.known_columns or ()
    named = [
        field
        for name, column in zip(table.column_names, table.columns, strict=True)
        for field in _fields(name, column, wanted)
    ]
    names, columns = [name for name, _ in named], [column for _, column in named]
    contents = [_content(column) for column in columns]
    # pandas stores the labels of its rows as columns; a plain range is only described, by a dict.
    described = (table.schema.pandas_metadata or {}).get("index_columns", ())
    labels = [name for name in described if isinstance(name, str)]
    roles = assign_roles(path, names, contents, options, row_labels=labels)
    parts = [_numbers(columns[p], names[p], contents[p], options) for p in roles.vector]
    for place in roles.unclaimed:
        cells = [plain(value) for value in columns[place][:1000].to_pylist()]
        if check_not_vectors(path, names[place], contents[place], cells[:_SAMPLE_ROWS]):
            continue
        if content_of(cells) == "numbers":
            warn(path, f"column {names[place]!r} is stored as text, so is metadata")
    return Parsed(
        parts[0] if len(parts) == 1 else np.hstack(parts or [np.empty((table.num_rows, 0))]),
        range(1, table.num_rows + 1),
        None if roles.id is None else as_ids(columns[roles.id].to_pylist()),
        {names[place]: _values(columns[place], options.series) for place in roles.metadata},
        [names[place] for place in roles.vector],
        roles.is_guessed,
    )


def _sample(column: Any) -> list[Any]:
    """The first values that are not null."""
    is_valid = column.is_valid().to_numpy()
    return [column[place].as_py() for place in np.flatnonzero(is_valid)[:_SAMPLE_ROWS].tolist()]


def _fields(name: str, column: Any, wanted: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """A column with its name or, if it is a struct around a vector, its fields."""
    if require("pyarrow.types", "tables").is_struct(column.type) and any(
        holds_nested_vector(name, cell, wanted) for cell in _sample(column)
    ):
        for field, inner in zip(column.type, column.flatten(), strict=True):
            yield from _fields(f"{name}.{field.name}", inner, wanted)
    else:
        yield name, column


def _storage(kind: Any) -> Any:
    return getattr(kind, "storage_type", kind)  # As tensors and other extension types have.


def _is_numeric(kind: Any) -> bool:
    types, kind = require("pyarrow.types", "tables"), _storage(kind)
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def _is_numeric_list(kind: Any) -> bool:
    types, kind = require("pyarrow.types", "tables"), _storage(kind)
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return is_list and _is_numeric(kind.value_type)


def _content(column: Any) -> Content:
    if _is_numeric(column.type):
        return "numbers"
    if _is_numeric_list(column.type):
        return "lists"
    if require("pyarrow.types", "tables").is_temporal(column.type):
        return "other"
    content = content_of(_sample(column))
    return "other" if content == "numbers" else content


def _values(column: Any, for_series: bool) -> Any:
    if for_series:  # Only times are of use, and there may be millions.
        return column.to_numpy()
    return [plain(value) for value in column.to_pylist()]


def _numbers(column: Any, name: str, content: Content, options: TableOptions) -> Array:
    """A column of numbers or of lists of them, with shape (n_rows, width)."""
    if content == "other":
        raise ValueError(f"column {name!r} holds {column.type}, not numbers")
    if content != "numbers" and not _is_numeric_list(column.type):
        return _spelt_lists(column, name, options)

    def refuse_any(is_bad: Any, cause: str) -> None:
        if is_bad.any():
            raise ValueError(f"row {is_bad.argmax() + 1}, column {name!r}: {cause}")

    column = column.cast(_storage(column.type))
    is_empty, width = column.is_null().to_numpy(), 1
    if content == "lists":
        compute = require("pyarrow.compute", "tables")
        lengths = compute.list_value_length(column).fill_null(0).to_numpy()
        is_empty = lengths == 0
        width = lengths[is_empty.argmin()]
        refuse_any(~is_empty & (lengths != width), f"the list is not {width} long, as the first is")
        column = compute.list_flatten(column)
    else:
        column = column.drop_null()
    values: Array = column.to_numpy().reshape(np.count_nonzero(~is_empty), width)
    if values.dtype == object:
        values = values.astype(np.float64)
    if not options.skips_missing:
        refuse_any(is_empty, f"the cell is empty; fill it, or {SKIP_HINT}")
        is_bad = ~np.isfinite(values).all(axis=1)
        refuse_any(is_bad, f"a value is missing, NaN or infinite; fix it, or {SKIP_HINT}")
    elif is_empty.any():
        filled = np.full((len(is_empty), width), np.nan, np.result_type(values, np.float16))
        filled[~is_empty] = values
        return filled
    return values


def _spelt_lists(column: Any, name: str, options: TableOptions) -> Array:
    """Vectors that are stored as text, bytes or records."""
    lengths = {0: list_length(_sample(column))}
    reader = VectorReader([name], [0], lengths, Notation(), options.skips_missing)
    parts = []
    for start in range(0, len(column), _CHUNK_ROWS):
        cells = column[start : start + _CHUNK_ROWS].to_pylist()
        parts.append(reader.read([Row(row, [cell]) for row, cell in enumerate(cells, start + 1)]))
    return np.concatenate(parts)
