"""Whole documents as TF-IDF vectors, optionally reduced by LSI, under cosine distance."""

import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gemini.arguments import check_count
from gemini.embeddings.lsi import LSI
from gemini.index import Index
from gemini.media.errors import ReadingWarning, UnreadableFileError
from gemini.media.kinds.base import Described, Kind, Link, path_id
from gemini.media.kinds.document_files import DocumentFiles, DocumentSource
from gemini.media.passages import slices, snippet
from gemini.media.readers.documents.cleaning import other_readings
from gemini.media.readers.documents.document import Document
from gemini.media.results import Match, Preview, Query
from gemini.media.terms import fold, terms_of
from index_store.cache import cached_property
from index_store.rows import Array

# An index has one width for good, so there is room for the terms that later files bring. Terms
# beyond it share columns.
_WIDTH = 1 << 22
_MOST_LSI_TERMS = 50_000


class TermVectors(DocumentFiles):
    """A term weighs (1 + ln count) times its rarity, which is fixed when the term is first seen.

    Terms are found across accents and in scripts without spaces.
    """

    metric = "cosine"
    terms_of = staticmethod(terms_of)

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        if "lsi" in settings:
            check_count("lsi", settings["lsi"])

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {term: column for column, term in enumerate(self.settings.get("terms", "").split())}

    def _texts(self, document: Document) -> Iterator[str]:
        """The texts whose terms a document is found by."""
        for page in document.pages:
            yield page
            yield from other_readings(page)

    def _count_terms(self, document: Document) -> Counter[str]:
        counts: Counter[str] = Counter()
        for text in self._texts(document):
            for piece in slices(text):
                counts.update(self.terms_of(piece))
        return counts

    def learn(self, paths: Sequence[Path]) -> dict[str, Any]:
        if "axes" in self.settings:
            return {}  # Later documents are folded into the axes that the first ones gave.
        holders: Counter[str] = Counter()
        counts = []
        n_documents = self.settings.get("n_documents", 0)
        for path in paths:
            with suppress(UnreadableFileError):  # Reported when the file is described.
                sources = self.sources(path, with_fingerprints=False)
                for terms in filter(None, (self._count_terms(each.document) for each in sources)):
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
            weighed = type(self)(self.settings | learned)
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

    def describe_sources(self, sources: Iterable[DocumentSource]) -> Described:
        vectors, ids, rows = [], [], []
        for source in sources:
            if counts := self._count_terms(source.document):
                vectors.append(self._vector(counts))
                ids.append(source.id)
                rows.append(source.metadata | source.fingerprints)
        return Described(self.join(vectors) if vectors else [], ids, rows)

    def file_queries(self, path: Path) -> list[Query]:
        return [Query(path_id(path), self._vector(self._count_terms(self.read(path))), path)]

    def join(self, batches: list[Any]) -> Any:
        if scipy.sparse.issparse(batches[0]):
            return scipy.sparse.vstack(batches, format="csr")
        return super().join(batches)

    def typed_query(self, text: str) -> Query:
        counts = Counter(self.terms_of(text))
        if not counts.keys() & self._columns.keys():
            message = f"no word of {text!r} is in the collection, so all documents are equally far"
            warnings.warn(message, ReadingWarning, stacklevel=2)
        return Query(text, self._vector(counts))

    def stored_queries(self, index: Index, path: Path, ids: list[Any]) -> list[Query]:
        return [Query(path_id(path), index.get(ids), path)]

    def near_pairs(self, index: Index, radius: float) -> list[Link]:
        return Kind.links(self, index, radius)

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        terms = self.terms_of(query.label) if query and not query.path else []
        known = (term for term in terms if term in self._columns)
        rarities = {fold(term): self.settings["rarity"][self._columns[term]] for term in known}
        if not rarities:
            return self.opening(match.id)
        document = self.read_source(match.id)
        pages = [(number, piece) for number, page in document.numbered() for piece in slices(page)]
        if len(pages) == 1:
            return snippet(pages[0][1], rarities)
        number, text = max(
            pages,
            key=lambda page: sum(map(rarities.__getitem__, rarities.keys() & terms_of(page[1]))),
        )
        return snippet(text, rarities)._replace(page=number)


def _rarity(n_documents: int, n_holders: Array) -> Array:
    """Smoothed inverse document frequency."""
    return np.asarray(1 + np.log((1 + n_documents) / (1 + n_holders)))


def tf_idf_rows(counts: list[Counter[str]]) -> Any:
    """The weights of some documents' terms, by their rarity among these documents alone."""
    holders = Counter(term for own in counts for term in own)
    columns = {term: column for column, term in enumerate(holders)}
    rarity = _rarity(len(counts), np.array(list(holders.values())))
    indices = np.fromiter((columns[term] for own in counts for term in own), np.int64)
    repeats = np.fromiter((count for own in counts for count in own.values()), np.float64)
    starts = np.cumsum([0, *map(len, counts)])
    weights = (1 + np.log(repeats)) * rarity[indices]
    return scipy.sparse.csr_array((weights, indices, starts), (len(counts), len(columns) or 1))


def _lsi_axes(matrix: Any, count: int) -> Array:
    """The topics, with shape (n_terms, at most `count`), less those that no document has."""
    lsi = LSI(min(count, *matrix.shape)).fit(matrix)
    is_real = lsi.singular_values_ > lsi.singular_values_[0] * 1e-6
    return np.ascontiguousarray(lsi.components_[is_real].T, np.float32)
