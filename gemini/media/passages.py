"""Cutting a text into passages for a model, and showing the passage that matches."""

import re
from collections.abc import Iterator, Mapping

from gemini.media.results import Preview
from gemini.media.terms import locate

PASSAGE_BYTES = 800
"""In UTF-8, which follows a model's tokens across scripts better than characters do. In English
this is about 180 tokens, within the 256 that small sentence models read."""

_SNIPPET_LENGTH = 280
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
