"""The whole collection, a page at a time."""

import math
import os
from collections import Counter
from pathlib import PurePath
from typing import Any

from gemini.media.results import Match
from gemini.media.templating import render
from gemini.server import narrowing
from gemini.server.cards import CARDS_IN_A_PAGE, CardMaker, Shown, counted
from gemini.server.served import ServedView
from index_store.columns.ordering import sort_key

_MOST_FOLDERS = 200


class BrowseAsked(narrowing.Narrowed):
    """Without `order_by`, files come by their paths and rows in their order of insertion."""

    order_by: str | None = None
    descending: bool = False


def browse(maker: CardMaker, asked: BrowseAsked) -> Shown:
    """A page of all that passes the filters."""
    view = maker.view
    if not len(view.snapshot):
        return Shown("This collection is empty.", "")
    where = narrowing.filter_of(view, asked)
    first = (asked.page - 1) * CARDS_IN_A_PAGE
    folders = ""
    notices: list[str] = []
    if maker.served.holds_files:
        paths = _ordered(view, _files_passing(view, where), asked)
        total = len(paths)
        ids = paths[first : first + CARDS_IN_A_PAGE]
        folders = _folders(view, paths, asked.folder, notices)
    else:
        total = view.snapshot.count(where)
        page = view.snapshot.ids(where, first, CARDS_IN_A_PAGE, asked.order_by, asked.descending)
        ids = page.tolist()
    pages = max(math.ceil(total / CARDS_IN_A_PAGE), 1)
    if not ids:
        reasons = narrowing.why_none_pass(view, asked) or [
            f"It ends after {counted(pages, 'page')}."
        ]
        return Shown("None found.", folders + narrowing.nothing(reasons), pages=pages)
    cards = maker.section("", maker.of_matches(_members(view, ids)))
    status = f"{first + 1:,} to {first + len(ids):,} of {total:,}"
    return Shown(status, folders + cards, notices=notices, pages=pages)


def _members(view: ServedView, ids: list[Any]) -> list[Match]:
    searcher = view.searcher
    return searcher.kind.members(searcher.index, ids, [math.nan] * len(ids)) if ids else []


def _files_passing(view: ServedView, where: Any) -> list[str]:
    """A file is either one object with its path for an id, or many that each have its "path"."""
    paths = [str(path) for path, _ in view.snapshot.facets("path", where, None)]
    return sorted(paths or view.searcher.index.ids(where).tolist())


def _ordered(view: ServedView, paths: list[str], asked: BrowseAsked) -> list[str]:
    if asked.order_by is None:
        return paths[::-1] if asked.descending else paths
    values = {str(m.id): (m.metadata or {}).get(asked.order_by) for m in _members(view, paths)}
    valued = [path for path in paths if values[path] is not None]
    valued.sort(key=lambda path: sort_key(values[path]), reverse=asked.descending)
    return valued + [path for path in paths if values[path] is None]


def _folders(view: ServedView, paths: list[str], chosen: str | None, notices: list[str]) -> str:
    """Markup for the way to a folder, and the folders in it that hold any of these files."""
    every = [str(folder) for folder, _ in view.snapshot.facets("folder", None, None)]
    try:
        root = PurePath(os.path.commonpath(every))
    except ValueError:  # They are on several drives.
        root = PurePath()
    present = PurePath(chosen) if chosen else root
    way = [each for each in (*reversed(present.parents), present) if root in each.parents]
    trail = [(root.name or "All", ""), *((each.name, str(each)) for each in way)]
    inside: Counter[str] = Counter()
    for folder, count in Counter(map(os.path.dirname, paths)).items():
        if below := PurePath(folder).parts[len(present.parts) :]:
            inside[below[0]] += count
    names = sorted(inside, key=str.casefold)
    if len(names) > _MOST_FOLDERS:
        notices.append(f"Only the first {_MOST_FOLDERS} of {len(names):,} folders are shown.")
    listed = [(name, str(present / name), inside[name]) for name in names[:_MOST_FOLDERS]]
    if len(trail) == 1 and not listed:
        return ""
    return str(render(__package__, "folders.html", trail=trail, inside=listed))
