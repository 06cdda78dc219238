"""Which rows of some metadata pass a filter."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from index_store.columns.by_key import LONG, LONGEST_STRING, Column
from index_store.columns.comparisons import COMPARISONS, TESTS
from index_store.columns.filters import Filter, keys_in
from index_store.columns.metadata import Metadata
from index_store.columns.values import to_utf8, values_at
from index_store.errors import parsing
from index_store.native.threads import spans
from index_store.rows import Array

Flags = NDArray[np.bool_]
_TEXT_ROWS = 1024  # Rows with long text that are in memory at once.


def matching(metadata: Metadata, filter_: Filter) -> Flags:
    """One flag for each row."""
    with parsing(metadata.origin):
        return _evaluate(metadata, metadata.columns_for(set(keys_in(filter_))), filter_)


def _evaluate(
    metadata: Metadata, columns: dict[str, list[tuple[str, Column]]], filter_: Filter
) -> Flags:
    operator = filter_[0]
    if operator == "$not":
        return ~_evaluate(metadata, columns, filter_[1])
    flags = np.full(len(metadata), operator == "$and")
    if operator in ("$and", "$or"):
        combine = np.logical_and if operator == "$and" else np.logical_or
        for clause in filter_[1]:
            combine(flags, _evaluate(metadata, columns, clause), out=flags)
    elif operator in ("$exists", "$single"):
        counts = np.zeros(len(metadata), np.int64)
        for _, column in columns[filter_[1]]:
            np.add.at(counts, column.ranks, 1)
        flags = counts > 0 if operator == "$exists" else counts == 1
    else:
        _, key, kind, operand = filter_
        for type_, column in columns[key]:
            if compare := COMPARISONS[kind].get(type_):
                flags[column.ranks[compare(column, operator, operand)]] = True
            elif (kind, type_) == ("string", LONG):
                flags[list(_long_matches(metadata, column, key, operator, operand))] = True
    return flags


def _long_matches(
    metadata: Metadata, column: Column, key: str, test: str, operand: Any
) -> Iterator[int]:
    """The rows whose long strings pass. Only those that might are parsed."""
    ranks = column.ranks
    if test == "$in":
        operand = {text for text in operand if len(text) > LONGEST_STRING}
        ranks = ranks[np.isin(column.values, list(map(len, operand)))] if operand else ranks[:0]
    for span in spans(len(ranks), _TEXT_ROWS):
        suspects = ranks[span]
        if test in ("$contains", "$startswith"):
            suspects = _mentioning(metadata, suspects, operand)
        for rank, record in zip(suspects.tolist(), metadata.records(suspects), strict=True):
            if any(type(x) is str and TESTS[test](x, operand) for x in values_at(record, key)):
                yield rank


def _mentioning(metadata: Metadata, ranks: Array, text: str) -> Array:
    """The rows whose JSON has the text anywhere: in UTF-8, or in ASCII as format 1 wrote it."""
    rows = metadata.rows.to_bytes(ranks)
    found = np.zeros(len(ranks), np.bool_)
    for spelling in {to_utf8(json.dumps(text, ensure_ascii=each)[1:-1]) for each in (True, False)}:
        found |= [spelling in row for row in rows]
    mentioning: Array = ranks[found]
    return mentioning
