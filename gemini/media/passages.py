"""Cutting a text into passages, and showing the passage that matches."""

import re
from collections.abc import Callable, Iterator, Mapping

from gemini.media.results import Preview, Query
from gemini.media.terms import locate, terms_of

PASSAGE_BYTES = 800
"""In UTF-8. In English prose this is about 180 tokens; code and numbers can take far more."""

_SLICE_LENGTH = 1 << 19
_SNIPPET_LENGTH = 280
_SHORTEST_MARKED_WORD = 4  # Shorter English ones are mostly "the" and "of".
_BLANK_LINE = re.compile(r"\n\s*\n")
# Where to cut, best first: after a paragraph, a sentence or a word.
_ENDS = (
    ("\n",),
    (". ", "? ", "! ", '." ', ".\u201d ", "\u3002", "\uff1f", "\uff01", "\u0964", "\u061f"),
    (" ",),
)
_ALPHANUMERIC = re.compile(r"[^\W_]")


def passages_of(text: str) -> Iterator[str]:
    """Runs of whole paragraphs or sentences, each on one line. Every word is in exactly one."""
    text = "\n".join(" ".join(paragraph.split()) for paragraph in _BLANK_LINE.split(text)).strip()
    start = 0
    while start < len(text):
        fitting = text[start : start + PASSAGE_BYTES].encode(errors="replace")[:PASSAGE_BYTES]
        length, left = len(fitting.decode(errors="ignore")), len(text) - start
        end = len(text)
        if length < left:
            # Near the end, two passages of like length are better than a full one and a scrap.
            length = min(length, 2 * left // 3)
            end = _cut(text, start + length // 2, start + length)
        if _ALPHANUMERIC.search(text, start, end):
            yield text[start:end].strip().replace("\n", " ")
        start = end


def fitted_passages(text: str, fits: Callable[[str], bool]) -> Iterator[str]:
    """`passages_of` a page of any length, each cut again until a model reads all of it."""
    for piece in slices(text):
        for passage in passages_of(piece):
            yield from _halved_until(passage, fits)


def _halved_until(passage: str, fits: Callable[[str], bool]) -> Iterator[str]:
    if len(passage) == 1 or fits(passage):
        yield passage
        return
    middle = _cut(passage, len(passage) // 3, max(2 * len(passage) // 3, 1))
    for half in (passage[:middle].strip(), passage[middle:].strip()):
        if _ALPHANUMERIC.search(half):
            yield from _halved_until(half, fits)


def slices(text: str) -> Iterator[str]:
    """A text in pieces that end between words. A list of its words takes 15 times a text's size."""
    start = 0
    while start < len(text):
        end = start + _SLICE_LENGTH
        if end < len(text):
            breaks = (
                text.rfind(gap, start + _SLICE_LENGTH // 2, end) for gap in ("\n\n", " ", "\n")
            )
            end = next((place + 1 for place in breaks if place >= 0), end)
        yield text[start:end]
        start = end


def _cut(text: str, earliest: int, latest: int) -> int:
    for ends in _ENDS:
        places = [at + len(end) for end in ends if (at := text.rfind(end, earliest, latest)) >= 0]
        if places:
            return max(places)
    return latest


def snippet(text: str, weights: Mapping[str, float], length: int = _SNIPPET_LENGTH) -> Preview:
    """The stretch around the weightiest of these terms that the text holds, or else its start."""
    text = " ".join(text.split())
    found = list(locate(text, weights)) if weights else []
    centre = max(found, key=lambda each: weights[each[0]])[1] if found else 0
    start = max(centre - length // 3, 0) if len(text) > length else 0
    start = text.find(" ", start, centre) + 1 or start if start else 0
    end = start + length
    before, after = "\u2026" * (start > 0), "\u2026" * (end < len(text))
    shift = len(before) - start
    marks: list[tuple[int, int]] = []
    for _, first, last in found:
        if start <= first and last <= end:
            overlaps = marks and first + shift <= marks[-1][1]
            marks.append((marks.pop()[0] if overlaps else first + shift, last + shift))
    return Preview(text=before + text[start:end] + after, marks=tuple(marks))


def marked(text: str, query: Query | None) -> Preview:
    """A passage, with those of the typed words marked that it happens to hold."""
    terms = terms_of(query.label) if query and not query.path else []
    telling = [t for t in terms if len(t) >= _SHORTEST_MARKED_WORD or not t.isascii()] or terms
    return snippet(text, {term: len(term) for term in telling}, PASSAGE_BYTES)
