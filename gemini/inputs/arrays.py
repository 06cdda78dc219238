"""Users' arrays, checked once on their way in."""

from numbers import Real
from typing import Any

import numpy as np

from gemini.inputs.dataframes import unwrapped
from index_store.native.dtypes import KINDS
from index_store.native.threads import spans
from index_store.rows import CHUNK_BYTES, Array

# Differences and norms of numbers up to this size are finite at any width.
LARGEST_VALUE = 1e300
_FLOAT32 = np.dtype(np.float32)


def as_real_array(objects: Any, first_row: int = 0) -> Array:
    """`objects` as an array of a real dtype, not copied if it already is one."""
    if type(objects) is np.ndarray and objects.dtype in KINDS:
        return objects
    objects = unwrapped(objects)
    if isinstance(objects, np.ma.MaskedArray) and np.ma.is_masked(objects):
        row = np.argwhere(np.atleast_2d(objects.mask))[0, 0]
        raise ValueError(f"row {first_row + row} has masked values; fill them first")
    if type(objects) is list and _first_text(objects) is not None:
        _refuse_text(objects, first_row)  # NumPy would give every value the room of the longest.
    try:
        values = np.asarray(objects)
    except ValueError as error:
        raise ValueError(_uneven_rows(objects, first_row) or str(error)) from None
    if _is_narrow_type(values.dtype):
        return values.astype(np.float32)
    if values.dtype.kind in "biuf":
        return values
    if values.ndim == 0:
        raise TypeError(f"expected an array of real numbers, not {type(objects).__name__}")
    if values.dtype.kind not in "OUS":
        raise TypeError(f"expected real numbers, not values of dtype {values.dtype}")
    if values.dtype == object and values.ndim == 1 and any(map(np.ndim, values)):
        return as_real_array(values.tolist(), first_row)  # A column that holds vectors.
    for place, value in np.ndenumerate(np.atleast_2d(np.asarray(objects, object))):
        if isinstance(value, np.generic) and _is_narrow_type(value.dtype):
            value = float(value)
        if not isinstance(value, Real | np.bool_) or isinstance(value, np.timedelta64):
            raise TypeError(f"row {first_row + place[0]} holds {value!r}, not a real number")
        if abs(value) > LARGEST_VALUE:  # type: ignore[operator]
            raise out_of_range(first_row + place[0], place[-1], value)
    return values.astype(np.float64)


def _first_text(values: list[Any]) -> str | None:
    """The first string in nested lists."""
    if values and type(values[0]) in (float, int):
        try:
            sum(values)  # The quickest test that they are all numbers.
        except (TypeError, ValueError, OverflowError):
            pass
        else:
            return None
    for value in values:
        text = _first_text(value) if type(value) is list else value
        if isinstance(text, str):
            return text
    return None


def _refuse_text(objects: list[Any], first_row: int) -> None:
    has_rows = any(np.iterable(each) and not isinstance(each, str) for each in objects)
    if has_rows and (cause := _uneven_rows(objects, first_row)):
        raise ValueError(cause)
    for row, values in enumerate(objects if has_rows else [objects], first_row):
        if (text := _first_text([values])) is not None:
            raise TypeError(f"row {row} holds {text!r:.80}, not a real number")


def _is_narrow_type(dtype: np.dtype[Any]) -> bool:
    """Whether it is a type of `ml_dtypes`, such as bfloat16, whose every value float32 holds."""
    return dtype.type.__module__ == "ml_dtypes" and bool(np.can_cast(dtype, np.float32))


def _uneven_rows(rows: Any, first_row: int) -> str | None:
    lengths = []
    for row, given in enumerate(rows, first_row):
        if isinstance(given, str | bytes) or not hasattr(given, "__len__"):
            return f"row {row} is {given!r:.80}, not a vector as other rows are"
        lengths.append(len(given))
    for row, length in enumerate(lengths):
        if length != lengths[0]:
            return (
                f"row {first_row + row} has {length} values, but row {first_row} has {lengths[0]}"
            )
    return None


def out_of_range(row: int, column: int, value: Any) -> ValueError:
    """The error for a value that `in_range` refuses."""
    shown = str(value).replace("nan", "NaN")
    return ValueError(
        f"row {row} holds {shown} in column {column}; "
        f"values must be finite and at most {LARGEST_VALUE:g} in magnitude"
    )


def in_range(values: Array) -> Array:
    """Whether each float is finite and small enough to compute with."""
    if values.itemsize <= 4:
        return np.isfinite(values)
    return np.abs(values) <= LARGEST_VALUE


def check_finite(values: Array, first_row: int = 0) -> None:
    """Refuse a 2-D array that holds NaN, infinity or a value too large to compute with."""
    if values.dtype.kind != "f":
        return
    if values.nbytes > CHUNK_BYTES and len(values) > 1:
        for span in spans(len(values), max(CHUNK_BYTES // values[0].nbytes, 1)):
            check_finite(values[span], first_row + span.start)
    elif 0 in in_range(values).tobytes():  # For a few rows, this is far quicker than `all`.
        row, column = np.argwhere(~in_range(values))[0]
        raise out_of_range(first_row + row, column, values[row, column])


def check_width(given: int, width: int | None, first_row: int = 0) -> None:
    """Refuse rows of `given` values if another width is expected."""
    if width is not None and given != width:
        raise ValueError(f"row {first_row} has {given} values, but {width} are expected")


def as_matrix(objects: Any, width: int | None = None, first_row: int = 0) -> tuple[Array, bool]:
    """Checked vectors as a 2-D array, and whether they came as one 1-D vector."""
    # One float32 vector is the usual query, and the calls below would be a twentieth of its search.
    is_usual = (
        type(objects) is np.ndarray and objects.shape == (width,) and objects.dtype is _FLOAT32
    )
    if is_usual and 0 not in np.isfinite(objects).tobytes():
        return objects[None], True
    values = as_real_array(objects, first_row)
    if values.shape == (0,):
        return values.reshape(0, width or 1), False
    single = values.ndim == 1
    if single:
        values = values[None]
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(
            f"expected a vector or a 2-D array with one vector per row, not shape {values.shape}"
        )
    check_width(values.shape[1], width, first_row)
    check_finite(values, first_row)
    return values, single
