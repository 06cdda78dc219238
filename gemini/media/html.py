"""Results as one HTML page that needs no other file, no network and no script."""

import base64
import re
from collections.abc import Callable
from html import escape
from pathlib import Path

import numpy as np

from gemini.media.results import Match, Preview, Query, Section
from index_store.native.threads import parallel_map
from index_store.rows import Array

MOST_CARDS = 2000

Previewer = Callable[[Match | None, Query | None], Preview]
"""How to show a query's match, or without a match the query itself."""

# Embeddings, overrides and isolates, with which "a\u202egnp.exe" would be shown as "aexe.png".
_DIRECTION_CONTROL = re.compile("[\u202a-\u202e\u2066-\u2069]")
_PLOT_WIDTH, _PLOT_HEIGHT, _PLOT_MARGIN = 240, 110, 6

STYLE = """\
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
"""

_HEAD = f"""\
<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
{STYLE}</style>
"""


def as_text(text: str) -> str:
    """A user's text as HTML that neither is markup nor reorders anything."""
    return escape(_DIRECTION_CONTROL.sub(lambda found: ascii(found[0])[1:-1], text))


def write_page(path: Path, title: str, sections: list[Section], preview: Previewer) -> None:
    """Write a page of results. Only a page is ever overwritten."""
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{path} exists and is not a page, so it is not overwritten")
    body = render(sections, preview)
    page = f"{_HEAD}<title>{title}</title>\n<h1>{title}</h1>\n{body}</html>\n"
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def render(sections: list[Section], preview: Previewer) -> str:
    """Results as HTML for `STYLE`: the first `MOST_CARDS`, and a notice if there are more."""
    parts, n_left, is_cut = [], MOST_CARDS, False
    for number, (query, matches) in enumerate(sections, 1):
        is_cut = n_left < max(len(matches), 1)
        if n_left <= 0:
            break
        heading = query.label if query else group_heading(number, matches)
        parts.append(section(heading, query, matches[:n_left], preview))
        n_left -= max(len(matches), 1)
    total = sum(len(matches) for _, matches in sections)
    cut = " The page stops short of the last ones." if is_cut else ""
    return f"<p>{total:,} found; a smaller distance is more alike.{cut}</p>\n{''.join(parts)}"


def group_heading(number: int, members: list[Match]) -> str:
    """What a group of duplicates is called."""
    return f"Group {number}: {len(members):,} alike"


def section(
    heading: str,
    query: Query | None,
    matches: list[Match],
    preview: Previewer,
    footer: Callable[[Match], str] = lambda _: "",
) -> str:
    """A heading over the cards of a query and its matches. A distance of NaN is not shown.

    `footer` gives markup of the caller's own to end a match's card with.
    """
    asked = preview(None, query)

    def card(match: Match) -> str:
        shown = preview(match, query)
        return _card("match", _caption(match, shown), shown, asked.curve, footer(match))

    cards = parallel_map(card, matches)
    if query and any(field is not None for field in asked[:3]):
        cards.insert(0, _card("query", "<bdi>Query</bdi>", asked, None, ""))
    none = "" if matches else "<p>Nothing matches.</p>"
    return f'<h2>{as_text(heading)}</h2>{none}\n<div class="cards">\n{"".join(cards)}</div>\n'


def _caption(match: Match, preview: Preview) -> str:
    name, folder = str(match.id), ""
    if Path(name).is_absolute():
        name, folder = Path(name).name, f"<small>{as_text(str(Path(name).parent))}</small>"
    place = "" if preview.page is None else f" on page {preview.page:,}"
    if match.offset is not None:
        is_time = isinstance(match.offset, float)
        place = f" at {match.offset:,.2f} s" if is_time else f" at point {match.offset:,}"
    found = "" if np.isnan(match.distance) else f"<div>distance {match.distance:.4g}{place}</div>"
    return f"<bdi>{as_text(name)}</bdi>{folder}{found}"


def _card(role: str, caption: str, preview: Preview, reference: Array | None, footer: str) -> str:
    visual = ""
    if preview.jpeg is not None:
        data = base64.b64encode(preview.jpeg).decode()
        visual = f'<img alt="thumbnail" src="data:image/jpeg;base64,{data}">'
    elif preview.curve is not None:
        visual = _plot(preview.curve, reference)
    text = f'<p dir="auto">{_highlighted(preview.text, preview.marks)}</p>' if preview.text else ""
    caption = f"<figcaption>{caption}{text}{footer}</figcaption>"
    return f'<figure class="{role}">{visual}{caption}</figure>\n'


def _highlighted(text: str, marks: tuple[tuple[int, int], ...]) -> str:
    pieces, done = [], 0
    for first, last in marks:
        pieces.append(f"{as_text(text[done:first])}<mark>{as_text(text[first:last])}</mark>")
        done = last
    return "".join(pieces) + as_text(text[done:])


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
