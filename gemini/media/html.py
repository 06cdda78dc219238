"""Results as HTML cards: what each card shows. The markup itself is in `templates/`."""

import base64
import json
from collections.abc import Callable
from importlib.resources import files as package_files
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gemini.media.results import Match, Preview, Query, Section
from gemini.media.templating import render
from index_store.native.threads import parallel_map
from index_store.rows import Array

MOST_CARDS = 2000

Previewer = Callable[[Match | None, Query | None], Preview]
"""How to show a query's match, or without a match the query itself."""

_MOST_VALUES = 50
_LONGEST_VALUE = 280
_PLOT_WIDTH = 240
_PLOT_HEIGHT = 110
_PLOT_MARGIN = 6


class Card(NamedTuple):
    """What the template shows of one query or match."""

    role: str
    name: str
    jpeg_base64: str | None
    curves: dict[str, str]
    """The points of each line of a plot, by its CSS class."""
    text: list[tuple[str, bool]]
    """Pieces of text, each with whether it is highlighted."""
    plot_size: tuple[int, int] = (_PLOT_WIDTH, _PLOT_HEIGHT)
    folder: str = ""
    distance: str = ""
    values: tuple[tuple[str, str], ...] = ()


def style() -> str:
    """The style sheet of the cards."""
    return package_files(__package__).joinpath("templates", "cards.css").read_text("utf-8")


def write_page(path: Path, title: str, sections: list[Section], preview: Previewer) -> None:
    """Write the first `MOST_CARDS` results as a page that needs no other file.

    Only a page is ever overwritten.
    """
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{path} exists and is not a page, so it is not overwritten")
    shown = []
    n_left = MOST_CARDS
    is_cut = False
    for number, (query, matches) in enumerate(sections, 1):
        is_cut = n_left < max(len(matches), 1)
        if n_left <= 0:
            break
        heading = query.label if query else group_heading(number, matches)
        shown.append(section(heading, query, matches[:n_left], preview))
        n_left -= max(len(matches), 1)
    total = sum(len(matches) for _, matches in sections)
    page = render(__package__, "page.html", title=title, total=total, is_cut=is_cut, sections=shown)
    path.write_text(page + "\n", encoding="utf-8", errors="backslashreplace")


def group_heading(number: int, members: list[Match]) -> str:
    """What a group of duplicates is called."""
    return f"Group {number}: {len(members):,} alike"


def section(
    heading: str,
    query: Query | None,
    matches: list[Match],
    preview: Previewer,
) -> str:
    """A heading over the cards of a query and its matches. A distance of NaN is not shown."""
    asked = preview(None, query)
    cards = parallel_map(lambda match: match_card(match, preview(match, query), asked), matches)
    if card := query_card(asked):
        cards.insert(0, card)
    return render(
        __package__, "section.html", heading=heading, has_matches=bool(matches), cards=cards
    )


def query_card(asked: Preview) -> Card | None:
    """The card of a query, if there is anything to show."""
    if all(part is None for part in (asked.jpeg, asked.curve, asked.text)):
        return None
    return _card("query", "Query", asked, None)


def match_card(match: Match, shown: Preview, asked: Preview) -> Card:
    """The card of a match, given its preview and its query's."""
    card = _card("match", str(match.id), shown, asked.curve)
    if (path := Path(card.name)).is_absolute():
        card = card._replace(name=path.name, folder=str(path.parent))
    return card._replace(distance=_distance_and_place(match, shown))


def _card(role: str, name: str, preview: Preview, reference: Array | None) -> Card:
    jpeg = None if preview.jpeg is None else base64.b64encode(preview.jpeg).decode()
    curves = {} if preview.curve is None else _plot(preview.curve, reference)
    text = _highlighted(preview.text, preview.marks) if preview.text else []
    values = tuple((key, _spelt(value)) for key, value in preview.values[:_MOST_VALUES])
    if n_more := len(preview.values) - len(values):
        values += (("\u2026", f"{n_more:,} more"),)
    return Card(role, name, jpeg, curves, text, values=values)


def _spelt(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.15g}"
    is_json = value is None or isinstance(value, bool | list | dict)
    text = json.dumps(value, ensure_ascii=False, default=str) if is_json else str(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}\u2026"


def _distance_and_place(match: Match, preview: Preview) -> str:
    if np.isnan(match.distance):
        return ""
    place = ""
    if isinstance(match.offset, float):
        place = f" at {match.offset:,.2f} s"
    elif match.offset is not None:
        place = f" at point {match.offset:,}"
    elif preview.page is not None:
        place = f" on page {preview.page:,}"
    return f"distance {match.distance:.4g}{place}"


def _highlighted(text: str, marks: tuple[tuple[int, int], ...]) -> list[tuple[str, bool]]:
    pieces = []
    done = 0
    for first, last in marks:
        pieces += [(text[done:first], False), (text[first:last], True)]
        done = last
    return [*pieces, (text[done:], False)]


def _plot(curve: Array, reference: Array | None) -> dict[str, str]:
    """The points of a curve and of the query's, to one scale."""
    curves = {"reference": reference, "own": curve}
    drawn = {name: np.asarray(c, np.float64) for name, c in curves.items() if c is not None}
    both = np.concatenate(list(drawn.values()))
    low = both.min()
    spread = np.ptp(both) or 1.0
    points = {}
    for name, values in drawn.items():
        heights = _outline((values - low) / spread)
        xs = np.linspace(_PLOT_MARGIN, _PLOT_WIDTH - _PLOT_MARGIN, len(heights))
        ys = _PLOT_HEIGHT - _PLOT_MARGIN - heights * (_PLOT_HEIGHT - 2 * _PLOT_MARGIN)
        points[name] = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
    return points


def _outline(values: Array) -> Array:
    """At least two points, and at most each pixel's lowest and highest."""
    if len(values) <= 2 * _PLOT_WIDTH:
        return np.repeat(values, 2) if len(values) == 1 else values
    starts = np.arange(_PLOT_WIDTH) * len(values) // _PLOT_WIDTH
    extremes = [np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]
    return np.column_stack(extremes).ravel()
