"""A filter as a tree of lookups in sorted columns, and of tests that no column can answer."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from index_store.cache import Cache
from index_store.columns import by_key
from index_store.columns.filters import ORDERINGS, Filter, keys_in
from index_store.columns.selection.byte_keys import TYPES_OF_KIND, Bounds, bounds_of
from index_store.columns.selection.sorted_metadata import SortedMetadata

_CACHED_KEYS = 256
_LOOKUPS = frozenset(("$in", "$startswith", *ORDERINGS))
_COUNTS = {
    "$exists": bounds_of(by_key.COUNT, "$gte", 1),
    "$single": bounds_of(by_key.COUNT, "$in", (1,)),
}


class Lookup(NamedTuple):
    """The rows that have a value of this type, under the key, within the bounds."""

    key: str
    type_: str
    bounds: Bounds


class RowTest(NamedTuple):
    """The rows that pass a condition for which their text or their whole dict must be read."""

    condition: Filter


class AllOf(NamedTuple):
    """The rows that pass each of two or more plans."""

    plans: list["FilterPlan"]


class AnyOf(NamedTuple):
    """The rows that pass one of two or more plans."""

    plans: list["FilterPlan"]


class Negation(NamedTuple):
    """The rows that do not pass a plan."""

    plan: "FilterPlan"


FilterPlan = Lookup | RowTest | AllOf | AnyOf | Negation

NOTHING = Lookup("", by_key.NULL, ())
EVERYTHING = Negation(NOTHING)


class FilterPlanner:
    """Plans filters for some metadata together, looking only at the types that it has."""

    def __init__(self, metadata: Sequence[SortedMetadata]) -> None:
        self._metadata = metadata
        self._types: Cache[dict[str, list[str]]] = Cache(_CACHED_KEYS)
        self._is_single: Cache[bool] = Cache(_CACHED_KEYS)

    def plan(self, filter_: Filter) -> FilterPlan:
        """The plan of a parsed filter."""
        operator = filter_[0]
        if operator in _LOOKUPS:
            _, key, kind, operand = filter_
            types = self._types.get(key, self._find_types, key)[kind]
            if len(types) == 1:
                return Lookup(key, types[0], bounds_of(types[0], operator, operand))
            return _any_of([Lookup(key, own, bounds_of(own, operator, operand)) for own in types])
        if operator == "$and":
            return self._conjunction(filter_[1])
        if operator == "$or":
            return _any_of([self.plan(clause) for clause in filter_[1]])
        if operator == "$not":
            return Negation(self.plan(filter_[1]))
        if operator in _COUNTS:
            return Lookup(filter_[1], by_key.COUNT, _COUNTS[operator])
        if operator in ("$anyItem", "$anyDict"):
            return AllOf([self._candidates(*filter_), RowTest(filter_)])
        return RowTest(filter_)

    def _find_types(self, key: str) -> dict[str, list[str]]:
        """For each kind of operand, the types of its columns that exist under the key."""
        present = {type_ for each in self._metadata for type_ in each.metadata.columns_of(key)}
        return {
            kind: [type_ for type_ in types if type_ in present]
            for kind, types in TYPES_OF_KIND.items()
        }

    def _find_is_single(self, key: str) -> bool:
        return all(each.is_single(key) for each in self._metadata)

    def _conjunction(self, clauses: Sequence[Filter], is_of_one_value: bool = False) -> FilterPlan:
        """Two broad orderings can make a narrow window, so those on one value become one lookup."""
        plans = []
        orderings: dict[tuple[str, str], list[Filter]] = {}
        for clause in clauses:
            if clause[0] in ORDERINGS:
                orderings.setdefault(clause[1:3], []).append(clause)
            else:
                plans.append(self.plan(clause))
        for (key, kind), alike in orderings.items():
            if alike[1:] and (
                is_of_one_value or self._is_single.get(key, self._find_is_single, key)
            ):
                types = self._types.get(key, self._find_types, key)[kind]
                plans.append(_any_of([_window(key, type_, alike) for type_ in types]))
            else:
                plans += map(self.plan, alike)
        if len(plans) > 1:
            return AllOf(plans)
        return plans[0] if plans else EVERYTHING

    def _candidates(self, operator: str, key: str, inner: Filter) -> FilterPlan:
        """A plan that passes every row with a list that has an item that passes `inner`."""
        if operator == "$anyItem":
            implied = _implied(inner, "")
        elif any(each.has_dotted_key(name) for name in keys_in(inner) for each in self._metadata):
            implied = "$and", ()  # A literal key may hide the items' values from their paths.
        else:
            implied = _implied(inner, f"{key}.")
        clauses = implied[1] if implied[0] == "$and" else (implied,)
        return self._conjunction(
            [("$exists", key), *clauses], is_of_one_value=operator == "$anyItem"
        )


def _any_of(plans: list[FilterPlan]) -> FilterPlan:
    if len(plans) > 1:
        plans = [plan for plan in plans if type(plan) is not Lookup or plan.bounds]
    if len(plans) > 1:
        return AnyOf(plans)
    return plans[0] if plans else NOTHING


def _window(key: str, type_: str, orderings: Iterable[Filter]) -> Lookup:
    """The lookup of the values that pass all the orderings."""
    pairs = [bounds_of(type_, operator, operand) for operator, _, _, operand in orderings]
    low = max(pair[0] for pair in pairs)
    high = min(pair[1] for pair in pairs)
    return Lookup(key, type_, (low, high) if low < high else ())


def _implied(filter_: Filter, prefix: str) -> Filter:
    """A filter that a row passes if an item of its list passes `filter_`. Keys get the prefix."""
    operator = filter_[0]
    if operator in ("$and", "$or"):
        return operator, tuple(_implied(clause, prefix) for clause in filter_[1])
    if operator == "$not":  # Another item may well pass what this one does not.
        return "$and", ()
    if operator in _LOOKUPS:
        return operator, prefix + filter_[1], *filter_[2:]
    return "$exists", prefix + filter_[1]
