"""What the page shows. The cards are those of `--html`, with a footer of things to click."""

import math
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import urlencode

from msgspec import Meta, Struct

from gemini.media import html
from gemini.media.kinds.base import AnyKind
from gemini.media.results import Match, Query
from gemini.media.searcher import FileSearcher
from gemini.media.templating import render
from gemini.search.results import Explanation, remarks_on
from gemini.server import bodies, files, notices, queries, wire
from gemini.server.guard import Access
from gemini.server.served import Served
from gemini.server.uploads import Upload

_SAMPLED, _MOST_CARDS, _MOST_SECTIONS, _CARDS_OF_DUPLICATES = 24, 500, 20, 60
_LONGEST_HEADING = 200


class SearchAsked(bodies.Body):
    """Typed text, or the `id` and `at` of a hit, or neither for an upload."""

    text: str | None = None
    id: str | None = None
    at: Annotated[int, Meta(ge=0)] = 0
    k: bodies.K | None = None
    radius: float | None = None
    where: bodies.Where | None = None


class DuplicatesAsked(bodies.Duplicates):
    """`skip` counts the groups that the page already shows."""

    skip: Annotated[int, Meta(ge=0)] = 0


class Shown(Struct):
    """Markup for the results and the funnel, and plain text for the rest."""

    status: str
    html: str
    funnel: str = ""
    notices: list[str] = []
    more: int | None = None
    """The `skip` that gives the next groups, if there are any."""


class Results:
    """Answers the page's requests."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._latest: tuple[float | None, list[list[Match]]] | None = None
        """The last search for duplicates, for a page that asks for more of its groups."""

    def sample(self, served: Served) -> Shown:
        """A few things from all over the collection, to start from."""
        _, searcher, table = served.view()
        index = searcher.index
        if not len(index):
            return Shown("This collection is empty.", "")
        held = table.files() if served.holds_files else index.ids(limit=_SAMPLED).tolist()
        ids = held[:: max(len(held) // _SAMPLED, 1)][:_SAMPLED]
        matches = searcher.kind.members(index, ids, [math.nan] * len(ids))
        return Shown(
            "", self._section(served, searcher, "Or start from one of these", None, matches)
        )

    def search(self, served: Served, asked: SearchAsked, upload: Upload | None = None) -> Shown:
        """The matches of a query, or of a file's first few, and the funnel of the first."""
        searcher = served.view().searcher
        k = asked.k or (_SAMPLED if asked.radius is None else None)
        extent = bodies.Extent(k=k, radius=asked.radius, where=asked.where)
        request = queries.request_of(searcher.metric, extent)
        with notices.collected() as noted:
            described = _queries(searcher, asked, upload)
            shown = described[:_MOST_SECTIONS]
            found = [matches for _, matches in searcher.answer(shown, request)]
        if len(shown) < len(described):
            noted.append(f"Only the first {len(shown)} of {len(described):,} queries are shown.")
        total, most = sum(map(len, found)), _MOST_CARDS // len(shown)
        if any(len(matches) > most for matches in found):
            noted.append(f"Only the nearest {most} are shown.")
        sections = [
            self._section(served, searcher, _heading(query, asked), query, matches[:most])
            for query, matches in zip(shown, found, strict=True)
        ]
        funnel = _funnel(searcher.explain(shown[0], request))
        status = f"{total:,} found. A smaller distance is more alike." if total else "None found."
        noted = list(map(upload.renamed, noted)) if upload else noted
        return Shown(status, "".join(sections), funnel, list(dict.fromkeys(noted)))

    def duplicates(self, served: Served, asked: DuplicatesAsked) -> Shown:
        """The next few groups of copies."""
        latest = self._latest
        with notices.collected() as noted:
            if not asked.skip or latest is None or latest[0] != asked.radius:
                latest = self._latest = asked.radius, queries.duplicate_groups(served, asked.radius)
        groups, searcher = latest[1], served.view().searcher
        sections, n_cards, number = [], 0, asked.skip
        while number < len(groups) and n_cards < _CARDS_OF_DUPLICATES:
            group, number = groups[number], number + 1
            heading = html.group_heading(number, group)
            heading += f", the first {_MOST_CARDS} shown" * (len(group) > _MOST_CARDS)
            sections.append(self._section(served, searcher, heading, None, group[:_MOST_CARDS]))
            n_cards += len(group)
        status = "No duplicates were found."
        if groups:
            count = f"{len(groups):,} group{'s' * (len(groups) > 1)}"
            status = f"{count} of copies. This page never deletes a file."
        return Shown(status, "".join(sections), "", noted, number if number < len(groups) else None)

    def _section(
        self,
        served: Served,
        searcher: FileSearcher,
        heading: str,
        query: Query | None,
        matches: list[Match],
    ) -> str:
        footer = partial(self._footer, served, searcher.kind)
        return str(html.section(heading, query, matches, searcher.preview, footer))

    def _footer(self, served: Served, kind: AnyKind, match: Match) -> str:
        # As JSON, since HTML would change some characters, and as text, since JavaScript rounds.
        like = {"id": str(match.id), "at": int(match.offset or 0) if kind.hits_are_windows else 0}
        return render(
            __package__,
            "footer.html",
            like=wire.encode(like).decode(),
            file=self._file_facts(served, str(match.id)),
            player=kind.player,
            start=max(match.offset or 0, 0),
            page=(match.metadata or {}).get("page"),
        )

    def _file_facts(self, served: Served, id_: str) -> dict[str, str] | None:
        """The size, date and link of a hit, if it is a file that can be sent."""
        if not (served.holds_files and served.view().table.entry(id_)):
            return None
        if (status := files.status_of(files.path_of(served, id_))) is None:
            return None
        key = self._access.key_for(id_)
        return {
            "size": _size(status.st_size),
            "changed": datetime.fromtimestamp(status.st_mtime).strftime("%Y-%m-%d %H:%M"),
            "link": urlencode({"id": id_} | ({"key": key} if key else {})),
        }


def _queries(searcher: FileSearcher, asked: SearchAsked, upload: Upload | None) -> list[Query]:
    if upload is not None:
        return upload.queries(searcher.kind)
    if asked.id is not None:
        return searcher.queries_like(asked.id, asked.at)
    if not (text := (asked.text or "").strip()):
        raise ValueError("the query is empty")
    return [searcher.kind.search_box_query(searcher.index, text)]


def _heading(query: Query, asked: SearchAsked) -> str:
    label = query.label
    if asked.id is not None:
        label = f"Like {Path(label).name if Path(label).is_absolute() else label}"
    return label if len(label) <= _LONGEST_HEADING else f"{label[:_LONGEST_HEADING]}\u2026"


def _size(n_bytes: int) -> str:
    for unit, size in ("GB", 1e9), ("MB", 1e6), ("kB", 1e3):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes} bytes"


def _funnel(found: Explanation) -> str:
    """A table with a bar for each stage. The bars are logarithmic, or the last would not show."""
    most = math.log1p(max(found.total, 1))
    stages = [(stage, math.log1p(stage.left) / most) for stage in found.stages]
    return str(render(__package__, "funnel.html", stages=stages, remarks=remarks_on(found)))
