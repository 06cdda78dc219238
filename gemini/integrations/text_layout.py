"""Which fields of an index get a framework's texts and vectors, and how relevant a hit is."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from gemini.base_index import collection_of
from gemini.fields.field_type import FieldType
from gemini.fields.rows import FieldRows
from gemini.fields.schema import Schema
from gemini.index import Index
from gemini.metrics.bm25 import BM25
from gemini.metrics.families.dense import VectorMetric
from gemini.metrics.levenshtein import Levenshtein
from gemini.search.query import metric_of
from index_store.columns.ids import read_known_ids
from index_store.rows import Array

WORDS = "words"
MEANING = "meaning"

# The metrics whose distance is a similarity subtracted from this. BM25's is so in a sum.
_SIMILARITY_ORIGINS = {"cosine": 1.0, "bm25": 1.0, "inner_product": 0.0}

Weights = Mapping[str, float] | None


class TextQuery(NamedTuple):
    """What a search was given: a text, its vector, or both."""

    text: str | None
    vector: Any


class TextLayout:
    """The fields of an index that take text, and the one that takes the framework's vectors."""

    def __init__(self, index: Index, has_embedding: bool, vector_field: str | None) -> None:
        metric = metric_of(collection_of(index).snapshot())
        self.has_schema = isinstance(metric, Schema)
        self._fields = (
            metric.fields if isinstance(metric, Schema) else (FieldType(None, metric, {}),)
        )
        self._is_named = self._fields[0].name is not None
        self._text_fields = [field for field in self._fields if _takes_text(field)]
        self._vector_field = self._choose_vector_field(has_embedding, vector_field)
        if self._is_named and not has_embedding and not self._text_fields:
            raise ValueError("no field of this index takes text, so the store needs an embedding")

    def _choose_vector_field(self, has_embedding: bool, name: str | None) -> FieldType | None:
        fields = [field for field in self._fields if isinstance(field.metric, VectorMetric)]
        if name is not None:
            if not (fields := [field for field in fields if field.name == name]):
                raise ValueError(f"the index has no field of vectors named {name!r:.80}")
        elif not self.has_schema:
            return self._fields[0]
        # A field with a model of its own must not hold another model's vectors.
        free = [field for field in fields if field.model is None]
        if not has_embedding:
            return next((field for field in fields if field.model), next(iter(free), None))
        if not free:
            raise ValueError("this index reads texts itself, so give None as the embedding")
        if len(free) > 1:
            names = ", ".join(repr(field.name) for field in free)
            raise ValueError(f"say with vector_field which of {names} is the embedding's")
        return free[0]

    @property
    def is_hybrid(self) -> bool:
        """Whether it has both keywords and vectors."""
        return self._vector_field is not None and any(f.has_keywords for f in self._fields)

    def values(self, texts: Any, vectors: Any) -> Any:
        """A query or a batch as the index takes it. Either part may be `None`."""
        if vectors is not None and self._vector_field is None:
            raise ValueError("this index has no field of vectors, so it takes only texts")
        if not self._is_named:
            return texts if vectors is None else vectors
        values = {} if texts is None else {field.name: texts for field in self._text_fields}
        if vectors is not None:
            values[cast(FieldType, self._vector_field).name] = vectors
        return values

    def relevance(
        self, index: Index, query: TextQuery, weights: Weights
    ) -> Callable[[float], float]:
        """From a hit's distance to a score from 0 to 1, which never rises with the distance."""
        used = dict.fromkeys(self._fields, 1.0)
        if self._is_named:
            asked = self.values(*query)
            weighed = {field: (weights or {}).get(str(field.name), 1.0) for field in self._fields}
            used = {field: w for field, w in weighed.items() if w and field.name in asked}
        if len(used) > 1:
            return _relevance_of_sum(used)
        (field,) = used
        if not field.has_keywords:
            return _relevance_of_sum({field: 1.0})
        words: Any = {field.name: query.text} if self._is_named else query.text
        least = index.search(words, 1).distances
        return lambda distance: distance / float(least[0])

    def likeness(self, index: Index, ids: list[Any], texts: Sequence[str]) -> Array:
        """The cosines between some objects' vectors or, without those, their sets of terms."""
        if self._vector_field is None:
            keywords = next((f.metric for f in self._fields if f.has_keywords), BM25())
            terms = [set(cast(BM25, keywords).terms(text)) for text in texts]
            products = np.array([[len(left & right) for right in terms] for left in terms], float)
        else:
            vectors = self._vectors(index, ids, self._vector_field)
            products = vectors @ vectors.T
        norms = np.sqrt(products.diagonal())
        norms = np.where(norms, norms, 1)
        return np.asarray(products / np.outer(norms, norms))

    def _vectors(self, index: Index, ids: list[Any], field: FieldType) -> Array:
        """Zero for an object without one. `get` would give the texts of a field with a model."""
        rows = cast(FieldRows, collection_of(index).snapshot().objects(read_known_ids(ids)))
        column = rows.columns[self._fields.index(field)]
        if column.values is None:
            return np.zeros((len(ids), 1))
        present = field.metric.export(column.values)
        vectors = np.zeros((len(ids), present.shape[1]))
        vectors[column.ranks] = present.toarray() if hasattr(present, "toarray") else present
        return vectors


def _takes_text(field: FieldType) -> bool:
    return field.has_keywords or field.model is not None or isinstance(field.metric, Levenshtein)


def _relevance_of_sum(weights: Mapping[FieldType, float]) -> Callable[[float], float]:
    """The weighted mean of the fields' similarities, or else 1 / (1 + their mean distance)."""
    total = sum(weights.values())
    if any(field.metric.name not in _SIMILARITY_ORIGINS for field in weights):
        return lambda distance: 1 / (1 + max(distance / total, 0.0))
    origin = sum(w * _SIMILARITY_ORIGINS[field.metric.name] for field, w in weights.items())
    return lambda distance: min(max((origin - distance) / total, 0.0), 1.0)


def text_in(stored: Any) -> str:
    """An object's text, that of its first field that has one, or else the empty string."""
    values = stored.values() if isinstance(stored, dict) else [stored]
    return next((value for value in values if isinstance(value, str)), "")


def most_marginal(relevance: Array, likeness: Array, lambda_mult: float, k: int) -> list[int]:
    """The first candidate, and then each time the one that is most relevant and least alike."""
    chosen = [0]
    while len(chosen) < min(k, len(relevance)):
        gains = lambda_mult * relevance - (1 - lambda_mult) * likeness[chosen].max(axis=0)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
    return chosen
