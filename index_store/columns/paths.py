"""Setting and deleting the values that a key or a dotted path names for a filter."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from index_store.columns.values import MAX_DEPTH, Record, values_at


def set_path(record: Record, path: str, value: Any) -> None:
    """Give the path this value, and make the dicts that are missing on the way to it.

    In a list of dicts it is set in each. Raises `ValueError` if another value is in the way.
    """
    if path in record or "." not in path:
        record[path] = deepcopy(value)  # A later path may change it in this record alone.
        return
    routes = list(_routes(record, path))
    in_use = [
        (key, rest)
        for key, rest in routes
        if any(values_at(inner, rest) for inner in _dicts_in(record[key]))
    ]
    leading_to_dicts = [(key, rest) for key, rest in routes if _dicts_in(record[key])]
    if chosen := in_use or leading_to_dicts[-1:]:
        for key, rest in chosen:
            for inner in _dicts_in(record[key]):
                set_path(inner, rest, value)
        return
    _create_path(record, path, value)


def _create_path(record: Record, path: str, value: Any) -> None:
    first, *others = names = path.split(".")
    if "" in names:  # A key such as ".gitignore" is no path.
        record[path] = deepcopy(value)
        return
    if len(names) > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep")
    if record.get(first) is not None:
        raise ValueError(f"{first!r} holds {record[first]!r:.80}, and not a dict")
    nested = deepcopy(value)
    for name in reversed(others):
        nested = {name: nested}
    record[first] = nested


def drop_path(record: Record, path: str) -> None:
    """Delete all that the path names, and also what a literal key of its spelling was hiding."""
    record.pop(path, None)
    for key, rest in _routes(record, path):
        for inner in _dicts_in(record[key]):
            drop_path(inner, rest)


def _routes(record: Record, path: str) -> Iterator[tuple[str, str]]:
    """Each key of the record that the path starts with, shortest first, and the path's rest."""
    dot = path.find(".")
    while dot >= 0:
        if path[:dot] in record:
            yield path[:dot], path[dot + 1 :]
        dot = path.find(".", dot + 1)


def _dicts_in(value: Any) -> list[Record]:
    return [item for item in (value if type(value) is list else [value]) if type(item) is dict]
