"""Latent semantic indexing (Deerwester, Dumais, Furnas, Landauer and Harshman, 1990)."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gemini.arguments import check_count
from gemini.embeddings.families.linear import LinearEmbedding
from gemini.embeddings.families.spectrum import leading_spectrum
from gemini.embeddings.families.tables import Centred, Table, Vectors
from gemini.metrics.base import Distance
from index_store.rows import Array


def _cosines(left: Array, right: Array) -> Array:
    """Cosines between rows; 0 where either is zero."""

    def directions(rows: Array) -> Array:
        lengths = np.hypot.reduce(np.abs(rows), axis=-1, keepdims=True)
        return np.asarray(rows / np.where(lengths > 0, lengths, 1))

    return np.asarray(np.inner(directions(left), directions(right)).clip(-1, 1))


class LSI(LinearEmbedding):
    """Latent semantic indexing: the truncated SVD, D S T', of a table of term counts.

    The table is dense or sparse, with one document per row. `transform` gives rows of D S. It is
    contractive for Euclidean and cosine distance.

    Parameters
    ----------
    n_components : int, default 100
        How many topics to keep, if the table has as many.
    seed : int or None, default 0
        Drives the randomised method used on large tables. `None` gives a different result each
        time.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, terms)
        T', with one topic per row.
    singular_values_ : ndarray
        The diagonal of S, largest first.

    Examples
    --------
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

    def _variants_to_compare(self, metric: Distance) -> list[Self]:
        return []  # As a bound it is PCA without the centring, and so no tighter.

    def _axes(self, values: Table, count: int) -> Array:
        return leading_spectrum(Centred(values, centre=False), count, self.seed).axes[:count]

    def _learn(self, values: Table) -> None:
        table = Centred(values, centre=False)
        singular_values, axes = leading_spectrum(table, self.n_components, self.seed)
        self.singular_values_ = singular_values[: self.n_components] / table.unit
        self._adopt(axes[: self.n_components], table.mean)

    def fold_in(self, queries: Vectors) -> Array:
        """Give queries as rows of D: `transform`, divided by the singular values.

        Parameters
        ----------
        queries : array_like or sparse array
            Term counts, with one query per row, or a single query.

        Returns
        -------
        ndarray
            One weight per topic for each query.

        Raises
        ------
        ValueError
            As `transform` does.

        Examples
        --------
        >>> lsi = LSI(2).fit([[3, 4, 0], [0, 0, 1]])
        >>> lsi.fold_in([6, 8, 0])[0].round(9).item()
        2.0
        """
        coordinates, values = self._topics(queries), self.singular_values_
        # The values come from a Gram matrix, so one below this is zero but for rounding.
        least = values[0] * np.sqrt(len(self.mean_) * np.finfo(self.components_.dtype).eps) / 16
        return np.asarray(coordinates / np.where(values > least, values, np.inf))

    def document_similarity(self, documents: Vectors, others: Vectors | None = None) -> Array:
        """Give the cosines between documents or queries, in the space of topics.

        Parameters
        ----------
        documents : array_like or sparse array
            Term counts, with one document per row, or a single document.
        others : array_like or sparse array, optional
            What to compare them with; by default themselves.

        Returns
        -------
        ndarray of shape (documents, others)
            The cosines; 0 where either has none of the topics.

        Raises
        ------
        ValueError
            As `transform` does.

        Examples
        --------
        >>> lsi = LSI(2).fit([[3, 4, 0], [0, 0, 1]])
        >>> lsi.document_similarity([[1, 0, 0]], [[0, 1, 0]]).round(9).tolist()
        [[1.0]]
        """
        left = self._topics(documents)
        return _cosines(left, left if others is None else self._topics(others))

    def term_similarity(
        self, terms: ArrayLike | None = None, others: ArrayLike | None = None
    ) -> Array:
        """Give the cosines between terms, as rows of T S.

        Parameters
        ----------
        terms : array_like of int, optional
            Column numbers; by default all.
        others : array_like of int, optional
            The column numbers to compare them with; by default all.

        Returns
        -------
        ndarray of shape (terms, others)
            The cosines.

        Raises
        ------
        TypeError, ValueError
            If the embedding is not fitted, or a term is not the number of a column.

        Examples
        --------
        >>> lsi = LSI(2).fit([[3, 4, 0], [0, 0, 1]])
        >>> lsi.term_similarity([0], [1]).round(9).tolist()
        [[1.0]]
        """
        left, right = self._term_rows(terms), self._term_rows(others)
        return _cosines(left * self.singular_values_, right * self.singular_values_)

    def term_document_similarity(self, documents: Vectors, terms: ArrayLike | None = None) -> Array:
        """Say how much each term belongs in each document, by the entries of T S D'.

        Parameters
        ----------
        documents : array_like or sparse array
            Term counts, with one document per row, or a single document.
        terms : array_like of int, optional
            Column numbers; by default all.

        Returns
        -------
        ndarray of shape (terms, documents)
            The smoothed counts.

        Raises
        ------
        TypeError, ValueError
            If the embedding is not fitted, or a term is not the number of a column.

        Examples
        --------
        >>> lsi = LSI(2).fit([[3, 4, 0], [0, 0, 1]])
        >>> lsi.term_document_similarity([[25, 0, 0]], terms=[0, 1]).round(9).tolist()
        [[9.0], [12.0]]
        """
        return np.asarray(np.inner(self._term_rows(terms), self._topics(documents)))

    def _topics(self, documents: Vectors) -> Array:
        """`transform`, as an array whatever `set_output` chose."""
        self._require_fitted()
        return self._checked(self._transform, documents)

    def _term_rows(self, terms: ArrayLike | None) -> Array:
        self._require_fitted()
        if terms is None:
            return self.components_.T
        columns, width = np.asarray(terms), len(self.mean_)
        if columns.size and columns.dtype.kind not in "iu":
            raise TypeError(f"terms are column numbers, not {terms!r}")
        for column in columns[(columns < 0) | (columns >= width)][:1]:
            raise ValueError(f"there is no term {column}; the table has {width} columns")
        return np.asarray(self.components_.T[columns.astype(np.int64)])
