"""Whether two texts say the same, judged on all of their words and not on descriptors."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from gemini.index import Index
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds.base import Link
from gemini.media.terms import INVISIBLE, combining_marks, terms_of
from index_store.rows import Array

FINGERPRINT = "fingerprint"
"""The metadata key under which a collection keeps each text's `fingerprint`."""

_RUN = 3
# The separators of a number and its sign are spelt as letters, so that they are kept.
_NUMBER_MARK = re.compile(r"[-\u2212.,:/\s](?=\d)(?:(?<=\d.)|(?<=[-\u2212.]))")
_ASCII_LAYOUT = bytes(c for c in range(128) if not chr(c).isalnum() and chr(c) not in "$%\0")


@cache
def _layout_pattern() -> re.Pattern[str]:
    kept = rf"\w\0$%\xa2-\xa5\u20a0-\u20c0\u2610-\u2612\u2713-\u2718{combining_marks()}"
    return re.compile(f"[^{kept}]+|[_{INVISIBLE}]")


def fingerprint(text: str) -> str:
    """Equal for texts with the same letters and numbers in the same order.

    Case, spacing and punctuation do not count, as they change from one format to another. Within a
    number they do, and so do currency signs and ticks.
    """
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    text = _NUMBER_MARK.sub(lambda mark: f"\0{ord(mark[0]):x}\0", text)
    if text.isascii():
        kept = text.encode().translate(None, _ASCII_LAYOUT)
    else:
        kept = _layout_pattern().sub("", text).encode()
    return hashlib.sha256(kept).hexdigest()[:32]


def equal(fingerprints: Iterable[tuple[Any, str]]) -> list[Link]:
    """Links between those ids that come with the same fingerprint."""
    holders = defaultdict(list)
    for id_, each in fingerprints:
        holders[each].append(id_)
    return [(left, right, 0.0) for same in holders.values() for left, right in pairwise(same)]


def same_wording(index: Index) -> list[Link]:
    """Links between the documents of a collection that have the same fingerprint."""
    ids = index.ids({FINGERPRINT: {"$exists": True}}).tolist()
    rows = zip(ids, index.metadata(ids) if ids else [], strict=True)
    return equal((row.get("path", id_), row[FINGERPRINT]) for id_, row in rows)


def confirmed(links: Iterable[Link], radius: float, read: Callable[[Any], str]) -> list[Link]:
    """The links whose texts differ in at most the share `radius` of the words of either."""

    @lru_cache(256)
    def runs(id_: object) -> Array | None:
        try:
            terms = terms_of(read(id_))
        except UnreadableFileError:
            return None
        starts = range(max(len(terms) - _RUN + 1, 1))
        return np.array([hash(tuple(terms[at : at + _RUN])) for at in starts])

    def is_near(left: Array | None, right: Array | None) -> bool:
        if left is None or right is None:
            return False
        return max(_share_not_in(left, right), _share_not_in(right, left)) <= radius

    return [link for link in sorted(links) if is_near(runs(link[0]), runs(link[1]))]


def _share_not_in(own: Array, other: Array) -> float:
    """The share of a text's words that lie in no run which the other text has too."""
    return float(np.mean(np.convolve(np.isin(own, other), np.ones(_RUN)) == 0))
