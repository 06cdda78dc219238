"""A search, as the page shows it."""

import math
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from gemini.media.results import Match, Query
from gemini.media.templating import render
from gemini.search.request import Request
from gemini.search.results import Explanation, remarks_on
from gemini.server import bodies, files, limits, narrowing, notices, queries
from gemini.server.cards import CARDS_IN_A_PAGE, CardMaker, Shown
from gemini.server.uploads import Upload

_MOST_CARDS = 500
_MOST_SECTIONS = 20
_LONGEST_HEADING = 200


class SearchAsked(narrowing.Narrowed):
    """Typed text, or the id of a hit with its offset, or neither for an upload.

    With `confirms`, the hits that are proved to be copies of the query are set apart.
    """

    text: str | None = None
    like: str | None = None
    at: Annotated[int, Meta(ge=0)] = 0
    k: Annotated[int, Meta(ge=1, le=_MOST_CARDS)] | None = None
    radius: float | None = None
    weights: bodies.Weights | None = None
    confirms: bool = False


def search(maker: CardMaker, asked: SearchAsked, upload: Upload | None = None) -> Shown:
    """A page of the matches of a query, or of a file's first few, and the funnel of the first."""
    view = maker.view
    with notices.collected() as noted:
        described = _queries(maker, asked, upload)
        shown = described[:_MOST_SECTIONS]
        size = min(asked.k or CARDS_IN_A_PAGE, _MOST_CARDS // len(shown))
        if asked.k is None and asked.radius is not None:
            size = _MOST_CARDS // len(shown)
        first = (asked.page - 1) * size
        where = narrowing.filter_of(view, asked)
        # One more than is shown tells whether there is a next page.
        extent = bodies.Extent(size + 1, asked.radius, where, offset=first, weights=asked.weights)
        request = queries.request_of(maker.served, view.snapshot, view.searcher.metric, extent)
        found = _matches(maker, shown, request, asked)
        has_more = any(len(matches) > size for matches in found)
        found = [matches[:size] for matches in found]
        sections = [_sections(maker, *each, asked) for each in zip(shown, found, strict=True)]
    if len(shown) < len(described):
        noted.append(f"Only the first {len(shown)} of {len(described):,} queries are shown.")
    total = sum(map(len, found))
    extent_found = f"{total:,} found" + (", and more follow" if has_more else "")
    status = f"{extent_found}. A smaller distance is more alike." if total else "None found."
    noted = list(map(upload.renamed, noted)) if upload else noted
    return Shown(
        status,
        "".join(sections),
        _funnel(view.searcher.explain(shown[0], request._replace(k=size, offset=0))),
        list(dict.fromkeys(noted)),
        pages=None if has_more else asked.page,
        may_have_copies=not _confirms(maker, asked) and any(each.path for each in shown),
    )


def _queries(maker: CardMaker, asked: SearchAsked, upload: Upload | None) -> list[Query]:
    if upload is not None:
        if not (found := upload.queries(maker.kind)):
            raise ValueError(f"{upload.name} holds no query")
        return found
    if asked.like is not None:
        return queries.queries_like(maker.served, maker.view, asked.like, asked.at)
    limits.check_text(asked.text)
    if not (text := (asked.text or "").strip()):
        raise ValueError("the query is empty")
    return [maker.kind.search_box_query(maker.view.searcher.index, text)]


def _matches(
    maker: CardMaker, shown: list[Query], request: Request, asked: SearchAsked
) -> list[list[Match]]:
    if asked.like is None:
        return [matches for _, matches in maker.view.searcher.answer(shown, request)]
    own = Match("", asked.like, 0.0, asked.at)
    return [queries.others(maker.view, query, request, own) for query in shown]


def _confirms(maker: CardMaker, asked: SearchAsked) -> bool:
    """Comparing files is slow, so the page first shows them and then asks again."""
    return asked.confirms or not maker.served.holds_files


def _sections(maker: CardMaker, query: Query, matches: list[Match], asked: SearchAsked) -> str:
    heading = _heading(query, asked)
    own = maker.of_query(query, asked.like)
    if not matches:
        return maker.section(heading, own) + narrowing.nothing(_why_none(maker, asked))
    copied = set()
    if asked.text is None and _confirms(maker, asked):
        current = [m for m in matches if not files.has_changed(maker.served, maker.view, str(m.id))]
        copied = maker.kind.copies_among(query, current)
    cards = list(zip(matches, maker.of_matches(matches, query, asked.weights), strict=True))
    copies = [card for match, card in cards if match.id in copied]
    others = [card for match, card in cards if match.id not in copied]
    if not copies:
        return maker.section(heading, own + others)
    confirmed = maker.section(f"{heading}: confirmed copies", own + copies, is_group=True)
    return confirmed + (maker.section("Others that are alike", others) if others else "")


def _why_none(maker: CardMaker, asked: SearchAsked) -> list[str]:
    if reasons := narrowing.why_none_pass(maker.view, asked):
        return reasons
    if asked.page > 1:
        return ["The results end before this page."]
    if asked.radius is not None:
        return [f"Nothing lies within the radius {asked.radius:g}."]
    return []


def _heading(query: Query, asked: SearchAsked) -> str:
    label = query.label
    if asked.like is not None:
        label = f"Like {Path(label).name if Path(label).is_absolute() else label}"
    return label if len(label) <= _LONGEST_HEADING else f"{label[:_LONGEST_HEADING]}\u2026"


def _funnel(found: Explanation) -> str:
    """A table with a bar for each stage. The bars are logarithmic, or the last would not show."""
    most = math.log1p(max(found.total, 1))
    stages = [(stage, math.log1p(stage.left) / most) for stage in found.stages]
    return str(render(__package__, "funnel.html", stages=stages, remarks=remarks_on(found)))
