"""`where` filters, checked and put in one hashable form."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from index_store.columns.values import KINDS, MAX_DEPTH, stored_form

# Hashable, so that it is its own cache key. One of:
#   ("$and" or "$or", filters)    ("$not", filter)    ("$in", key, kind, values)
#   ("$gt", "$gte", "$lt", "$lte", "$startswith", "$contains" or "$icontains", key, kind, value)
#   ("$exists", key)    ("$single", key), which users cannot write: the key has just one value
#   ("$anyItem", key, filter): an item of the key's list passes, as if it were the key's value
#   ("$anyDict", key, filter): a dict in the key's list passes, as if it were an object's metadata
Filter = tuple[Any, ...]

ORDERINGS = ("$gt", "$gte", "$lt", "$lte")
SUBSTRING_TESTS = ("$contains", "$icontains")
_TEXT_TESTS = (*SUBSTRING_TESTS, "$startswith")
_OPERATORS = (
    "$eq",
    "$ne",
    *ORDERINGS,
    "$in",
    "$nin",
    "$all",
    "$elemMatch",
    "$exists",
    *_TEXT_TESTS,
)
_PLAIN_KINDS = {str: KINDS[str], int: KINDS[int]}  # The commonest operands, which need no checks.
_LISTING = f"{', '.join(_OPERATORS)} and $not"


def parse(where: Any, depth: int = 0) -> Filter:
    """Check a user's filter."""
    if type(where) is not dict and not isinstance(where, Mapping):
        raise TypeError(f"a filter must be a dict, not {type(where).__name__}: {where!r}")
    _check_depth(depth)
    clauses: list[Filter] = []
    for key, condition in where.items():
        if type(key) is str and key[:1] != "$":
            clauses.append(_condition(key, condition, depth))
        elif not isinstance(key, str):
            raise TypeError(f"a filter's keys must be strings, not {key!r}")
        elif key in ("$and", "$or"):
            if not isinstance(condition, list | tuple):
                raise TypeError(f"{key} takes a list of filters, not {condition!r}")
            inner = [parse(clause, depth + 1) for clause in condition]
            clauses.append(_all_of(inner) if key == "$and" else (key, tuple(inner)))
        elif key == "$not" and not _is_comparison(condition):
            clauses.append((key, parse(condition, depth + 1)))
        elif key.startswith("$") and not _has_operators(condition):
            raise ValueError(
                f"unknown operator {key!r}; filters are combined by $and, $or and $not"
            )
        else:
            clauses.append(_condition(str.__str__(key), condition, depth))
    return _all_of(clauses)


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(
            f"the filter is nested more than {MAX_DEPTH} levels deep; "
            "give $and and $or one long list in place of a chain"
        )


def _all_of(clauses: list[Filter]) -> Filter:
    """The conjunction, with those inside it opened, so that a planner sees all its clauses."""
    if len(clauses) == 1:
        return clauses[0]
    opened: list[Filter] = []
    for clause in clauses:
        opened += clause[1] if clause[0] == "$and" else (clause,)
    return "$and", tuple(opened)


def _has_operators(condition: Any) -> bool:
    """Whether it is like `{"$eq": 3}`, as it must be for a key that looks like an operator."""
    return isinstance(condition, Mapping) and all(str(key).startswith("$") for key in condition)


def _is_comparison(condition: Any) -> bool:
    """Whether it can only be a condition on a key, and so not a whole filter."""
    return isinstance(condition, Mapping) and any(
        key in _OPERATORS and not isinstance(operand, Mapping) for key, operand in condition.items()
    )


def _condition(key: str, condition: Any, depth: int) -> Filter:
    if type(condition) in _PLAIN_KINDS:
        return "$in", key, _PLAIN_KINDS[type(condition)], (condition,)
    if type(condition) is not dict and (
        type(condition) in KINDS or not isinstance(condition, Mapping)
    ):
        kind, value = _scalar(key, condition, "$eq")
        return "$in", key, kind, (value,)
    if not condition:
        raise ValueError(f"the filter on {key!r} is empty; it takes {_LISTING}")
    _check_depth(depth)
    clauses: list[Filter] = []
    for operator, operand in condition.items():
        if type(operand) in _PLAIN_KINDS and operator in ORDERINGS:
            clauses.append((operator, key, _PLAIN_KINDS[type(operand)], operand))
        else:
            clauses.append(_comparison(key, operator, operand, depth))
    return _all_of(clauses)


def _comparison(key: str, operator: Any, operand: Any, depth: int) -> Filter:
    if operator == "$not":
        return "$not", _condition(key, operand, depth + 1)
    if operator not in _OPERATORS:
        advice = f"there are {_LISTING}"
        if not str(operator).startswith("$"):
            advice = f"for a nested key write {f'{key}.{operator}'!r}, and otherwise {advice}"
        raise ValueError(f"unknown operator {operator!r} on {key!r}; {advice}")
    if operator in ("$ne", "$nin"):
        return "$not", _comparison(key, "$eq" if operator == "$ne" else "$in", operand, depth)
    if operator == "$in":
        return one_of(key, operand)
    if operator == "$all":
        return _each_of(key, operand, depth)
    if operator == "$elemMatch":
        return _any_element(key, operand, depth + 1)
    if operator == "$exists":
        if not isinstance(operand, bool | np.bool_):
            raise TypeError(f"$exists on {key!r} takes True or False, not {operand!r}")
        return (operator, key) if operand else ("$not", (operator, key))
    kind, value = _scalar(key, operand, operator)
    if operator == "$eq":
        return "$in", key, kind, (value,)
    if operator in _TEXT_TESTS and kind != "string":
        raise TypeError(f"{operator} on {key!r} takes a string, not {value!r}")
    if kind not in ("number", "string"):
        raise TypeError(f"{operator} on {key!r} takes a number or a string, not {value!r}")
    return operator, key, kind, value.casefold() if operator == "$icontains" else value


def _each_of(key: str, operand: Any, depth: int) -> Filter:
    """The filter `{key: {"$all": operand}}`. An empty list matches nothing, as in MongoDB."""
    clauses = []
    for item in _listed(key, operand, "$all on {!r} takes"):
        if isinstance(item, Mapping) and list(item) == ["$elemMatch"]:
            clauses.append(_any_element(key, item["$elemMatch"], depth + 1))
        else:
            kind, value = _scalar(key, item, "$all")
            clauses.append(("$in", key, kind, (value,)))
    return _all_of(clauses) if clauses else ("$or", ())


def _any_element(key: str, operand: Any, depth: int) -> Filter:
    """The filter `{key: {"$elemMatch": operand}}`."""
    if not isinstance(operand, Mapping):
        raise TypeError(
            f"$elemMatch on {key!r} takes a condition such as {{'$gt': 3}}, or a filter for the "
            f"dicts of a list, not {operand!r}"
        )
    _check_depth(depth)
    if _is_condition(operand, depth):
        return "$anyItem", key, _condition(key, operand, depth)
    return "$anyDict", key, parse(operand, depth)


def _is_condition(operand: Any, depth: int) -> bool:
    """Whether the operand of `$elemMatch` tests an item itself, rather than the keys of a dict."""
    _check_depth(depth)
    if not isinstance(operand, Mapping):
        return True
    return any(
        key in _OPERATORS or (key == "$not" and _is_condition(inner, depth + 1))
        for key, inner in operand.items()
    )


def _listed(key: str, operand: Any, subject: str) -> tuple[Any, ...]:
    """The items of an operand that must be a list. `subject` starts the message if it is none."""
    if hasattr(operand, "to_pylist"):  # Arrow's items are objects of its own.
        operand = operand.to_pylist()
    if not isinstance(operand, Iterable) or isinstance(operand, str | bytes | Mapping):
        raise TypeError(f"{subject.format(key)} a list of values, not {operand!r}")
    is_plain = isinstance(operand, np.ndarray) and operand.dtype.kind in "biuUT"
    return tuple(np.atleast_1d(operand).tolist() if is_plain else operand)  # type: ignore[call-overload]


def one_of(key: str, operand: Any) -> Filter:
    """The filter `{key: {"$in": operand}}`."""
    values = _listed(key, operand, "$in and $nin on {!r} take")
    if (types := set(map(type, values))) in ({int}, {str}):
        return "$in", key, KINDS[types.pop()], values
    by_kind = defaultdict(list)
    for item in values:
        kind, value = _scalar(key, item, "$in")
        by_kind[kind].append(value)
    return "$or", tuple(("$in", key, kind, tuple(alike)) for kind, alike in by_kind.items())


def _scalar(key: str, given: Any, operator: str) -> tuple[str, Any]:
    try:
        value = stored_form(given)
    except TypeError:
        value = given
    except ValueError as error:
        raise ValueError(f"the filter on {key!r} cannot be used: {error}") from None
    if type(value) not in KINDS:
        is_several = operator == "$eq" and isinstance(value, list | set | frozenset | range)
        raise TypeError(
            f"the filter on {key!r} needs a string, number, boolean, None, date, time, path or "
            f"UUID, not the {type(given).__name__} {given!r:.200}"
            + ("; use $in to match one of several values" if is_several else "")
        )
    if value != value:
        raise ValueError(f"the filter on {key!r} compares with NaN, which equals nothing")
    return KINDS[type(value)], value


def keys_in(filter_: Filter) -> Iterator[str]:
    """The keys and paths that a filter names."""
    if filter_[0] in ("$and", "$or"):
        for clause in filter_[1]:
            yield from keys_in(clause)
    elif filter_[0] == "$not":
        yield from keys_in(filter_[1])
    else:
        yield filter_[1]
