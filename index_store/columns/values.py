"""Metadata values: how users' types are stored, and which values a key or a path names."""

import datetime as dt
import math
import os
from collections.abc import Mapping, Set
from decimal import Decimal
from enum import Enum
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any
from uuid import UUID

import numpy as np

from index_store.serialization import plain

Record = dict[str, Any]

MAX_DEPTH = 100  # Of the dicts and lists in metadata, and of the operators in a filter.

# Values are compared only within their kind, so True is not 1 and no string exceeds a number.
KINDS = {bool: "boolean", int: "number", float: "number", str: "string", type(None): "null"}

_HOLDS_NAT = "it holds NaT, a missing time; use None, or as metadata give the data frame itself"
_KEPT_AS_TEXT = (UUID, IPv4Address, IPv4Network, IPv6Address, IPv6Network)
_LARGEST_EXACT_FLOAT = 2**53  # Beyond it, floats skip whole numbers.


def to_utf8(text: str) -> bytes:
    """UTF-8 that keeps lone surrogates, as in odd file names. It sorts by code point."""
    return text.encode("utf-8", "surrogatepass")


def stored_form(value: Any, depth: int = 0) -> Any:
    """The value in JSON's own types. JSON itself would quietly turn any key into a string."""
    if type(value) in KINDS:
        return value
    if type(value) is dict and _is_flat(value) and depth < MAX_DEPTH:
        return value
    if isinstance(value, Enum):
        return stored_form(value.value, depth)
    if isinstance(value, str):
        return str.__str__(value)  # A subclass may have a `str` of its own.
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, dt.date | np.datetime64):
        return _time_text(value)
    if isinstance(value, Decimal):
        return _number(value)
    if isinstance(value, dt.time):
        return _clock_text(value)
    if isinstance(value, dt.timedelta | np.timedelta64):
        return _seconds(value)
    if isinstance(value, _KEPT_AS_TEXT):
        return str(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if depth >= MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep")
    if isinstance(value, np.ndarray) and value.dtype.kind in "Mm":
        return stored_form(list(value) if value.ndim else value[()], depth)
    if isinstance(value, list | tuple):
        return [stored_form(item, depth + 1) for item in value]
    if isinstance(value, Set):
        return sorted((stored_form(item, depth + 1) for item in value), key=_order_in_set)
    if not isinstance(value, Mapping):
        return None if is_pandas_na(value) else stored_form(plain(value), depth)
    for key in value:
        if not isinstance(key, str):
            raise TypeError(f"its key {key!r} is not a string")
    return {str.__str__(key): stored_form(item, depth + 1) for key, item in value.items()}


def is_pandas_na(value: Any) -> bool:
    """Whether it is `pandas.NA`, without importing pandas."""
    return type(value).__name__ == "NAType"


def _order_in_set(item: Any) -> tuple[str, Any]:
    """A key that sorts any stored values, since a set's own order differs between processes."""
    kind = KINDS.get(type(item), "list")
    return kind, repr(item) if kind in ("list", "null") else item


def _number(value: Decimal) -> int | float:
    """An exact integer if the decimal has no places or is a large whole number, or else a float."""
    nearest = math.nan if value.is_nan() else float(value)
    if not math.isfinite(nearest) or value != value.to_integral_value():
        return nearest
    has_places = int(value.as_tuple().exponent) < 0
    return nearest if has_places and abs(nearest) < _LARGEST_EXACT_FLOAT else int(value)


def _seconds(duration: dt.timedelta | np.timedelta64) -> float:
    """A duration in seconds, to the microsecond."""
    if isinstance(duration, dt.timedelta):
        return dt.timedelta.total_seconds(duration)
    if np.isnat(duration):
        raise ValueError(_HOLDS_NAT)
    if np.datetime_data(duration.dtype)[0] in ("Y", "M", "generic"):
        raise ValueError(f"the duration {duration!r} is no fixed number of seconds")
    return float(duration.astype("m8[us]") / np.timedelta64(1, "s"))


def _clock_text(time: dt.time) -> str:
    """A time of day in ISO 8601 of one width. One with an offset is moved to UTC."""
    on_any_day = dt.datetime.combine(dt.date(2000, 1, 1), time, tzinfo=None)
    in_utc = on_any_day - (time.utcoffset() or dt.timedelta())
    return in_utc.time().isoformat(timespec="microseconds")


def _is_flat(record: dict[Any, Any]) -> bool:
    return set(map(type, record)) <= {str} and set(map(type, record.values())) <= KINDS.keys()


def _time_text(value: dt.date | np.datetime64) -> str:
    """ISO 8601 of one width, in UTC, so that the order of the strings is the order in time."""
    if value != value:
        raise ValueError(_HOLDS_NAT)
    time: Any = value
    if isinstance(value, np.datetime64):
        is_day = np.datetime_data(value.dtype)[0] in ("Y", "M", "W", "D")
        time = value.astype("M8[D]" if is_day else "M8[us]").item()
    try:
        if isinstance(time, dt.datetime):
            is_naive = time.utcoffset() is None
            time = time.replace(tzinfo=dt.UTC) if is_naive else time.astimezone(dt.UTC)
            return dt.datetime.isoformat(time, timespec="microseconds")
        return dt.date.isoformat(time)
    except (OverflowError, TypeError):  # NumPy gives an integer for a year that Python lacks.
        raise ValueError(f"the time {value} is outside the years 1 to 9999 in UTC") from None


def values_by_path(record: Record) -> dict[str, list[Any]]:
    """What each key and dotted path names. A list counts itself, and then each of its items.

    A path goes through dicts and lists of dicts. A literal key hides a path of the same spelling.
    """
    found = {key: _with_items(value) for key, value in record.items()}
    for key, held in list(found.items()):
        for inner in held:
            if type(inner) is dict:
                for name, values in values_by_path(inner).items():
                    if (path := f"{key}.{name}") not in record:
                        found.setdefault(path, []).extend(values)
    return found


def values_at(record: Record, path: str) -> list[Any]:
    """One entry of `values_by_path`, or an empty list."""
    if path in record:
        return _with_items(record[path])
    return values_by_path(record).get(path, []) if "." in path else []


def _with_items(value: Any) -> list[Any]:
    return [value, *value] if type(value) is list else [value]
