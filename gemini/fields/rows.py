"""Objects and queries that have a value in each of several fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gemini.fields.columns import FieldColumn
from gemini.fields.texts import TextTable
from gemini.metrics.base import Distance
from gemini.metrics.bm25 import KeywordStatistics
from index_store.rows import Allocate, Array, Arrays, Rows, add_prefix, strip_prefix


class FieldRows(Rows):
    """Objects in their order of insertion. Each field's column may keep an order of its own."""

    def __init__(self, columns: Sequence[FieldColumn], texts: TextTable) -> None:
        self.columns = columns
        self.texts = texts

    @classmethod
    def from_arrays(cls, arrays: Arrays, metrics: Sequence[Distance]) -> Self:
        """The inverse of `to_arrays`, given each field's metric."""
        texts = TextTable.from_arrays(strip_prefix("texts", arrays), len(metrics))
        columns = [
            FieldColumn.from_arrays(strip_prefix(str(field), arrays), len(texts), metric)
            for field, metric in enumerate(metrics)
        ]
        return cls(columns, texts)

    def to_arrays(self) -> dict[str, Array]:
        arrays = add_prefix("texts", self.texts.to_arrays())
        for field, column in enumerate(self.columns):
            arrays |= add_prefix(str(field), column.to_arrays())
        return arrays

    @property
    def origin(self) -> str:
        """The file that the rows are mapped from, which all their parts name too."""
        return self.texts.pool.origin

    @origin.setter
    def origin(self, origin: str) -> None:
        for rows in self.texts.pool, *self._values():
            rows.origin = origin

    def _values(self) -> list[Rows]:
        return [column.values for column in self.columns if column.values is not None]

    def __len__(self) -> int:
        return len(self.texts)

    @property
    def nbytes(self) -> int:
        return self.texts.nbytes + sum(values.nbytes for values in self._values())

    def take(self, rows: Array, allocate: Allocate = np.empty) -> Self:
        columns = [column.take(rows, allocate) for column in self.columns]
        return type(self)(columns, self.texts.take(rows, allocate))

    def part(self, span: slice) -> Self:
        texts = self.texts.take(np.arange(*span.indices(len(self))))
        return type(self)([column.part(span) for column in self.columns], texts)

    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> Self:
        columns = [
            column.concat([other.columns[field] for other in others], allocate)
            for field, column in enumerate(self.columns)
        ]
        return type(self)(columns, self.texts.concat([other.texts for other in others], allocate))


@dataclass
class FieldQueries(Rows):
    """Queries, with the columns and weights of the fields that play a part, by field number.

    Keywords are scored by the `statistics` of all the texts, and in a sum divided by each query's
    `best_scores`. Those come from the snapshot that is searched unless they are given, as they are
    to a shard.
    """

    count: int
    columns: Mapping[int, FieldColumn]
    weights: Mapping[int, float]
    statistics: Mapping[int, KeywordStatistics] | None = None
    best_scores: Mapping[int, Array] | None = None

    def __len__(self) -> int:
        return self.count

    @property
    def nbytes(self) -> int:
        return sum(each.values.nbytes for each in self.columns.values() if each.values is not None)

    def take(self, rows: Array, allocate: Allocate = np.empty) -> Self:
        taken = {field: column.take(rows) for field, column in self.columns.items()}
        columns = {field: column for field, column in taken.items() if column.count}
        best = self.best_scores and {field: own[rows] for field, own in self.best_scores.items()}
        return replace(self, count=len(rows), columns=columns, best_scores=best)

    def copy(self) -> Self:
        return self.take(np.arange(self.count))

    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> Self:
        raise TypeError("queries of several fields are not joined")

    def to_arrays(self) -> dict[str, Array]:
        raise TypeError("queries are not stored")
