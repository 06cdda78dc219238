"""Ids on the wire. JavaScript rounds integers beyond 2**53, so they may travel as strings."""

import re
from typing import Any

from index_store.snapshot import Snapshot

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


def read_ids(snapshot: Snapshot, given: Any) -> Any:
    """One id, a list or `None`. If the collection's ids are integers, so are strings of digits."""
    if given is None or snapshot.id_kind != "integer":
        return given
    return [_as_integer(each) for each in given] if isinstance(given, list) else _as_integer(given)


def _as_integer(id_: Any) -> Any:
    return int(id_) if isinstance(id_, str) and _INTEGER.fullmatch(id_) else id_


def written_ids(ids: list[Any], as_strings: bool) -> list[Any]:
    """Ids as an answer gives them."""
    return list(map(str, ids)) if as_strings else ids
