"""Text documents as TF-IDF vectors, optionally reduced by LSI, under cosine distance."""

import re
import unicodedata
import warnings
import zlib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from html.parser import HTMLParser
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gemini.arguments import check_count
from gemini.embeddings.lsi import LSI
from gemini.index import Index
from gemini.media.errors import ReadingWarning, UnreadableFileError, reading
from gemini.media.kinds.base import Described, Kind, file_metadata, id_path, path_id
from gemini.media.readers.text import MARKUP_SUFFIXES, check_encoding, read_text
from gemini.media.results import Match, Preview, Query
from index_store.rows import Array

MAX_DOCUMENT_BYTES = 256 << 20

# An index has one width for good, so there is room for the terms that later files bring. Terms
# beyond it share columns.
_WIDTH = 1 << 22
_MOST_LSI_TERMS = 50_000
_SNIPPET_LENGTH = 280
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"  # Kana and Han, where each character is a term.


@cache
def _term_pattern() -> re.Pattern[str]:
    # \w leaves out combining marks, and so would cut up the words of Indic scripts.
    marks = "".join(c for c in map(chr, range(0x300, 0x2000)) if unicodedata.category(c)[0] == "M")
    letter = rf"[^\W_{_UNSPACED}]"
    return re.compile(rf"{letter}+(?:[{marks}]+{letter}*)*|[{_UNSPACED}]")


def terms_of(text: str) -> list[str]:
    """The words and numbers of a text, without their case."""
    return _term_pattern().findall(
        unicodedata.normalize("NFKC", text.replace("\xad", "")).casefold()
    )


class _VisibleText(HTMLParser):
    _INLINE = frozenset({"a", "b", "i", "u", "em", "strong", "span", "code", "mark", "wbr"})

    def __init__(self, markup: str) -> None:
        super().__init__()
        self.parts: list[str] = []
        self._hidden = False
        self.feed(markup)
        self.close()

    def handle_starttag(self, tag: str, attrs: Any) -> None:
        self.handle_endtag(tag)
        self._hidden = tag in ("script", "style")

    def handle_endtag(self, tag: str) -> None:
        self._hidden = False
        self.parts.append("" if tag in self._INLINE else " ")

    def handle_data(self, data: str) -> None:
        self.parts.append("" if self._hidden else data)


class Documents(Kind):
    """A term weighs (1 + ln count) times its rarity, which is fixed when the term is first seen."""

    name = "documents"
    suffixes = frozenset(
        {".txt", ".text", ".md", ".markdown", ".rst", ".tex", "", *MARKUP_SUFFIXES}
    )
    metric = "cosine"
    duplicate_radius = 0.1
    accepts_text = True

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        check_encoding(settings.get("encoding"))
        if "lsi" in settings:
            check_count("lsi", settings["lsi"])

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {term: column for column, term in enumerate(self.settings.get("terms", "").split())}

    def _read(self, path: Path) -> str:
        with reading(path):
            if path.stat().st_size > MAX_DOCUMENT_BYTES:
                raise ValueError(f"is over the limit of {MAX_DOCUMENT_BYTES >> 20} MiB")
            text = read_text(path, self.settings.get("encoding"))
            if text.startswith(("%PDF-", "{\\rtf")):
                raise ValueError("is PDF or RTF, not plain text; export its text first")
            is_markup = path.suffix.lower() in MARKUP_SUFFIXES
            return "".join(_VisibleText(text).parts) if is_markup else text

    def learn(self, paths: Sequence[Path]) -> dict[str, Any]:
        if "axes" in self.settings:
            return {}  # Later documents are folded into the axes that the first ones gave.
        holders: Counter[str] = Counter()
        counts = []
        n_documents = self.settings.get("n_documents", 0)
        for path in paths:
            with suppress(UnreadableFileError):  # Reported when the file is described.
                if terms := Counter(terms_of(self._read(path))):
                    holders.update(terms.keys())
                    n_documents += 1
                    counts += [terms] if "lsi" in self.settings else []
        room = (_MOST_LSI_TERMS if "lsi" in self.settings else _WIDTH) - len(self._columns)
        new = list(islice((t for t, _ in holders.most_common() if t not in self._columns), room))
        if not holders:
            return {}
        rarity = _rarity(n_documents, np.array([holders[term] for term in new]))
        learned = {
            "n_documents": n_documents,
            "terms": " ".join([*self._columns, *new]),
            "rarity": np.concatenate([self.settings.get("rarity", []), rarity]),
        }
        if "lsi" in self.settings:
            weighed = Documents(self.settings | learned)
            matrix = self.join([weighed._tf_idf(terms) for terms in counts])
            learned["axes"] = _lsi_axes(matrix, self.settings["lsi"])
        return learned

    def facts(self) -> dict[str, Any]:
        lsi = {"lsi": self.settings["axes"].shape[1]} if "axes" in self.settings else {}
        return {"terms": len(self._columns), **lsi}

    def _tf_idf(self, counts: Counter[str]) -> Any:
        """A unit row."""
        has_lsi = "lsi" in self.settings
        rarity = self.settings.get("rarity", ())
        weights: dict[int, float] = {}
        for term, count in counts.items():
            if (column := self._columns.get(term)) is None:
                if has_lsi or len(rarity) < _WIDTH:
                    continue
                column = zlib.crc32(term.encode()) % (_WIDTH // 2) + _WIDTH // 2
            weights[column] = weights.get(column, 0) + count
        columns = np.array(sorted(weights), np.int64)
        values = 1 + np.log([weights[column] for column in columns.tolist()])
        if len(columns):
            values *= rarity[columns]
            values /= np.linalg.norm(values)
        shape = (1, max(len(rarity), 1) if has_lsi else _WIDTH)
        return scipy.sparse.csr_array((values, columns, [0, len(columns)]), shape)

    def _vector(self, counts: Counter[str]) -> Any:
        row = self._tf_idf(counts)
        if "axes" not in self.settings:
            return row.astype(np.float32)
        return (row.data @ self.settings["axes"][row.indices]).astype(np.float32)[None]

    def describe(self, path: Path) -> Described:
        if not (counts := Counter(terms_of(self._read(path)))):
            raise UnreadableFileError(f"{path}: holds no words")
        return Described(self._vector(counts), [path_id(path)], [file_metadata(path)])

    def join(self, batches: list[Any]) -> Any:
        if scipy.sparse.issparse(batches[0]):
            return scipy.sparse.vstack(batches, format="csr")
        return super().join(batches)

    def typed_query(self, text: str) -> Query:
        counts = Counter(terms_of(text))
        if not counts.keys() & self._columns.keys():
            message = f"no word of {text!r} is in the collection, so all documents are equally far"
            warnings.warn(message, ReadingWarning, stacklevel=2)
        return Query(text, self._vector(counts))

    def preview_query(self, query: Query) -> Preview:
        return _snippet(self._read(query.path), {}) if query.path else Preview()

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        terms = terms_of(query.label) if query and not query.path else []
        known = (term for term in terms if term in self._columns)
        rarities = {term: self.settings["rarity"][self._columns[term]] for term in known}
        return _snippet(self._read(id_path(match.id)), rarities)


def _rarity(n_documents: int, n_holders: Array) -> Array:
    """Smoothed inverse document frequency."""
    return np.asarray(1 + np.log((1 + n_documents) / (1 + n_holders)))


def _lsi_axes(matrix: Any, count: int) -> Array:
    """The topics, with shape (n_terms, at most `count`), less those that no document has."""
    lsi = LSI(min(count, *matrix.shape)).fit(matrix)
    is_real = lsi.singular_values_ > lsi.singular_values_[0] * 1e-6
    return np.ascontiguousarray(lsi.components_[is_real].T, np.float32)


def _snippet(text: str, rarities: dict[str, float]) -> Preview:
    """The passage around the rarest of these terms that the text holds, or else its start."""
    text = " ".join(text.split())
    words = _term_pattern().finditer(text) if rarities else iter(())
    found = [(word, term) for word in words if (term := word[0].casefold()) in rarities]
    centre = max(found, key=lambda pair: rarities[pair[1]])[0].start() if found else 0
    start = max(centre - _SNIPPET_LENGTH // 3, 0)
    start = text.find(" ", start, centre) + 1 or start if start else 0
    end = start + _SNIPPET_LENGTH
    before, after = "\u2026" * (start > 0), "\u2026" * (end < len(text))
    shift = len(before) - start
    spans = (word.span() for word, _ in found if start <= word.start() and word.end() <= end)
    marks = tuple((first + shift, last + shift) for first, last in spans)
    return Preview(text=before + text[start:end] + after, marks=marks)
