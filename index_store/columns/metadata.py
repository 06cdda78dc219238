"""One dict per object, kept as a row of JSON; an empty row stands for an empty dict."""

import json
from collections.abc import Iterable, Iterator, Mapping, Set
from itertools import chain, islice
from typing import Any

import numpy as np

from index_store.errors import parsing
from index_store.rows import Array, Ragged
from index_store.storage.serialization import plain

BATCH_ROWS = 1 << 14

_SCALARS = {str, int, float, bool, type(None)}
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=plain).encode


def no_metadata(size: int) -> Ragged:
    """Empty dicts for `size` objects, in no memory."""
    return Ragged(np.ndarray(size + 1, np.int64, bytes(8), strides=(0,)), np.empty(0, np.uint8))


def read_metadata(given: Any) -> Ragged:
    """Check and encode a user's metadata: one dict, any sequence of them, or a table."""
    records = _records_of(given)
    pieces: list[Ragged] = []
    while batch := list(islice(records, BATCH_ROWS)):
        pieces.append(Ragged.from_bytes(_encode_batch(batch, len(pieces) * BATCH_ROWS)))
    return pieces[0] if len(pieces) == 1 else no_metadata(0).concat(pieces)


def decode(metadata: Ragged, places: Array) -> list[dict[str, Any]]:
    """New dicts for the given rows."""
    with parsing(metadata.origin):
        texts = [text or b"{}" for text in metadata.to_bytes(places)]
        records: list[dict[str, Any]] = json.loads(b"[" + b",".join(texts) + b"]")
        if len(records) != len(places) or set(map(type, records)) - {dict}:
            raise ValueError("its metadata is not one dict per object")
    return records


def _records_of(given: Any) -> Iterator[Any]:
    if isinstance(given, Mapping):
        return iter([given])
    for method in "to_pylist", "to_dicts":  # Arrow's and Polars's
        if hasattr(given, method):
            records: list[Any] = getattr(given, method)()
            return iter(records)
    if hasattr(given, "columns") and hasattr(given, "notna"):  # pandas: an empty cell has no key.
        if not given.columns.is_unique:
            raise ValueError(f"metadata has two columns of one name: {list(given.columns)}")
        rows = zip(given.to_dict("records"), given.notna().to_numpy().tolist(), strict=False)
        return (
            {key: value for (key, value), kept in zip(row.items(), filled, strict=True) if kept}
            for row, filled in rows
        )
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | Set):
        raise TypeError(f"metadata must be one dict per object, not {type(given).__name__}")
    return iter(given)


def _is_flat(batch: list[Any]) -> bool:
    """Whether all are dicts from strings to scalars, which need no closer look."""
    return (
        set(map(type, batch)) == {dict}
        and set(map(type, chain.from_iterable(batch))) <= {str}
        and set(map(type, chain.from_iterable(map(dict.values, batch)))) <= _SCALARS
    )


def _encode_batch(batch: list[Any], first_row: int) -> list[bytes]:
    is_flat = _is_flat(batch)
    texts: list[bytes] = []
    for row, record in enumerate(batch, first_row):
        try:
            if not is_flat and record is not None and not isinstance(record, Mapping):
                raise TypeError(f"it must be a dict, not {type(record).__name__}: {record!r}")
            checked = record if is_flat else _checked(record)
            texts.append(_encode(checked).encode() if checked else b"")
        except TypeError as error:
            raise TypeError(f"the metadata in row {row} cannot be stored: {error}") from None
        except (ValueError, RecursionError) as error:
            fault = "it holds NaN or infinity" if "Out of range" in str(error) else error
            raise ValueError(
                f"the metadata in row {row} cannot be stored: {fault}: {record!r:.200}"
            ) from None
    return texts


def _checked(value: Any) -> Any:
    """The value in plain types. JSON would quietly turn other keys into strings."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_checked(item) for item in value]
    if not isinstance(value, Mapping):
        return _checked(plain(value))
    for key in value:
        if not isinstance(key, str):
            raise TypeError(f"its key {key!r} is not a string")
    return {key: _checked(item) for key, item in value.items()}
