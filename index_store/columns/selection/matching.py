"""Following a filter's plan by NumPy: the most selective condition first, the rest on its rows."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from index_store.columns import by_key
from index_store.columns.row_set import RowSet
from index_store.columns.selection import row_tests
from index_store.columns.selection.plans import (
    AnyOf,
    FilterPlan,
    Lookup,
    Negation,
    RowTest,
)
from index_store.columns.selection.sorted_column import NO_VALUES, count_in
from index_store.columns.selection.sorted_metadata import SortedMetadata, long_keys

# A column of long strings is sorted only for a filter that would parse this share of it anyway.
_SORTING_SHARE = 1 / 8


class _Step(NamedTuple):
    """A plan, applied to one metadata. `passing` gives those of some rows that pass it."""

    most_rows: float
    parses_rows: bool
    passing: Callable[[RowSet], RowSet]


def matching(metadata: SortedMetadata, plan: FilterPlan, within: RowSet) -> RowSet:
    """Those of some rows that pass."""
    return _step(metadata, plan).passing(within) if within.count else within


def _step(metadata: SortedMetadata, plan: FilterPlan) -> _Step:
    if isinstance(plan, Lookup):
        return _lookup(metadata, plan)
    if isinstance(plan, RowTest):
        return _Step(math.inf, True, partial(row_tests.passing, metadata, plan.condition))
    if isinstance(plan, Negation):
        negated = _step(metadata, plan.plan)
        return _Step(math.inf, negated.parses_rows, lambda rows: rows - negated.passing(rows))
    steps = [_step(metadata, each) for each in plan.plans]
    steps.sort(key=lambda step: (step.most_rows, step.parses_rows))
    parses_rows = any(step.parses_rows for step in steps)
    if isinstance(plan, AnyOf):
        return _Step(sum(step.most_rows for step in steps), parses_rows, partial(_any, steps))
    return _Step(steps[0].most_rows, parses_rows, partial(_all, steps))


def _all(steps: list[_Step], rows: RowSet) -> RowSet:
    for step in steps:
        if rows.count:
            rows = step.passing(rows)
    return rows


def _any(steps: list[_Step], rows: RowSet) -> RowSet:
    found = steps[0].passing(rows)
    for step in steps[1:]:
        found |= step.passing(rows - found if step.parses_rows else rows)
    return found


def _lookup(metadata: SortedMetadata, lookup: Lookup) -> _Step:
    key, type_, bounds = lookup
    if bounds and type_ == by_key.LONG and metadata.awaits_sorting(key, type_):
        unsorted = metadata.count(key, type_)
        return _Step(unsorted, True, partial(_long_passing, metadata, lookup, unsorted))
    if bounds and (found := metadata.scan(key, type_, bounds)) is not None:
        return _Step(found.count, False, lambda rows: found & rows)
    column = metadata.column(key, type_) if bounds else NO_VALUES
    spans = column.spans(bounds)
    if not (count := count_in(spans)):
        return _Step(0, False, lambda rows: RowSet.of_ascending(np.empty(0, np.int32), rows.size))
    return _Step(count, False, partial(column.passing, spans))


def _long_passing(metadata: SortedMetadata, lookup: Lookup, unsorted: int, rows: RowSet) -> RowSet:
    """Look among long strings that are not sorted yet. A few rows are parsed instead."""
    key, type_, bounds = lookup
    if rows.count >= unsorted * _SORTING_SHARE:
        metadata.column(key, type_)
        return _lookup(metadata, lookup).passing(rows)
    listed = rows.rows
    passed = [
        any(bisect_right(bounds, text) % 2 for text in long_keys(record, key))
        for record in metadata.records(listed)
    ]
    return RowSet.of_ascending(listed[np.array(passed, np.bool_)], rows.size)
