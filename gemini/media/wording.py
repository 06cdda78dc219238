"""Whether two texts say the same, judged on all of their words and not on descriptors."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from gemini.media.errors import UnreadableFileError
from gemini.media.kinds.base import Link
from gemini.media.terms import terms_of
from index_store.rows import Array

FINGERPRINT = "fingerprint"
"""The metadata key under which a collection keeps each text's `fingerprint`."""

_RUN = 3
_SIGN_OR_SEPARATOR = re.compile(r"(?<=\d)[,:/](?=\d)|[-\u2212.](?=\d)")
_DIGITS = re.compile(r"\d+")


def fingerprint(text: str, other_content: str = "") -> str:
    """Equal for texts with the same letters, numbers and symbols in the same order.

    Case, spacing and punctuation do not count, as they change from one format to another. Within a
    number they do.
    """
    text = unicodedata.normalize("NFKC", text).casefold()
    # What must be kept is spelt in capitals, which no folded text has.
    text = _SIGN_OR_SEPARATOR.sub(lambda mark: f"S{ord(mark[0])}S", text)
    text = _DIGITS.sub(r"\g<0>N", text)
    layout = [ord(character) for character in set(text) if _is_layout(character)]
    kept = text.translate(dict.fromkeys(layout))
    return hashlib.sha256(f"{kept}\0{other_content}".encode()).hexdigest()[:32]


def _is_layout(character: str) -> bool:
    is_markdown = character in "`|~"
    return is_markdown or (unicodedata.category(character)[0] in "CPZ" and character != "%")


def equal(fingerprints: Iterable[tuple[Any, str]]) -> list[Link]:
    """Links between those ids that come with the same fingerprint."""
    holders = defaultdict(list)
    for id_, each in fingerprints:
        holders[each].append(id_)
    return [(left, right, 0.0) for same in holders.values() for left, right in pairwise(same)]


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
