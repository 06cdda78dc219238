"""The analysis of a text: it is cut into chunks, a chunk gives words, and a word has one term.

A *chunk* is what lies between spaces and most punctuation, so each distinct one is analysed once.
A *word* has lost its case, and is not a stop word. Its *term* is its stem without accents. Words
are stored, so a change to what gives them needs a new `ANALYSIS_VERSION` in `metrics/bm25.py`.
"""

import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import Stemmer

from gemini.inputs.text import languages
from gemini.inputs.text.words import (
    ASCII_WORD,
    HAS_UNSPACED,
    INVISIBLE,
    UNSPACED,
    fold,
    run_terms,
    runs_of,
)

_CODEC = ("utf-8", "surrogatepass")  # File names can hold lone surrogates.
_JOINERS = b"-./:_'"
_KEPT_BYTES = bytes(
    byte if byte >= 0x80 or bytes([byte]).isalnum() or byte in _JOINERS else ord(" ")
    for byte in range(256)
).lower()
# Text without spaces is wrapped at any letter, so there a line end parts nothing.
_WRAP = re.compile(f"(?<=[{UNSPACED}])\r?\n(?=[{UNSPACED}])")
_DROPPED = re.compile(f"[{INVISIBLE}]")
# The trade mark signs would otherwise become letters of the word before them.
_SIGNS = str.maketrans("\u2122\u2120\u2010\u2011\u2012\u2013\u2212\u2019\u02bc", "  -----''")
_ENGLISH_CLITIC = re.compile(r"(?<=\w)'(?:s|d|m|ll|re|ve)\b|(?<=n)'(?=t\b)")
_DIGIT = re.compile(r"\d")


def _without_case(text: str) -> str:
    plain = unicodedata.normalize("NFKC", _DROPPED.sub("", text).translate(_SIGNS))
    # Folding a dotted capital I leaves its dot behind, and folding may decompose other letters.
    return unicodedata.normalize("NFC", plain.casefold().replace("i\u0307", "i"))


def _identifier(left: str, joiner: str, right: str) -> str | None:
    """One word for two neighbours that are parts of a name or a code, such as "e-4012"."""
    if not joiner.strip("_"):
        return left + right if joiner else None
    if joiner not in ("-", ".", "/", ":") or not _DIGIT.search(left + right):
        return None
    is_number = left[-1].isdigit() and right[0].isdigit()  # 1.5 is not 15.
    return left + joiner + right if is_number else left + right


def _words_in(text: str) -> list[str]:
    """The words of a text that has no case, and then those of its identifiers."""
    if text.isascii():
        spaced = list(ASCII_WORD.finditer(text))
        words = [unit[0] for unit in spaced]
    else:
        runs = list(runs_of(text))
        spaced = [run[0] for run in runs if not HAS_UNSPACED.match(run[0][0])]
        words = [word for run in runs for word in run_terms([unit[0] for unit in run])]
    for left, right in pairwise(spaced):
        if joined := _identifier(left[0], text[left.end() : right.start()], right[0]):
            words.append(joined)
    return words


class Analyzer:
    """The analysis for a language of Snowball's, or for `None`, which stems and drops nothing."""

    def __init__(self, language: str | None) -> None:
        if language is not None and language not in Stemmer.algorithms():
            known = ", ".join(Stemmer.algorithms())
            raise ValueError(f"unknown language {language!r}; pass None, or choose from {known}")
        self.language = language
        name = language or ""
        # A word of nothing but marks folds to the empty string, and is dropped too.
        self._stop_words = {"", *map(fold, languages.STOP_WORDS.get(name, "").split())}
        endings = languages.ENDINGS.get(name, "")
        self._endings = {fold(ending): ending for ending in endings.split()}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.language,)

    @property
    def stemmer_version(self) -> str:
        """What gives words their terms. Terms that were stored under another are stale."""
        return "none" if self.language is None else f"snowball {Stemmer.version()}"

    @staticmethod
    def spaced(text: str) -> bytes:
        """A text in UTF-8, with spaces between its chunks and ASCII's letters in lower case."""
        if not text.isascii() and "\n" in text:
            text = _WRAP.sub("", text)
        return text.encode(*_CODEC).translate(_KEPT_BYTES)

    def words(self, chunk: bytes) -> list[str]:
        """The words of a chunk."""
        chunk = chunk.strip(_JOINERS)
        text = chunk.decode(*_CODEC)
        if chunk.isalnum():
            return [] if text in self._stop_words else [text]
        if not text.isascii():
            text = _without_case(text)
        if "'" in text and self.language in ("english", "porter"):
            text = _ENGLISH_CLITIC.sub("", text)
        return [word for word in _words_in(text) if fold(word) not in self._stop_words]

    def terms(self, words: Iterable[str]) -> list[str]:
        """The term of each word. A word with a digit is a code, and is not stemmed."""
        if self.language is None:
            return list(map(fold, words))
        # A stemmer has state, so threads cannot share one. It is quick to make without its cache.
        stem = Stemmer.Stemmer(self.language, 0).stemWord
        if self.language in languages.FOLDED_BEFORE_STEMMING:
            words = map(fold, words)
        if self._endings:
            words = map(self._with_accented_ending, words)
        return [fold(word if _DIGIT.search(word) else stem(word)) or fold(word) for word in words]

    def chunk_terms(self, chunk: bytes) -> list[str]:
        """`terms(words(chunk))`, which for most chunks of a query takes far fewer steps."""
        letters = chunk.strip(_JOINERS)
        if not letters.isalpha() or self.language is None or self._endings:
            return self.terms(self.words(chunk))
        word = letters.decode()
        if word in self._stop_words:
            return []
        return [fold(Stemmer.Stemmer(self.language, 0).stemWord(word)) or word]

    def _with_accented_ending(self, word: str) -> str:
        for plain, accented in self._endings.items():
            if word.endswith(plain):
                return word.removesuffix(plain) + accented
        return word
