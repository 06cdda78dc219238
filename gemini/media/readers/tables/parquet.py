"""Parquet, read by column so that vectors keep their dtype."""

from pathlib import Path
from typing import Any

import numpy as np

from gemini.extras import require
from gemini.media.errors import warn
from gemini.media.readers.tables.cells import content_of
from gemini.media.readers.tables.roles import Content, assign_roles
from gemini.media.readers.tables.table import (
    Table,
    TableOptions,
    as_ids,
    as_metadata,
    check_width,
    plain,
)
from index_store.rows import Array


def read_parquet(path: Path, options: TableOptions) -> Table:
    """Read a Parquet file. Rows are numbered from 1 in messages."""
    with path.open("rb") as file:
        source = require("pyarrow.parquet", "tables").ParquetFile(file)
        check_width(len(source.schema_arrow))
        table = source.read()
    if not table.num_rows:
        raise ValueError("holds no rows of numbers")
    names, contents = table.column_names, [_content(field.type) for field in table.schema]
    # pandas stores the labels of its rows as columns; a plain range is only described, by a dict.
    described = (table.schema.pandas_metadata or {}).get("index_columns", ())
    labels = [name for name in described if isinstance(name, str)]
    roles = assign_roles(path, names, contents, options, row_labels=labels)
    parts = [_numbers(table.column(place), names[place]) for place in roles.vector]
    ids = None
    if roles.id is not None:
        ids = as_ids(table.column(roles.id).to_pylist(), range(1, table.num_rows + 1))
    metadata = {
        names[place]: [plain(value) for value in table.column(place).to_pylist()]
        for place in ([] if options.series else roles.metadata)
    }
    for place in roles.unclaimed:
        if content_of(map(plain, table.column(place)[:1000].to_pylist())) == "numbers":
            warn(path, f"column {names[place]!r} is stored as text, so is metadata")
    vectors = parts[0] if len(parts) == 1 else np.hstack(parts)
    return Table(vectors, ids, as_metadata(metadata), [names[place] for place in roles.vector])


def _content(kind: Any) -> Content:
    types = require("pyarrow.types", "tables")
    kind = getattr(kind, "storage_type", kind)  # As tensors and other extension types have.
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "numbers"
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return "lists" if is_list and _content(kind.value_type) == "numbers" else "other"


def _numbers(column: Any, name: str) -> Array:
    """A column of numbers or of lists of them, with shape (n_rows, width)."""
    n_rows, content = len(column), _content(column.type)
    if content == "other":
        raise ValueError(f"column {name!r} holds {column.type}, not numbers")

    def refuse_any(is_bad: Any, cause: str) -> None:
        if is_bad.any():
            raise ValueError(f"row {is_bad.argmax() + 1}, column {name!r}: {cause}")

    column = column.cast(getattr(column.type, "storage_type", column.type))
    refuse_any(column.is_null().to_numpy(), "the cell is empty")
    if content == "lists":
        compute = require("pyarrow.compute", "tables")
        lengths = compute.list_value_length(column).to_numpy()
        refuse_any(lengths != lengths[0], f"the list is not {lengths[0]} long, as the first is")
        column = compute.list_flatten(column)
    values: Array = column.to_numpy().reshape(n_rows, -1)
    if values.dtype == object:
        values = values.astype(np.float64)
    refuse_any(~np.isfinite(values).all(axis=1), "a value is missing, NaN or infinite")
    return values
