"""`SeriesIndex`, the public face of subsequence search."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from gemini.arguments import check_count, check_radius, check_threads
from gemini.inputs.arrays import as_matrix
from gemini.metrics.dtw import DTW
from gemini.metrics.kernels.dtw import PreparedQuery, prepare_query
from gemini.search.collect.collector import REFINING
from gemini.search.request import Request
from gemini.search.results import Explanation, Neighbors, Stage
from gemini.series.arguments import as_window_metric, check_exclusion, read_series
from gemini.series.search import Matches, WindowSearcher
from gemini.series.trails import TrailIndexer, WindowMetric
from gemini.series.windows import as_window
from index_store.collection import Collection
from index_store.errors import StoreError
from index_store.storage.database.place import Place


class WholeObjectsError(StoreError):
    """A folder that was opened for its windows holds an ordinary index."""


def indexer_for(settings: dict[str, Any]) -> TrailIndexer:
    """The indexer of a collection with these settings."""
    if "subsequences" not in settings:
        raise WholeObjectsError(
            "this folder holds an index of whole objects; open it with gemini.Index"
        )
    return TrailIndexer(WindowMetric.from_settings(settings["subsequences"]))


class SeriesIndex:
    """Every stretch of `window` steps in one long series or many, searched exactly.

    Get one from `build` or `open`. It never changes, and any number of threads may search it at
    once. `len(index)` is the number of windows, and a `with` block closes the index at its end.

    Examples
    --------
    >>> index = SeriesIndex.build([5, 5, 1, 2, 3, 0, 0, 10, 20, 30], window=3)
    >>> index.search([7, 8, 9], k=2).offsets.tolist()
    [2, 6]
    """

    def __init__(self, collection: Collection, where: dict[str, Any] | None = None) -> None:
        if not isinstance(collection, Collection):
            raise TypeError("a SeriesIndex is made by SeriesIndex.build or SeriesIndex.open")
        snapshot = collection.snapshot()
        self._collection = collection
        self._window_metric = WindowMetric.from_settings(snapshot.settings["subsequences"])
        self._open_searcher: WindowSearcher | None = WindowSearcher(snapshot, where, self.window)

    @classmethod
    def build(
        cls,
        series: ArrayLike | Iterable[ArrayLike],
        window: int,
        metric: str | DTW = "euclidean",
        normalize: bool = True,
        path: Place | None = None,
    ) -> Self:
        """Index every window of one series or many.

        Parameters
        ----------
        series : array_like
            A 1-D series, or a list or 2-D array of them. They are copied, and may differ in
            length. One that is shorter than the window has no matches.
        window : int
            How many steps a query and a match have.
        metric : "euclidean" or DTW, default "euclidean"
            How windows are compared.
        normalize : bool, default True
            Whether each window and query is first shifted and scaled to mean 0 and variance 1.
            A flat one becomes zeros.
        path : str or path-like, optional
            A new folder for the index. By default it is held in memory.

        Returns
        -------
        SeriesIndex
            The open index.

        Raises
        ------
        ValueError
            If a value is not finite, no series is as long as the window, or the metric is another.
        FileExistsError
            If `path` already holds something.

        Examples
        --------
        >>> len(SeriesIndex.build([[1, 2, 3, 4], [5, 6, 7]], window=3))
        3
        """
        window_metric = as_window_metric(window, metric, normalize)
        rows, numbers = read_series(series, window_metric.window)
        settings = {"subsequences": window_metric.settings()}
        return cls(
            Collection.create(path, settings, indexer_for, lambda new: new.add([rows], numbers))
        )

    @classmethod
    def open(cls, path: Place) -> Self:
        """Open a saved index, after checking every byte of it against its checksum.

        Parameters
        ----------
        path : str or path-like
            The folder that `build` or `save` wrote.

        Returns
        -------
        SeriesIndex
            The open index.

        Raises
        ------
        FileNotFoundError
            If there is no index at `path`.
        StoreError
            If the index is damaged, is of a newer format, or holds whole objects.

        Examples
        --------
        >>> SeriesIndex.build([1, 2, 4, 8], window=3, path="doubling.gemini").close()
        >>> with SeriesIndex.open("doubling.gemini") as index:
        ...     index.window
        3
        """
        collection = Collection.open(path, indexer_for, read_only=True)
        try:
            collection.verify()
            return cls(collection)
        except BaseException:
            collection.close()
            raise

    @property
    def window(self) -> int:
        """How many steps a query and a match have."""
        return self._window_metric.window

    @property
    def _searcher(self) -> WindowSearcher:
        searcher = self._open_searcher
        if searcher is None:
            raise ValueError("the index is closed")
        return searcher

    # The type of an array does not tell one query from a batch, hence the last overload.
    @overload
    def search(
        self,
        query: Sequence[float],
        k: int = ...,
        exclusion: int | None = ...,
        threads: int | None = ...,
    ) -> Matches: ...
    @overload
    def search(
        self,
        query: Sequence[Sequence[float]],
        k: int = ...,
        exclusion: int | None = ...,
        threads: int | None = ...,
    ) -> list[Matches]: ...
    @overload
    def search(
        self, query: ArrayLike, k: int = ..., exclusion: int | None = ..., threads: int | None = ...
    ) -> Any: ...
    def search(
        self,
        query: ArrayLike,
        k: int = 10,
        exclusion: int | None = None,
        threads: int | None = None,
    ) -> Any:
        """Find the `k` windows that are nearest to a query.

        Parameters
        ----------
        query : array_like
            `window` values, or a 2-D batch with one query per row.
        k : int, default 10
            How many matches to find. If there are fewer, the result is shorter.
        exclusion : int, optional
            Going from the best match down, each suppresses the windows of its series that start at
            most this many steps from it. By default those are all that overlap it; 0 keeps all.
        threads : int, optional
            The most threads to use. By default, one per core.

        Returns
        -------
        Matches or list of Matches
            The matches, nearest first. A batch gives a list with one entry per query.

        Raises
        ------
        ValueError
            If a query has another length or a value that is not finite, if an argument is out of
            range, or if the index is closed.

        Examples
        --------
        >>> index = SeriesIndex.build([0, 1, 2, 3, 4, 5], window=3, normalize=False)
        >>> index.search([0, 1, 2], k=2).offsets.tolist()
        [0, 3]
        >>> index.search([0, 1, 2], k=2, exclusion=0).offsets.tolist()
        [0, 1]
        """
        k, zone = check_count("k", k), check_exclusion(exclusion, self.window)
        searcher, threads = self._searcher, check_threads(threads)
        return self._answer(query, lambda prepared: searcher.nearest(prepared, k, zone, threads))

    @overload
    def range_search(
        self,
        query: Sequence[float],
        radius: float,
        exclusion: int | None = ...,
        threads: int | None = ...,
    ) -> Matches: ...
    @overload
    def range_search(
        self,
        query: Sequence[Sequence[float]],
        radius: float,
        exclusion: int | None = ...,
        threads: int | None = ...,
    ) -> list[Matches]: ...
    @overload
    def range_search(
        self,
        query: ArrayLike,
        radius: float,
        exclusion: int | None = ...,
        threads: int | None = ...,
    ) -> Any: ...
    def range_search(
        self,
        query: ArrayLike,
        radius: float,
        exclusion: int | None = None,
        threads: int | None = None,
    ) -> Any:
        """Find the windows within a distance of a query.

        Parameters
        ----------
        query : array_like
            `window` values, or a 2-D batch with one query per row.
        radius : float
            The greatest distance of a match, inclusive.
        exclusion : int, optional
            Going from the best match down, each suppresses the windows of its series that start at
            most this many steps from it. By default those are all that overlap it; 0 keeps all.
        threads : int, optional
            The most threads to use. By default, one per core.

        Returns
        -------
        Matches or list of Matches
            The matches, nearest first. A batch gives a list with one entry per query.

        Raises
        ------
        ValueError
            If a query has another length or a value that is not finite, if an argument is out of
            range, or if the index is closed.

        Examples
        --------
        >>> index = SeriesIndex.build([1, 2, 9, 9, 1, 3], window=2, normalize=False)
        >>> index.range_search([1, 2], radius=1).offsets.tolist()
        [0, 4]
        """
        radius = check_radius(radius, self._window_metric.metric)
        zone = check_exclusion(exclusion, self.window)
        searcher, threads = self._searcher, check_threads(threads)
        return self._answer(
            query, lambda prepared: searcher.within(prepared, radius, zone, threads)
        )

    def _explain(self, query: ArrayLike, request: Request, exclusion: int | None) -> Explanation:
        """Answer one query, by k if there is one, and count the windows at each stage."""
        searcher, zone = self._searcher, check_exclusion(exclusion, self.window)
        stages: dict[str, Stage] = {}

        def search(prepared: PreparedQuery) -> Matches:
            if request.k is None:
                return searcher.within(prepared, request.radius, zone, request.threads, stages)
            return searcher.nearest(prepared, request.k, zone, request.threads, stages)

        began = time.perf_counter()
        distances, series, _ = self._answer(query, search)
        seconds = time.perf_counter() - began
        refined = 0
        if stages:
            stages[REFINING] = stages[REFINING]._replace(left=len(distances))
            refined = stages[REFINING].examined
        found = Neighbors(distances, series)
        return Explanation(found, len(self), refined, tuple(stages.values()), seconds, True)

    def _answer(self, query: ArrayLike, search: Callable[[PreparedQuery], Matches]) -> Any:
        window, metric, normalize = self._window_metric
        queries, single = as_matrix(query)
        if (length := queries.shape[1] if len(queries) else np.shape(query)[-1]) != window:
            raise ValueError(f"the query has {length} values, but the window is {window}")
        band = metric.band(window)
        found = [search(prepare_query(as_window(each, normalize), band)) for each in queries]
        return found[0] if single else found

    def __len__(self) -> int:
        """How many windows there are."""
        return self._searcher.size

    def save(self, path: Place) -> None:
        """Write a copy of the index to a new folder.

        Parameters
        ----------
        path : str or path-like
            The folder to make.

        Raises
        ------
        FileExistsError
            If `path` already holds something.

        Examples
        --------
        >>> SeriesIndex.build([1, 2, 4, 8], window=3).save("copy.gemini")
        >>> with SeriesIndex.open("copy.gemini") as index:
        ...     len(index)
        2
        """
        self._collection.save(path)

    def close(self) -> None:
        """Release the files and the memory. The index cannot be searched afterwards.

        Examples
        --------
        >>> index = SeriesIndex.build([1, 2, 4, 8], window=3)
        >>> index.close()
        >>> index.search([1, 2, 3])
        Traceback (most recent call last):
        ValueError: the index is closed
        """
        self._open_searcher = None
        self._collection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        window, metric, normalize = self._window_metric
        shown = "'euclidean'" if metric.window == 0 else repr(metric)
        return f"<gemini.SeriesIndex window={window}, metric={shown}, normalize={normalize}>"

    def __reduce__(self) -> tuple[Any, ...]:
        if self._collection.path is not None:
            return type(self).open, (self._collection.path,)
        return _from_state, (self._collection.export_state(),)


def _from_state(state: dict[str, Any]) -> SeriesIndex:
    return SeriesIndex(Collection.from_state(state, indexer_for))
