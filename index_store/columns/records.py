"""The forms that metadata is given in, each turned into one dict per object.

Data frames and SQL rows are known by their methods, so none of their libraries is imported.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Set
from decimal import Decimal
from typing import Any

import numpy as np

from index_store.columns.values import is_pandas_na

_NEVER_MISSING = frozenset({str, int, bool})


def is_one_record(given: Any) -> bool:
    """Whether this is the metadata of one object: a dict, an SQL row or a row of a table."""
    if isinstance(given, Mapping):
        return True
    if _is_pandas_series(given):  # Either a row of a frame, or a column of dicts.
        return _is_labelled_series(given) and not all(
            isinstance(cell, Mapping) or _is_missing(cell) for cell in given
        )
    if isinstance(given, np.void):
        return given.dtype.names is not None
    # Methods are looked up on the type, since rows and frames show their columns as attributes.
    type_ = type(given)
    if hasattr(type_, "_asdict"):  # A named tuple, or a row of SQLAlchemy's.
        return True
    has_keys = hasattr(type_, "keys") and hasattr(type_, "__getitem__")
    return has_keys and not hasattr(type_, "columns")


def is_row(given: Any) -> bool:
    """Like `is_one_record`, where a column of dicts is out of the question."""
    return _is_labelled_series(given) or is_one_record(given)


def records_of(given: Any) -> Iterator[Any]:
    """What is given for each object, from one record, a table or any sequence of records."""
    if is_one_record(given):
        return iter([given])
    if hasattr(type(given), "to_pylist"):  # Arrow
        _refuse_repeats(getattr(given, "column_names", ()))
        return map(_filled_cells, given.to_pylist())
    if hasattr(type(given), "to_dicts"):  # Polars
        return map(_filled_cells, given.to_dicts())
    if hasattr(type(given), "iloc") and given.ndim == 2:  # pandas
        _refuse_repeats(given.columns)
        return map(_filled_cells, given.to_dict("records") or [{}] * len(given))
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | Set):
        raise TypeError(f"metadata must be one dict per object, not {type(given).__name__}")
    return iter(given)


def as_mapping(record: Any) -> Mapping[Any, Any]:
    """The keys and values of one object's metadata. `None` has none."""
    if isinstance(record, dict | Mapping):
        return record
    if record is None:
        return {}
    if not is_row(record):
        advice = "; give rows that name their columns" if isinstance(record, tuple) else ""
        raise TypeError(f"it must be a dict, not {type(record).__name__}: {record!r:.200}{advice}")
    names = labels_of(record)
    _refuse_repeats(names)
    cells = dict(zip(names, record, strict=True))
    return _filled_cells(cells) if _is_from_table(record) else cells


def _is_from_table(row: Any) -> bool:
    """Whether it is a row of a frame, as from `iterrows` or `itertuples`, or of an array."""
    is_pandas_tuple = type(row).__module__.startswith("pandas.")
    return is_pandas_tuple or _is_pandas_series(row) or isinstance(row, np.void)


def _is_labelled_series(given: Any) -> bool:
    if not _is_pandas_series(given):
        return False
    return len(given) > 0 and all(isinstance(label, str) for label in given.index)


def _is_pandas_series(given: Any) -> bool:
    return hasattr(type(given), "iloc") and given.ndim == 1


def labels_of(row: Any) -> list[Any]:
    """The names of a row's columns."""
    if isinstance(row, np.void):
        return list(row.dtype.names or ())
    return list(row._fields if hasattr(row, "_asdict") else row.keys())


def _refuse_repeats(names: Iterable[Any]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"metadata has two columns of one name: {name!r}")


def _is_missing(cell: Any) -> bool:
    """Whether it is one of the ways in which tables spell an empty cell."""
    if cell is None:
        return True
    if isinstance(cell, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(cell != cell)
    if isinstance(cell, Decimal):
        return cell.is_nan()
    return is_pandas_na(cell) or type(cell).__name__ == "NaTType"


def _filled_cells(row: Any) -> Any:
    """A table's row without its empty cells."""
    if not isinstance(row, dict):
        return row
    return {
        name: cell if type(cell) in _NEVER_MISSING else _with_nulls(cell)
        for name, cell in row.items()
        if type(cell) in _NEVER_MISSING or not _is_missing(cell)
    }


def _with_nulls(cell: Any) -> Any:
    """The cell with `None` for each missing value in its lists and dicts."""
    if isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim):
        return [_with_nulls(item) for item in cell]
    if isinstance(cell, dict):
        return {key: _with_nulls(item) for key, item in cell.items()}
    return None if _is_missing(cell) else cell
