"""The page's cards: those of `--html`, with things to click and pictures that come one by one."""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple
from urllib.parse import urlencode

from msgspec import Struct

from gemini.media import html
from gemini.media.kinds.base import id_path
from gemini.media.results import Match, Preview, Query
from gemini.media.templating import render
from gemini.server import files, wire
from gemini.server.guard import Access
from gemini.server.served import Served
from index_store.native.threads import parallel_map

CARDS_IN_A_PAGE = 24
_CHANGED = Preview(text="(The file has been moved or changed since it was indexed.)")


class Shown(Struct):
    """Markup for the results and the funnel, and plain text for the rest."""

    status: str
    html: str
    funnel: str = ""
    notices: list[str] = []
    pages: int | None = 1
    """How many pages there are, or `None` if there is a next one but no known last."""
    may_have_copies: bool = False
    """Whether asking again with `confirms` could set some hits apart."""


class FileFacts(NamedTuple):
    """What a card says of a file, and the query string that names it."""

    size: str
    changed: str
    link: str


class FieldShare(NamedTuple):
    """A field's part of a hit's distance."""

    name: str
    weighted: float
    fraction: float


class PageCard(NamedTuple):
    """A card, and what the page adds to it."""

    card: html.Card
    id: str = ""
    like: str = ""
    """The query for more like it, as JSON, since HTML would change some characters."""
    file: FileFacts | None = None
    thumbnail: str | None = None
    start: float = 0
    page: object = None
    shares: Sequence[FieldShare] = ()
    is_chosen: bool | None = None
    """For a duplicate, whether it is on the list to export."""
    is_suggested: bool = False


def size_in_words(n_bytes: int) -> str:
    """Such as "1.2 MB"."""
    for unit, size in ("GB", 1e9), ("MB", 1e6), ("kB", 1e3):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes} bytes"


def counted(number: int, noun: str) -> str:
    """Such as "1 file" or "1,200 files"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class CardMaker:
    """Makes the cards of one answer, from one state of the collection."""

    def __init__(self, served: Served, access: Access) -> None:
        self.served = served
        self.view = served.view()
        self.kind = self.view.searcher.kind
        self._access = access

    def of_matches(
        self,
        matches: list[Match],
        query: Query | None = None,
        weights: Mapping[str, float] | None = None,
    ) -> list[PageCard]:
        """A card for each match. A distance of NaN is not shown."""
        if self.kind.has_thumbnails:
            return [self._of_match(match, query, Preview(), weights or {}) for match in matches]
        asked = self.view.searcher.preview(None, query)
        return parallel_map(lambda each: self._of_match(each, query, asked, weights or {}), matches)

    def of_query(self, query: Query, stored_id: str | None) -> list[PageCard]:
        """The card of a query, if there is anything to show."""
        if self.kind.has_thumbnails and stored_id and (file := self._file(stored_id)):
            card = html.Card("query", "Query", None, {}, [])
            return [PageCard(card, stored_id, file=file, thumbnail=file.link)]
        shown = html.query_card(self.view.searcher.preview(None, query))
        return [] if shown is None else [PageCard(shown)]

    def section(self, heading: str, cards: list[PageCard], is_group: bool = False) -> str:
        """Markup for a heading over some cards."""
        values = {"heading": heading, "cards": cards, "is_group": is_group}
        return str(render(__package__, "cards.html", player=self.kind.player, **values))

    def _of_match(
        self, match: Match, query: Query | None, asked: Preview, weights: Mapping[str, float]
    ) -> PageCard:
        id_ = str(match.id)
        metadata = match.metadata or {}
        file = None
        thumbnail = None
        if files.has_changed(self.served, self.view, id_):
            preview = _CHANGED
        elif (file := self._file(id_)) and self.kind.has_thumbnails:
            preview = Preview(text=_pixels(metadata))
            thumbnail = file.link
            if match.offset is not None:
                thumbnail += f"&at={match.offset:.3f}"
        else:
            preview = self.view.searcher.preview(match, query)
        like = {"like": id_, "at": int(match.offset or 0) if self.kind.hits_are_windows else None}
        return PageCard(
            html.match_card(match, preview, asked),
            id_,
            wire.encode(like).decode(),
            file,
            thumbnail,
            start=max(match.offset or 0, 0),
            page=metadata.get("page"),
            shares=_shares(match.distances, weights),
        )

    def status_of(self, id_: str) -> os.stat_result | None:
        """The size and times of a hit, if it is a file that can be sent."""
        if not (self.served.holds_files and self.view.table.entry(id_)):
            return None
        return files.status_of(id_path(id_))

    def _file(self, id_: str) -> FileFacts | None:
        if (status := self.status_of(id_)) is None:
            return None
        # A browser may keep a picture for good, since another version has another address.
        link = {"id": id_, "v": f"{status.st_size:x}-{status.st_mtime_ns:x}"}
        if key := self._access.key_for(id_):
            link["key"] = key
        changed = datetime.fromtimestamp(status.st_mtime).strftime("%Y-%m-%d %H:%M")
        return FileFacts(size_in_words(status.st_size), changed, urlencode(link))


def _pixels(metadata: Mapping[str, object]) -> str | None:
    if "width" in metadata and "height" in metadata:
        return f"{metadata['width']} \xd7 {metadata['height']} pixels"
    return None


def _shares(distances: Mapping[str, float], weights: Mapping[str, float]) -> list[FieldShare]:
    if len(distances) < 2:
        return []
    weighted = {name: weights.get(name, 1.0) * each for name, each in distances.items()}
    whole = sum(map(abs, weighted.values())) or 1.0
    return [FieldShare(name, each, abs(each) / whole) for name, each in weighted.items()]
