"""Columns of ids, all int64 or all strings, and how users' ids become one."""

from collections.abc import Iterable, Mapping, Sequence
from hashlib import blake2b
from typing import Any, Self
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from index_store.cache import cached_property
from index_store.errors import damaged, parsing
from index_store.rows import Allocate, Array, Arrays, Ragged, checked_array

LEAST_ID, GREATEST_ID = -(2**63), 2**63 - 1

_FEW, _NOWHERE = 512, np.empty(0, np.int64)


class HugeIdError(ValueError):
    """An integer that no object can have as its id."""


def _keys_of(texts: Iterable[bytes]) -> NDArray[np.int64]:
    digests = b"".join([blake2b(text, digest_size=8).digest() for text in texts])
    return np.frombuffer(digests, "<i8")


class Ids:
    """Ids in order of insertion. `keys` are the integers themselves, or hashes of the `texts`."""

    origin = "an array in memory"

    def __init__(self, keys: NDArray[np.int64], texts: Ragged | None = None) -> None:
        self.keys, self.texts = keys, texts

    @classmethod
    def from_strings(cls, strings: Iterable[str]) -> Self:
        """A column of string ids. Lone surrogates, as in odd file names, are kept."""
        texts = [string.encode("utf-8", "surrogatepass") for string in strings]
        return cls(_keys_of(texts), Ragged.from_bytes(texts))

    @classmethod
    def from_arrays(cls, arrays: Arrays, size: int, origin: str) -> Self:
        """The inverse of `to_arrays`."""
        texts = Ragged.from_arrays(arrays, np.uint8) if "offsets" in arrays else None
        if texts is not None:
            texts.origin = origin
            checked_array(arrays, "offsets", np.int64, size + 1)
        ids = cls(checked_array(arrays, "keys", np.int64, size), texts)
        ids.order = checked_array(arrays, "order", np.int64, size) if "order" in arrays else None
        ids.origin = origin
        return ids

    def to_arrays(self) -> dict[str, Array]:
        """The column as plain numeric arrays, for storing."""
        texts = {} if self.texts is None else self.texts.to_arrays()
        order = {} if self.order is None else {"order": self.order}
        return {"keys": self.keys, **order, **texts}

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def kind(self) -> str:
        """Either "integer" or "string"."""
        return "integer" if self.texts is None else "string"

    @cached_property
    def order(self) -> NDArray[np.int64] | None:
        """The places in order of their keys, the later last among equals; `None` if they ascend."""
        if len(self) < 2 or (self.keys[:-1] <= self.keys[1:]).all():
            return None
        return np.argsort(self.keys, kind="stable")

    def at(self, places: Array) -> Array:
        """The ids at an array of places: int64, or `str` objects."""
        if self.texts is None:
            return self.keys[places]
        texts = self.texts.to_bytes(places.ravel())
        try:
            strings = [text.decode("utf-8", "surrogatepass") for text in texts]
        except UnicodeDecodeError as error:
            raise damaged(self.origin, "an id is not UTF-8") from error
        return np.array(strings, object).reshape(places.shape)

    def item(self, place: int) -> int | str:
        """One id. For a few it is quicker than `at`."""
        if self.texts is None:
            return int(self.keys.item(place))
        try:
            return str(self.texts.view_of(place), "utf-8", "surrogatepass")
        except UnicodeDecodeError as error:
            raise damaged(self.origin, "an id is not UTF-8") from error

    def to_array(self) -> Array:
        """All the ids, as a new array."""
        return self.at(np.arange(len(self)))

    def describe(self, places: Array) -> str:
        """The first few of the ids at `places`, for a message."""
        named = ", ".join(map(repr, self.at(places[:5]).tolist()))
        return named if len(places) <= 5 else f"{named} and {len(places) - 5:,} more"

    def take(self, places: Array, allocate: Allocate = np.empty) -> "Ids":
        """A copy of the ids at `places`."""
        texts = None if self.texts is None else self.texts.take(places, allocate)
        return Ids(self.keys[places], texts)

    def part(self, span: slice) -> "Ids":
        """Consecutive ids, sharing memory with these."""
        return Ids(self.keys[span], None if self.texts is None else self.texts.part(span))

    def copy(self) -> "Ids":
        """The ids in memory of their own."""
        return self.concat([])

    def concat(self, others: Sequence["Ids"], allocate: Allocate = np.empty) -> "Ids":
        """A copy of these ids and then the others', which are of the same kind."""
        keys = np.concatenate([ids.keys for ids in (self, *others)])
        if self.texts is None:
            return Ids(keys)
        texts = [ids.texts for ids in others if ids.texts is not None]
        return Ids(keys, self.texts.concat(texts, allocate))

    @cached_property
    def _key_set(self) -> frozenset[int]:
        return frozenset(self.keys.tolist())

    def find(self, wanted: "Ids") -> tuple[Array, Array]:
        """Which of `wanted`, of the same kind, are here, and the last place of each of those."""
        # A load checks each batch against dozens of small segments, which nearly never hold any.
        if max(len(self), len(wanted)) <= _FEW and self._key_set.isdisjoint(wanted._key_set):
            return _NOWHERE, _NOWHERE
        with parsing(self.origin):
            slots = self.keys.searchsorted(wanted.keys, "right", self.order) - 1
            places = slots if self.order is None else self.order[slots]
            found = (self.keys[places] == wanted.keys).nonzero()[0]
            places = places[found]
        if self.texts is None or wanted.texts is None or not len(found):
            return found, places
        texts = zip(self.texts.to_bytes(places), wanted.texts.to_bytes(found), strict=True)
        for at, (held, sought) in enumerate(texts):
            if held != sought:  # Two strings with one hash.
                rivals = np.flatnonzero(self.keys == wanted.keys[found[at]])
                by_text = dict(zip(self.texts.to_bytes(rivals), rivals, strict=True))
                places[at] = by_text.get(sought, -1)
        return found[places >= 0], places[places >= 0]

    def refuse_repeats(self) -> None:
        """Raise `ValueError` if an id occurs twice."""
        ordered = np.sort(self.keys)
        shared = ordered[1:][ordered[1:] == ordered[:-1]]
        if not len(shared):
            return
        suspects = np.flatnonzero(np.isin(self.keys, shared))
        first_rows: dict[Any, int] = {}
        for row, id_ in zip(suspects.tolist(), self.at(suspects).tolist(), strict=True):
            if first_rows.setdefault(id_, row) != row:
                raise ValueError(
                    f"the id {id_!r} is given twice: in rows {first_rows[id_]} and {row}"
                )


def read_ids(given: Any, skip_huge: bool = False) -> Ids:
    """Check a user's ids: one, or any sequence or column of them. May share the user's memory."""
    if isinstance(given, Ids):
        return given
    items = _items_of(given)
    if isinstance(items, np.ndarray):
        return Ids(items.astype(np.int64, copy=False))
    try:
        return _from_list(items)
    except HugeIdError:
        if not skip_huge:
            raise
        return _from_list([id_ for id_ in items if LEAST_ID <= id_ <= GREATEST_ID])


def read_known_ids(given: Any) -> Ids:
    """A user's ids, of which an impossible one is as unknown as any other."""
    try:
        return read_ids(given)
    except HugeIdError as error:
        raise KeyError(str(error)) from None


def read_sought_ids(given: Any, kind: str | None) -> Ids:
    """A user's ids, of which unknown ones will be ignored, for an index with ids of `kind`.

    Ids of the other kind are refused, since ignoring them all would hide the mistake.
    """
    ids = read_ids(given, skip_huge=True)
    if len(ids) and kind not in (None, ids.kind):
        raise TypeError(
            f"this index has {kind} ids, but was given the {ids.kind} {ids.describe(np.arange(1))}"
        )
    return ids


def _items_of(given: Any) -> Array | list[Any]:
    """An array of integers that are sure to fit, or a list that is yet to be checked."""
    if isinstance(given, str | int | np.integer | UUID):
        return [given]
    if hasattr(given, "to_pylist"):  # Arrow, whose nulls NumPy would turn into NaN.
        return list(given.to_pylist())
    if isinstance(given, range) and max(abs(given.start), abs(given.stop)) < 2**52:
        return np.arange(given.start, given.stop, given.step)
    if hasattr(given, "__array__"):
        array = np.atleast_1d(np.asanyarray(given))
        if array.ndim > 1:
            raise ValueError(f"ids must be one-dimensional, not of shape {array.shape}")
        if array.dtype.kind in "iu" and np.can_cast(array.dtype, np.int64):
            return array.tolist() if np.ma.is_masked(array) else np.asarray(array)
        return array.tolist() if array.dtype.kind in "uUTO" else list(array)
    if not isinstance(given, Iterable) or isinstance(given, bytes | bytearray | Mapping):
        raise TypeError(
            f"ids must be integers, strings or UUIDs, not {type(given).__name__}: {given!r}"
        )
    return list(given)


def _kind_of(type_: type) -> str | None:
    if issubclass(type_, int | np.integer) and type_ not in (bool, np.timedelta64):
        return "integer"
    return "string" if issubclass(type_, str | UUID) else None


def _from_list(items: list[Any]) -> Ids:
    types = set(map(type, items))
    kinds = set(map(_kind_of, types))
    if kinds == {"string"}:
        return Ids.from_strings(str(id_) if isinstance(id_, UUID) else id_ for id_ in items)
    if kinds <= {"integer"}:
        try:
            return Ids(np.fromiter(items if types == {int} else map(int, items), np.int64))
        except OverflowError:
            row = next(at for at, id_ in enumerate(items) if not LEAST_ID <= id_ <= GREATEST_ID)
            raise HugeIdError(f"the id {items[row]} in row {row} does not fit in int64") from None
    first = _kind_of(type(items[0]))
    row = next(at for at, id_ in enumerate(items) if not first or _kind_of(type(id_)) != first)
    raise TypeError(
        f"ids must be all integers or all strings, but row {row} has the "
        f"{type(items[row]).__name__} {items[row]!r}"
    )
