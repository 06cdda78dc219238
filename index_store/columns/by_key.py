"""Metadata a second time, by key, so that a filter reads only the keys that it names.

A column holds the values of one type under one key or path. Long strings are left in the JSON rows.
Columns are cut and joined as arrays, so a merge parses no JSON.
"""

import json
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Self

import numpy as np

from index_store.cache import cached_property
from index_store.columns.ids import GREATEST_ID, LEAST_ID
from index_store.columns.values import Record, to_utf8, values_at, values_by_path
from index_store.rows import Array, Arrays, Ragged, checked_array, offsets_of
from index_store.serialization import to_json

# The types of columns, and what each keeps in `values`.
NULL, CONTAINER = "null", "container"  # 0. A container is a list or a dict.
BOOLEAN, INTEGER, FLOAT = "boolean", "integer", "float"  # The value; of a float, its bits.
STRING, HUGE = "string", "huge"  # The `fingerprint` of its text. A huge integer is in hex.
LONG = "long"  # The length of a string of more than `LONGEST_STRING` characters.
COUNT = "count"  # How many values of any type a row has. Such a column is derived, never stored.

LONGEST_STRING = 128
# Dicts that are keyed by data, such as word counts, would otherwise make columns without end.
MAX_KEYS = 512

_TYPES = {type(None): NULL, bool: BOOLEAN, int: INTEGER, float: FLOAT, str: STRING}
_NO_TEXT, _NO_RANKS = np.empty(0, np.uint8), np.empty(0, np.int32)
_DTYPES = {"ranks": np.int32, "values": np.int64, "text": np.uint8}


def fingerprint(text: bytes) -> int:
    """A text's length in the high 32 bits, and its CRC-32 in the low."""
    return len(text) << 32 | zlib.crc32(text)


class Column:
    """Value i belongs to the row `ranks[i]`. `text` has the values' texts end to end, if any."""

    def __init__(self, ranks: Array, values: Array, text: Array = _NO_TEXT) -> None:
        self.ranks, self.values, self.text = ranks, values, text

    @classmethod
    def of(cls, type_: str, ranks: Sequence[int], items: Sequence[Any]) -> Self:
        """A column of Python values that are all of this type."""
        text = _NO_TEXT
        if type_ in (STRING, HUGE):
            texts = list(map(to_utf8, items if type_ == STRING else map(hex, items)))
            values = np.array(list(map(fingerprint, texts)), np.int64)
            text = np.frombuffer(b"".join(texts), np.uint8)
        elif type_ == FLOAT:
            values = np.array(items, np.float64).view(np.int64)
        elif type_ in (NULL, CONTAINER):
            values = np.zeros(len(items), np.int64)
        else:
            values = np.array(list(map(len, items)) if type_ == LONG else items, np.int64)
        return cls(np.array(ranks, np.int32), values, text)

    @cached_property
    def texts(self) -> Ragged:
        """The text of each value of a `STRING` or `HUGE` column."""
        offsets = offsets_of(self.values >> 32)
        if offsets[-1] != len(self.text):
            raise ValueError("the lengths in a metadata column do not add up")
        return Ragged(offsets, self.text)

    def renumbered(self, new_ranks: Array) -> "Column":
        """The column with `new_ranks[rank]` for each rank, less the values where that is -1."""
        ranks = new_ranks[self.ranks]
        kept = np.flatnonzero(ranks >= 0)
        text = self.texts.take(kept).fields[0] if len(self.text) else _NO_TEXT
        return Column(ranks[kept], self.values[kept], text)


def _type_of(value: Any) -> str:
    if type(value) is str and len(value) > LONGEST_STRING:
        return LONG
    if type(value) is int and not LEAST_ID <= value <= GREATEST_ID:
        return HUGE
    return _TYPES.get(type(value), CONTAINER)


def _by_type(ranks: Sequence[int], values: Sequence[Any]) -> dict[str, Column]:
    types = list(map(_type_of, values))
    if types.count(types[0]) == len(types):
        return {types[0]: Column.of(types[0], ranks, values)}
    columns = {}
    for type_ in dict.fromkeys(types):
        own = [at for at, each in enumerate(types) if each == type_]
        columns[type_] = Column.of(type_, [ranks[at] for at in own], [values[at] for at in own])
    return columns


def _rarest(sizes: dict[str, int]) -> list[str]:
    """The keys beyond the `MAX_KEYS` that have the most values."""
    return sorted(sizes, key=sizes.__getitem__, reverse=True)[MAX_KEYS:]


class Columns:
    """The columns of some rows. The `unlisted` rows have further keys, which no column holds.

    Under any one key, a row has either all its values in the columns or none.
    """

    def __init__(self, by_key: dict[str, dict[str, Column]], unlisted: Array = _NO_RANKS) -> None:
        self.by_key, self.unlisted = by_key, unlisted

    @classmethod
    def of_table(cls, table: dict[str, Sequence[Any]]) -> Self:
        """The columns of rows that each have a scalar under every key."""
        return cls({key: _by_type(range(len(own)), own) for key, own in table.items()})

    @classmethod
    def of(cls, records: Iterable[Record], only: Collection[str] | None = None) -> Self:
        """The columns of dicts in their stored form: all of them, or `only` those of some keys."""
        ranks: dict[str, list[int]] = defaultdict(list)
        values: dict[str, list[Any]] = defaultdict(list)
        for rank, record in enumerate(records):
            named = (
                values_by_path(record) if only is None else {k: values_at(record, k) for k in only}
            )
            for key, held in named.items():
                for value in held:
                    ranks[key].append(rank)
                    values[key].append(value)
        unlisted: set[int] = set()
        if only is None and len(ranks) > MAX_KEYS:
            for key in _rarest({key: len(own) for key, own in ranks.items()}):
                unlisted.update(ranks.pop(key))
        by_key = {key: _by_type(own, values[key]) for key, own in ranks.items()}
        return cls(by_key, np.array(sorted(unlisted), np.int32))

    @staticmethod
    def check_arrays(arrays: Arrays) -> None:
        """Raise `ValueError` unless the arrays have the forms that `to_arrays` gives."""
        for name, dtype in ({"contents": np.uint8, "unlisted": np.int32} | _DTYPES).items():
            checked_array(arrays, name, dtype, None)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`. It reads only the table of contents."""
        by_key: dict[str, dict[str, Column]] = {}
        ranks, values, text = (arrays[name] for name in _DTYPES)
        start = text_start = 0
        for key, type_, count, text_size in json.loads(arrays["contents"].tobytes()):
            own, own_text = slice(start, start + count), slice(text_start, text_start + text_size)
            by_key.setdefault(key, {})[type_] = Column(ranks[own], values[own], text[own_text])
            start, text_start = own.stop, own_text.stop
        if (start, start, text_start) != (len(ranks), len(values), len(text)):
            raise ValueError("the sizes of its metadata columns do not add up")
        return cls(by_key, arrays["unlisted"])

    def to_arrays(self) -> dict[str, Array]:
        """The columns end to end, and a table of contents in JSON."""
        listed = [(key, *entry) for key, own in self.by_key.items() for entry in own.items()]
        contents = to_json([(key, type_, len(c.ranks), len(c.text)) for key, type_, c in listed])
        joined = {
            name: np.concatenate([np.empty(0, dtype), *(getattr(c, name) for _, _, c in listed)])
            for name, dtype in _DTYPES.items()
        }
        return {"contents": np.frombuffer(contents, np.uint8), "unlisted": self.unlisted, **joined}

    def renumbered(self, new_ranks: Array) -> "Columns":
        """The columns with `new_ranks[rank]` for each rank, less the rows where that is -1."""
        by_key: dict[str, dict[str, Column]] = {}
        for key, own in self.by_key.items():
            for type_, column in own.items():
                if len((kept := column.renumbered(new_ranks)).ranks):
                    by_key.setdefault(key, {})[type_] = kept
        unlisted = new_ranks[self.unlisted]
        return Columns(by_key, unlisted[unlisted >= 0])

    @classmethod
    def joined(cls, parts: Iterable[tuple[int, "Columns"]]) -> Self:
        """The columns of several runs of rows, each given with the rank of its first row."""
        pieces: dict[str, dict[str, list[tuple[Array, Array, Array]]]] = {}
        sizes: dict[str, int] = defaultdict(int)
        unlisted = [_NO_RANKS]
        for first, part in parts:
            if len(part.unlisted):
                unlisted.append(part.unlisted + first)
            for key, own in part.by_key.items():
                for type_, column in own.items():
                    piece = column.ranks + first, column.values, column.text
                    pieces.setdefault(key, {}).setdefault(type_, []).append(piece)
                    sizes[key] += len(column.ranks)
        for key in _rarest(sizes):
            unlisted += [ranks for alike in pieces.pop(key).values() for ranks, _, _ in alike]
        by_key = {
            key: {
                type_: Column(*map(np.concatenate, zip(*alike, strict=True)))
                for type_, alike in by_type.items()
            }
            for key, by_type in pieces.items()
        }
        return cls(by_key, np.unique(np.concatenate(unlisted)) if unlisted[1:] else _NO_RANKS)
