"""Splitting what a user gives as objects or queries into the values of each field."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.dataframes import unwrapped
from index_store.columns.records import is_row, labels_of

_MISSING_KINDS = ("NoneType", "NAType", "float", "float64")


def values_by_field(given: Any, names: Sequence[str | None]) -> list[Any]:
    """Each field's values or `None`, from a dict, a list of dicts or a frame. Else all get all."""
    if names[0] is None:
        return [given]
    given = _rows_as_dicts(given, names)
    if isinstance(given, Mapping):
        expect_known(given, names)
        return [_value_in(given, name) for name in names]
    if isinstance(given, list | tuple) and any(isinstance(each, Mapping) for each in given):
        for row, each in enumerate(given):
            if not isinstance(each, Mapping):
                raise TypeError(f"row {row} holds {each!r:.80}, but other rows are dicts by field")
            expect_known(each, names)
        return [[_value_in(each, name) for each in given] for name in names]
    columns = _column_names(given)
    if any(column in names for column in columns):
        expect_known(columns, names)
        return [_frame_column(given[name]) if name in columns else None for name in names]
    return [given] * len(names)


def _value_in(record: Mapping[Any, Any], name: str | None) -> Any:
    return None if _is_missing(record.get(name)) else record[name]


def _rows_as_dicts(given: Any, names: Sequence[str | None]) -> Any:
    """A row that names fields, or a list of such rows, as dicts. A row would pass for a batch."""
    if (cells := _cells_by_field(given, names)) is not None:
        return cells
    if isinstance(given, list | tuple) and given and _cells_by_field(given[0], names):
        return [_cells_by_field(each, names) or each for each in given]
    return given


def _cells_by_field(row: Any, names: Sequence[str | None]) -> dict[Any, Any] | None:
    """The cells of an SQL row, a named tuple or a frame's row, if a column is named as a field."""
    if isinstance(row, Mapping | str) or not is_row(row):
        return None
    labels = labels_of(row)
    return dict(zip(labels, row, strict=True)) if any(name in labels for name in names) else None


def _column_names(given: Any) -> list[Any]:
    """The columns of a data frame or an Arrow table."""
    if isinstance(given, str | list):
        return []
    return list(getattr(given, "column_names", getattr(given, "columns", ())))


def _frame_column(column: Any) -> Any:
    """A column of a frame. If pandas has nothing in it, it would pass for a vector of NaNs."""
    is_empty = hasattr(column, "isna") and column.isna().all()
    return [None] * len(column) if is_empty else column


def expect_known(given: Any, names: Sequence[str | None]) -> None:
    """Raise `ValueError` if one of the given names is not that of a field."""
    for name in given:
        if name not in names or name is None:
            known = ", ".join(map(repr, names))
            raise ValueError(f"the index has no field {name!r:.80}; its fields are {known}")


def as_items(values: Any) -> list[Any] | None:
    """The items of a list, or of a column of Python objects. Anything else gives `None`."""
    if isinstance(values, list | tuple):
        return list(values)
    if isinstance(values, str) or not hasattr(values, "__array__"):
        return None
    if hasattr(values, "to_pylist"):
        return list(values.to_pylist()) if values.null_count else as_items(unwrapped(values))
    is_column = getattr(values, "ndim", 1) == 1 and hasattr(values, "to_list")
    if is_column or (isinstance(values, np.ndarray) and values.ndim == 1):
        is_numeric = np.asarray(values[:1]).dtype.kind in "biuf" and not _has_nulls(values)
        return None if is_numeric else list(values)
    return None


def _has_nulls(column: Any) -> bool:
    return hasattr(column, "null_count") and bool(column.null_count())


def present_flags(items: Sequence[Any]) -> NDArray[np.bool_]:
    """Which of a batch's items are values: not `None`, nor what a frame has for a missing one."""
    kinds = set(map(type, items))
    is_one_vector = all(issubclass(kind, int | float | np.number) for kind in kinds)
    if is_one_vector or not any(kind.__name__ in _MISSING_KINDS for kind in kinds):
        return np.ones(len(items), np.bool_)
    return np.array([not _is_missing(item) for item in items], np.bool_)


def _is_missing(item: Any) -> bool:
    if isinstance(item, float):
        return item != item
    return item is None or type(item).__name__ == "NAType"
