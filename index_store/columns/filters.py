"""`where` filters: checked once, then answered from sorted columns of a segment's metadata."""

import json
from array import array
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from index_store.columns.metadata import BATCH_ROWS, decode
from index_store.native.threads import spans
from index_store.rows import Array, Ragged, offsets_of
from index_store.storage.serialization import plain, to_json

# Hashable, so that it is its own cache key. One of:
#   ("$and" or "$or", filters)    ("$not", filter)    ("$in", key, kind, values)
#   ("$gt", "$gte", "$lt" or "$lte", key, kind, value)
Filter = tuple[Any, ...]

# Values are compared only within their kind, so True is not 1 and no string exceeds a number.
_KINDS = {bool: "boolean", int: "number", float: "number", str: "string", type(None): "null"}
_RANGES = ("$gt", "$gte", "$lt", "$lte")
_OPERATORS = "$eq, $ne, $gt, $gte, $lt, $lte, $in and $nin"


def parse(where: Any) -> Filter:
    """Check a user's filter."""
    if not isinstance(where, dict | Mapping):
        raise TypeError(f"a filter must be a dict, not {type(where).__name__}: {where!r}")
    clauses: list[Filter] = []
    for key, condition in where.items():
        if not isinstance(key, str):
            raise TypeError(f"a filter's keys must be strings, not {key!r}")
        if key in ("$and", "$or"):
            if not isinstance(condition, list | tuple):
                raise TypeError(f"{key} takes a list of filters, not {condition!r}")
            clauses.append((key, tuple(map(parse, condition))))
        elif key.startswith("$") and not _is_comparison(condition):
            raise ValueError(f"unknown operator {key!r}; filters are combined by $and and $or")
        elif type(condition) in _KINDS or not isinstance(condition, Mapping):
            clauses.append(_comparison(key, "$eq", condition))
        elif condition:
            clauses += [_comparison(key, *test) for test in condition.items()]
        else:
            raise ValueError(f"the filter on {key!r} is empty; it takes {_OPERATORS}")
    return clauses[0] if len(clauses) == 1 else ("$and", tuple(clauses))


def _is_comparison(condition: Any) -> bool:
    """Whether it is like `{"$eq": 3}`, as it must be for a key that looks like an operator."""
    return isinstance(condition, Mapping) and all(str(key).startswith("$") for key in condition)


def _comparison(key: str, operator: Any, operand: Any) -> Filter:
    if operator in ("$ne", "$nin"):
        return "$not", _comparison(key, "$eq" if operator == "$ne" else "$in", operand)
    if operator == "$in":
        return _membership(key, operand)
    if operator != "$eq" and operator not in _RANGES:
        raise ValueError(f"unknown operator {operator!r} on {key!r}; there are {_OPERATORS}")
    kind, value = _scalar(key, operand)
    if operator == "$eq":
        return "$in", key, kind, (value,)
    if kind not in ("number", "string"):
        raise TypeError(f"{operator} on {key!r} takes a number or a string, not {value!r}")
    return operator, key, kind, value


def _membership(key: str, operand: Any) -> Filter:
    if not isinstance(operand, Iterable) or isinstance(operand, str | bytes | Mapping):
        raise TypeError(f"$in and $nin on {key!r} take a list of values, not {operand!r}")
    values = tuple(plain(operand) if isinstance(operand, np.ndarray) else operand)
    if (types := set(map(type, values))) in ({int}, {str}):
        return "$in", key, _KINDS[types.pop()], values
    by_kind = defaultdict(list)
    for item in values:
        kind, value = _scalar(key, item)
        by_kind[kind].append(value)
    return "$or", tuple(("$in", key, kind, tuple(alike)) for kind, alike in by_kind.items())


def _scalar(key: str, value: Any) -> tuple[str, Any]:
    if type(value) not in _KINDS and isinstance(value, np.generic | str | int | float):
        value = json.loads(to_json(value))  # As it would be stored.
    if type(value) not in _KINDS:
        raise TypeError(
            f"the filter on {key!r} needs a string, number, boolean or None, not {value!r}; "
            "use $in to match one of several values"
        )
    if value != value:
        raise ValueError(f"the filter on {key!r} compares with NaN, which equals nothing")
    return _KINDS[type(value)], value


def _keys_in(filter_: Filter) -> Iterator[str]:
    if filter_[0] in ("$and", "$or"):
        for clause in filter_[1]:
            yield from _keys_in(clause)
    elif filter_[0] == "$not":
        yield from _keys_in(filter_[1])
    else:
        yield filter_[1]


class _Column:
    """The rows that have a value of one kind under one key, grouped by ascending value.

    The values stay Python's own, which compare huge integers with floats exactly.
    """

    def __init__(self) -> None:
        self._codes_by_value: dict[Any, int] = {}
        self._codes, self._ranks = array("i"), array("i")

    def append(self, rank: int, value: Any) -> None:
        self._codes.append(self._codes_by_value.setdefault(value, len(self._codes_by_value)))
        self._ranks.append(rank)

    def sort(self, rows_by_rank: Array) -> None:
        self._values = sorted(self._codes_by_value)
        places = np.argsort([self._codes_by_value[value] for value in self._values])
        groups = places[np.asarray(self._codes)]
        self._rows = rows_by_rank[np.asarray(self._ranks)[np.argsort(groups, kind="stable")]]
        self._starts = offsets_of(np.bincount(groups))
        del self._codes_by_value, self._codes, self._ranks

    def rows(self, operator: str, operand: Any) -> Iterator[Array]:
        values, starts = self._values, self._starts
        if operator == "$in":
            for value in operand:
                place = 0 if value is None else bisect_left(values, value)
                if place < len(values) and values[place] == value:
                    yield self._rows[starts[place] : starts[place + 1]]
        else:
            bisect = bisect_left if operator in ("$gte", "$lt") else bisect_right
            cut = starts[bisect(values, operand)]
            yield self._rows[cut:] if operator in ("$gt", "$gte") else self._rows[:cut]


class Columns:
    """A segment's metadata by key. A key is read the first time that a filter names it."""

    def __init__(self, metadata: Ragged, rows_by_rank: Array) -> None:
        self._metadata, self._rows_by_rank = metadata, rows_by_rank
        self._by_key: dict[str, dict[str, _Column]] = {}

    def matching(self, filter_: Filter) -> NDArray[np.bool_]:
        """One flag for each storage row."""
        if unread := set(_keys_in(filter_)).difference(self._by_key):
            self._by_key.update(self._read(unread))
        return self._evaluate(filter_)

    def _read(self, keys: set[str]) -> dict[str, dict[str, _Column]]:
        by_key: dict[str, dict[str, _Column]] = {key: defaultdict(_Column) for key in keys}
        size = len(self._metadata) if len(self._metadata.fields[0]) else 0
        for span in spans(size, BATCH_ROWS):
            records = decode(self._metadata, np.arange(span.start, span.stop))
            for key, columns in by_key.items():
                for rank, record in enumerate(records, span.start):
                    value = record.get(key, ())
                    for item in value if type(value) is list else (value,):
                        if kind := _KINDS.get(type(item)):
                            columns[kind].append(rank, item)
        for columns in by_key.values():
            for column in columns.values():
                column.sort(self._rows_by_rank)
        return by_key

    def _evaluate(self, filter_: Filter) -> NDArray[np.bool_]:
        operator = filter_[0]
        if operator == "$not":
            return ~self._evaluate(filter_[1])
        flags = np.full(len(self._metadata), operator == "$and")
        if operator in ("$and", "$or"):
            combine = np.logical_and if operator == "$and" else np.logical_or
            for clause in filter_[1]:
                combine(flags, self._evaluate(clause), out=flags)
        elif column := self._by_key[filter_[1]].get(filter_[2]):
            for rows in column.rows(operator, filter_[3]):
                flags[rows] = True
        return flags
