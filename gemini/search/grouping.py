"""The nearest object for each of the nearest distinct values of a key."""

from collections.abc import Callable, Hashable
from typing import Any

from gemini.search.ranking import Ranking, joined
from index_store.columns.filters import Filter, one_of
from index_store.columns.values import KINDS, Record, values_at
from index_store.native.threads import spans
from index_store.snapshot import LiveSegment, Snapshot, metadata_at, passing

_OBJECTS_PER_GROUP = 3
_LEAST_COMBINED_ROUND = 32
_GROWTH = 2
_PARSED_AT_ONCE = 64


def _comparable(value: Any) -> tuple[str, Hashable]:
    """A form of the value in which, as in filters, 1 equals 1.0 but not True."""
    if type(value) is list:
        return "list", tuple(map(_comparable, value))
    if type(value) is dict:
        return "dict", frozenset((key, _comparable(item)) for key, item in value.items())
    return KINDS[type(value)], value


class Groups:
    """The values of a key that have been met so far. A list or a dict is one value."""

    def __init__(self, key: str) -> None:
        self._key = key
        self._met: set[tuple[tuple[str, Hashable], ...]] = set()

    def __len__(self) -> int:
        return len(self._met)

    def add(self, record: Record) -> bool:
        """Note the dict's value, and say whether it is a new one. Without the key it has none."""
        values = values_at(record, self._key)
        if not values:
            return False
        before = len(self._met)
        self._met.add(tuple(map(_comparable, values)))
        return len(self._met) > before

    def unmet(self) -> Filter:
        """A filter that passes every object with a new value, and none with a met scalar."""
        single = (values[0] for values in self._met if len(values) == 1)
        scalars = one_of(self._key, [value for kind, value in single if kind in KINDS.values()])
        met = "$and", (("$single", self._key), scalars)
        return "$and", (("$exists", self._key), ("$not", met))


def round_size(wanted: int | None, is_combined: bool) -> int | None:
    """How many objects to ask for in a round, to find so many groups."""
    if wanted is None:
        return None
    if is_combined:  # Each of its queries brings this many.
        return max(wanted, _LEAST_COMBINED_ROUND)
    return _OBJECTS_PER_GROUP * wanted


def _first_of_groups(
    snapshot: Snapshot, found: Ranking, groups: Groups, wanted: int | None
) -> Ranking:
    """Those of the objects that start a group, until there are `wanted` groups."""
    kept = []
    for span in spans(len(found.positions), _PARSED_AT_ONCE):
        records = metadata_at(snapshot.places_at(found.positions[span].tolist()))
        for at, record in enumerate(records, span.start):
            if len(groups) != wanted and groups.add(record):
                kept.append(at)
        if len(groups) == wanted:
            break
    return found.take(kept)


def nearest_groups(
    snapshot: Snapshot,
    parts: tuple[LiveSegment, ...],
    found: Ranking,
    key: str,
    wanted: int | None,
    asked: int | None,
    search: Callable[[tuple[LiveSegment, ...], int], Ranking],
) -> Ranking:
    """The first object of each of the `wanted` nearest groups, or of all if there are fewer.

    `found` is a query's first round in `parts`, for `asked` objects, and `search(parts, k)` makes
    further ones. Each leaves out the objects and the groups that were met, so it continues the same
    ranking, and a large group costs nothing.
    """
    groups = Groups(key)
    rounds = []
    while True:
        rounds.append(_first_of_groups(snapshot, found, groups, wanted))
        if asked is None or len(found.positions) < asked or len(groups) == wanted:
            return joined(rounds)
        unseen = [part.without_positions(found.positions) for part in parts]
        parts = passing(unseen, groups.unmet())
        if not len(rounds[-1].positions):  # The filter cannot leave out a met list or dict.
            asked *= _GROWTH
        found = search(parts, asked)
