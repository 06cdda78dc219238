"""The page's filters: what they offer, what they pass, and why they may pass nothing."""

import os
from collections.abc import Iterator
from typing import Annotated, Any

from msgspec import Meta

from gemini.media.templating import render
from gemini.server import bodies, limits, wire
from gemini.server.served import Served, ServedView

_SAMPLED_FOR_KEYS = 100
_MOST_KEYS = 200
_OFFERED_VALUES = 30
_LONGEST_OFFERED_VALUE = 200
_NAMED_VALUES = 5
_EXPLAINED_CONDITIONS = 20


class Narrowed(bodies.Body):
    """A filter, a folder with those below it, and a part of a file's name."""

    where: bodies.Where | None = None
    folder: str | None = None
    named: str | None = None
    page: Annotated[int, Meta(ge=1, le=2**40)] = 1


class ValuesAsked(Narrowed, kw_only=True):
    """The key whose commonest values are wanted."""

    key: str


def is_within(path: str, folder: str) -> bool:
    """Whether a path is a folder, or lies anywhere below it."""
    return path == folder or path.startswith(folder.rstrip(os.sep) + os.sep)


def _conditions(view: ServedView, asked: Narrowed) -> list[dict[str, Any]]:
    where = asked.where or {}
    is_list = list(where) == ["$and"] and isinstance(where["$and"], list)
    conditions = list(where["$and"]) if is_list else [{key: where[key]} for key in where]
    if asked.named:
        limits.check_text(asked.named)
        conditions.append({"name": {"$icontains": asked.named}})
    if asked.folder:
        folders = (str(folder) for folder, _ in view.snapshot.facets("folder", None, None))
        conditions.append({"folder": {"$in": [f for f in folders if is_within(f, asked.folder)]}})
    return conditions


def filter_of(view: ServedView, asked: Narrowed) -> dict[str, Any] | None:
    """All that was asked, as one filter."""
    conditions = _conditions(view, asked)
    return {"$and": conditions} if conditions else None


def keys_of(view: ServedView) -> list[str]:
    """The keys in the metadata of objects from all over the collection."""
    index = view.searcher.index
    ids = index.ids()
    sample = ids[:: len(ids) // _SAMPLED_FOR_KEYS + 1].tolist()
    records = index.metadata(sample) if sample else []
    return sorted({key for record in records for key in record})[:_MOST_KEYS]


def values(served: Served, asked: ValuesAsked) -> list[tuple[str, int]]:
    """A key's commonest values with their counts. Each is JSON, since JavaScript rounds."""
    view = served.view()
    found = view.snapshot.facets(asked.key, filter_of(view, asked), _OFFERED_VALUES)
    spelt = [(_as_json(value), count) for value, count in found]
    return [each for each in spelt if len(each[0]) <= _LONGEST_OFFERED_VALUE]


def nothing(reasons: list[str]) -> str:
    """Markup that says that nothing matches, and why."""
    return str(render(__package__, "nothing.html", reasons=reasons))


def why_none_pass(view: ServedView, asked: Narrowed) -> list[str]:
    """What is wrong with a filter that passes nothing; no reason if it passes something."""
    conditions = _conditions(view, asked)
    if not conditions or view.snapshot.count({"$and": conditions}):
        return []
    failing = [each for each in conditions[:_EXPLAINED_CONDITIONS] if not view.snapshot.count(each)]
    reasons = [reason for condition in failing for reason in _reasons(view, condition)]
    return reasons or ["Each condition passes something, but nothing passes them all."]


def _reasons(view: ServedView, condition: dict[str, Any]) -> Iterator[str]:
    key = next(iter(condition), "$")
    if len(condition) > 1 or key.startswith("$"):
        yield f"Nothing passes {_as_json(condition)[:_LONGEST_OFFERED_VALUE]}."
    elif commonest := view.snapshot.facets(key, None, _NAMED_VALUES):
        named = ", ".join(_as_json(value)[:_LONGEST_OFFERED_VALUE] for value, _ in commonest)
        yield f"Nothing passes the condition on \u201c{key}\u201d."
        yield f"Its commonest values are {named}."
    else:
        yield f"Nothing has a value under the key \u201c{key}\u201d."
        if keys := keys_of(view):
            yield f"The keys include {', '.join(keys)}."


def _as_json(value: Any) -> str:
    return wire.encode(value).decode()
