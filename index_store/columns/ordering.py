"""The one order of metadata values of all kinds, for facets and for sorting by a key."""

from typing import Any

from index_store.columns.values import KINDS

_KINDS_IN_ORDER = ("boolean", "number", "string", "null")
_PLACES = {type_: _KINDS_IN_ORDER.index(kind) for type_, kind in KINDS.items()}


def sort_key(value: Any) -> tuple[int, Any]:
    """A key by which booleans come before numbers, those before strings, and `None` last.

    Two values have equal keys if a filter takes them for equal: 1 and 1.0, but not `True`.
    """
    return _PLACES[type(value)], value
