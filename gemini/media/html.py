"""Results as one HTML page that needs no other file, no network and no script."""

import base64
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gemini.media.errors import UnreadableFileError
from gemini.media.results import Match, Preview, Query
from index_store.native.threads import parallel_map
from index_store.rows import Array

MOST_CARDS = 2000

_PLOT_WIDTH, _PLOT_HEIGHT, _PLOT_MARGIN = 240, 110, 6

_HEAD = """\
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark; --accent: #2f7de1; --faint: #8883; --dim: #808080 }
body { font: 15px/1.4 system-ui, sans-serif; max-width: 90rem; margin: auto; padding: 1rem 1.5rem }
h1 { margin-bottom: 0 }
h2 { font-size: 1.05rem; border-top: 1px solid var(--faint); padding-top: 1rem }
h2, figure { overflow-wrap: anywhere }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(14rem, 1fr)); gap: .75rem }
figure { margin: 0; padding: .6rem; border: 1px solid var(--faint); border-radius: .5rem }
figure.query { border: 2px solid var(--dim) }
figure p { margin: .4rem 0 0; font-size: .875rem }
img { display: block; width: 100%; height: 10rem; object-fit: contain; margin-bottom: .4rem }
svg { display: block; width: 100%; fill: none; stroke-linejoin: round; stroke-linecap: round }
.own { stroke: var(--accent); stroke-width: 1.5 }
.reference { stroke: var(--dim) }
small { display: block; color: var(--dim) }
bdi { font-weight: 600 }
</style>
"""


class Section(NamedTuple):
    """A query and its matches, or a group of duplicates."""

    query: Query | None
    matches: list[Match]


def write_page(
    path: Path,
    title: str,
    sections: list[Section],
    preview_query: Callable[[Query], Preview],
    preview_match: Callable[[Match, Query | None], Preview],
) -> None:
    """Write the page, which shows the first `MOST_CARDS` results and says if there are more."""
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{path} exists and is not a page, so it is not overwritten")
    parts, room, is_cut = [], MOST_CARDS, False
    for number, (query, matches) in enumerate(sections, 1):
        is_cut = room < max(len(matches), 1)
        if room <= 0:
            break
        asked = _or_excuse(preview_query, query) if query else Preview()

        def card(match: Match, query: Query | None = query, asked: Preview = asked) -> str:
            return _match_card(match, _or_excuse(preview_match, match, query), asked.curve)

        cards = parallel_map(card, matches[:room])
        room -= max(len(cards), 1)
        if query and any(field is not None for field in asked[:3]):
            cards.insert(0, _card("query", "<bdi>Query</bdi>", asked, None))
        heading = escape(query.label) if query else f"Group {number}: {len(matches):,} alike"
        none = "" if matches else "<p>Nothing matches.</p>"
        parts.append(f'<h2>{heading}</h2>{none}\n<div class="cards">\n{"".join(cards)}</div>\n')
    total = sum(len(section.matches) for section in sections)
    cut = " The page stops short of the last ones." if is_cut else ""
    intro = f"<p>{total:,} found; a smaller distance is more alike.{cut}</p>"
    page = f"{_HEAD}<title>{title}</title>\n<h1>{title}</h1>\n{intro}\n{''.join(parts)}</html>\n"
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def _or_excuse(preview: Callable[..., Preview], *arguments: object) -> Preview:
    try:
        return preview(*arguments)
    except UnreadableFileError:
        return Preview(text="(The file has been moved or can no longer be read.)")


def _match_card(match: Match, preview: Preview, reference: Array | None) -> str:
    name, folder = str(match.id), ""
    if Path(name).is_absolute():
        name, folder = Path(name).name, f"<small>{escape(str(Path(name).parent))}</small>"
    place = ""
    if match.offset is not None:
        is_time = isinstance(match.offset, float)
        place = f" at {match.offset:,.2f} s" if is_time else f" at point {match.offset:,}"
    caption = f"<bdi>{escape(name)}</bdi>{folder}<div>distance {match.distance:.4g}{place}</div>"
    return _card("match", caption, preview, reference)


def _card(role: str, caption: str, preview: Preview, reference: Array | None) -> str:
    visual = ""
    if preview.jpeg is not None:
        data = base64.b64encode(preview.jpeg).decode()
        visual = f'<img alt="thumbnail" src="data:image/jpeg;base64,{data}">'
    elif preview.curve is not None:
        visual = _plot(preview.curve, reference)
    text = f"<p>{_highlighted(preview.text, preview.marks)}</p>" if preview.text else ""
    return f'<figure class="{role}">{visual}<figcaption>{caption}{text}</figcaption></figure>\n'


def _highlighted(text: str, marks: tuple[tuple[int, int], ...]) -> str:
    pieces, done = [], 0
    for first, last in marks:
        pieces.append(f"{escape(text[done:first])}<mark>{escape(text[first:last])}</mark>")
        done = last
    return "".join(pieces) + escape(text[done:])


def _plot(curve: Array, reference: Array | None) -> str:
    """A curve over the query's, to one scale."""
    curves = {"reference": reference, "own": curve}
    drawn = {name: np.asarray(c, np.float64) for name, c in curves.items() if c is not None}
    both = np.concatenate(list(drawn.values()))
    low, spread = both.min(), np.ptp(both) or 1.0
    paths = []
    for name, values in drawn.items():
        heights = _outline((values - low) / spread)
        xs = np.linspace(_PLOT_MARGIN, _PLOT_WIDTH - _PLOT_MARGIN, len(heights))
        ys = _PLOT_HEIGHT - _PLOT_MARGIN - heights * (_PLOT_HEIGHT - 2 * _PLOT_MARGIN)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
        paths.append(f'<polyline class="{name}" points="{points}"/>')
    box = f"0 0 {_PLOT_WIDTH} {_PLOT_HEIGHT}"
    return f'<svg role="img" aria-label="plot" viewBox="{box}">{"".join(paths)}</svg>'


def _outline(values: Array) -> Array:
    """At least two points, and at most each pixel's lowest and highest."""
    if len(values) <= 2 * _PLOT_WIDTH:
        return np.repeat(values, 2) if len(values) == 1 else values
    starts = np.arange(_PLOT_WIDTH) * len(values) // _PLOT_WIDTH
    extremes = [np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]
    return np.column_stack(extremes).ravel()
