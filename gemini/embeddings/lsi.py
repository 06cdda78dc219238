"""Latent semantic indexing (Deerwester, Dumais, Furnas, Landauer and Harshman, 1990)."""

from typing import Any

import numpy as np

from gemini.arguments import check_count
from gemini.embeddings.families.linear import LinearEmbedding
from gemini.embeddings.families.spectrum import leading_spectrum
from gemini.embeddings.families.tables import Centred, Table
from index_store.rows import Array


def _cosines(left: Array, right: Array) -> Array:
    """Cosines between rows; 0 where either is zero."""

    def directions(rows: Array) -> Array:
        lengths = np.hypot.reduce(np.abs(rows), axis=-1, keepdims=True)
        return np.asarray(rows / np.where(lengths > 0, lengths, 1))

    return np.asarray(np.inner(directions(left), directions(right)).clip(-1, 1))


class LSI(LinearEmbedding):
    """The truncated SVD, D S T', of a dense or sparse table with one document a row.

    `transform` gives rows of D S. Contractive for Euclidean and cosine distance.

    >>> LSI(1).fit([[3, 0], [4, 0], [0, 1]]).singular_values_.round(9).tolist()
    [5.0]
    """

    singular_values_: Array

    def __init__(self, n_components: int = 100, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def _check(self) -> None:
        check_count("n_components", self.n_components)
        super()._check()

    def _axes(self, values: Table, count: int) -> Array:
        return leading_spectrum(Centred(values, centre=False), count, self.seed).axes[:count]

    def _learn(self, values: Table) -> None:
        table = Centred(values, centre=False)
        singular_values, axes = leading_spectrum(table, self.n_components, self.seed)
        self.singular_values_ = singular_values[: self.n_components] / table.unit
        self._adopt(axes[: self.n_components], table.mean)

    def fold_in(self, queries: Any) -> Array:
        """Term counts as rows of D: `transform`, divided by the singular values."""
        coordinates, values = self.transform(queries), self.singular_values_
        # Squares are decomposed, so a smaller value than this is a rounded zero.
        least = values[0] * np.sqrt(len(self.mean_) * np.finfo(self.components_.dtype).eps) / 16
        return np.asarray(coordinates / np.where(values > least, values, np.inf))

    def document_similarity(self, documents: Any, others: Any = None) -> Array:
        """The cosines between documents or queries and `others`, by default the same."""
        left = self.transform(documents)
        return _cosines(left, left if others is None else self.transform(others))

    def term_similarity(self, terms: Any = None, others: Any = None) -> Array:
        """The cosines between rows of T S. Terms are column numbers; None means all."""
        left, right = self._term_rows(terms), self._term_rows(others)
        return _cosines(left * self.singular_values_, right * self.singular_values_)

    def term_document_similarity(self, documents: Any, terms: Any = None) -> Array:
        """How much each term belongs in each document: entries of T S D', as [term, document]."""
        return np.asarray(np.inner(self._term_rows(terms), self.transform(documents)))

    def _term_rows(self, terms: Any) -> Array:
        self._require_fitted("components_")
        if terms is None:
            return self.components_.T
        columns, width = np.asarray(terms), len(self.mean_)
        if columns.size and columns.dtype.kind not in "iu":
            raise TypeError(f"terms are column numbers, not {terms!r}")
        for column in columns[(columns < 0) | (columns >= width)][:1]:
            raise ValueError(f"there is no term {column}; the table has {width} columns")
        return np.asarray(self.components_.T[columns.astype(np.int64)])
