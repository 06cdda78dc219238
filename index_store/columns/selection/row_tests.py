"""The conditions that no sorted column answers: substrings, and tests of a list's items."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from index_store.columns import by_key
from index_store.columns.filters import SUBSTRING_TESTS, Filter
from index_store.columns.json_rows import spellings
from index_store.columns.row_set import RowSet
from index_store.columns.selection.sorted_metadata import PARSED_AT_ONCE, SortedMetadata
from index_store.columns.values import KINDS, Record, to_utf8, values_at
from index_store.errors import parsing
from index_store.native.threads import spans
from index_store.rows import Array, Ragged

_VALUES_PER_ROW = 64  # So many values of a column are searched while one row is parsed.

# Each is `test(value, operand)`.
_TESTS: dict[str, Callable[[Any, Any], bool]] = {
    "$gt": operator.gt,
    "$gte": operator.ge,
    "$lt": operator.lt,
    "$lte": operator.le,
    "$in": lambda value, operands: value in operands,
    "$contains": operator.contains,
    "$icontains": lambda value, folded: folded in value.casefold(),
    "$startswith": str.startswith,
}


def passing(metadata: SortedMetadata, condition: Filter, within: RowSet) -> RowSet:
    """Those of some rows that pass a condition. No other row is parsed."""
    if condition[0] not in SUBSTRING_TESTS:
        return _parsed(metadata, condition, within.rows)
    test, key, _, operand = condition
    columns = metadata.metadata.columns_of(key)
    strings = [columns[type_] for type_ in (by_key.STRING, by_key.LONG) if type_ in columns]
    if within.count * _VALUES_PER_ROW < sum(len(column.ranks) for column in strings):
        return _parsed(metadata, condition, within.rows)
    found = RowSet.of_ascending(np.empty(0, np.int32), within.size)
    with parsing(metadata.metadata.origin):
        if (short := columns.get(by_key.STRING)) is not None:
            texts = _folded(short.texts) if test == "$icontains" else short.texts
            ranks = short.ranks[_containing(texts, to_utf8(operand))]
            found = RowSet.of_rows(metadata.rows[ranks], within.size) & within
        if (long := columns.get(by_key.LONG)) is not None:
            suspects = RowSet.of_rows(metadata.rows[long.ranks], within.size) & within
            found |= _parsed(metadata, condition, suspects.rows)
    return found


def _parsed(metadata: SortedMetadata, condition: Filter, rows: Array) -> RowSet:
    """Those of the ascending rows whose dicts pass."""
    if condition[0] == "$contains":
        rows = rows[_mentioning(metadata, rows, condition[3])]
    passed = [passes(record, condition) for record in metadata.records(rows)]
    return RowSet.of_ascending(rows[np.array(passed, np.bool_)], metadata.size)


def _mentioning(metadata: SortedMetadata, rows: Array, text: str) -> NDArray[np.bool_]:
    """Whether each row's JSON has the text anywhere. That is far quicker than parsing it."""
    found = np.zeros(len(rows), np.bool_)
    for span in spans(len(rows), PARSED_AT_ONCE):
        contents = metadata.metadata.rows.to_bytes(metadata.ranks[rows[span]])
        for spelling in spellings(text):
            found[span] |= [spelling in content for content in contents]
    return found


def _folded(texts: Ragged) -> Ragged:
    """The texts after `str.casefold`."""
    content = texts.fields[0].tobytes()
    if content.isascii():
        return Ragged(texts.offsets, np.frombuffer(content.lower(), np.uint8))
    each = texts.to_bytes(np.arange(len(texts)))
    return Ragged.from_bytes(to_utf8(x.decode("utf-8", "surrogatepass").casefold()) for x in each)


def _containing(texts: Ragged, operand: bytes) -> NDArray[np.bool_]:
    passed = np.full(len(texts), not operand)
    text, offsets = texts.fields[0], texts.offsets
    if operand and len(operand) <= len(text):
        starts = np.flatnonzero(text[: len(text) - len(operand) + 1] == operand[0])
        for step, byte in enumerate(operand[1:], 1):
            starts = starts[text[starts + step] == byte]
        owners = offsets.searchsorted(starts, "right") - 1
        passed[owners[starts + len(operand) <= offsets[owners + 1]]] = True
    return passed


def passes(record: Record, filter_: Filter) -> bool:
    """Whether one dict passes a filter that a user can write."""
    test = filter_[0]
    if test in ("$and", "$or"):
        combine = all if test == "$and" else any
        return combine(passes(record, clause) for clause in filter_[1])
    if test == "$not":
        return not passes(record, filter_[1])
    key = filter_[1]
    values = values_at(record, key)
    if test == "$exists":
        return bool(values)
    if test == "$anyDict":
        return any(type(item) is dict and passes(item, filter_[2]) for item in _items(values))
    if test == "$anyItem":  # A list inside the list is not searched, so it counts as an empty one.
        items: list[Any] = [[] if type(item) is list else item for item in _items(values)]
        return any(passes({key: item}, filter_[2]) for item in items)
    _, _, kind, operand = filter_
    return any(KINDS.get(type(value)) == kind and _TESTS[test](value, operand) for value in values)


def _items(values: list[Any]) -> Iterator[Any]:
    """Those of the results of `values_at` that are items of a list, which they follow."""
    at = 0
    while at < len(values):
        items = values[at] if type(values[at]) is list else []
        yield from items
        at += 1 + len(items)
