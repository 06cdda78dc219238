"""Long series that have ids and metadata, and that come and go as files do."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gemini.base_index import BaseIndex, Where
from gemini.index import Index
from gemini.search.request import Request
from gemini.search.results import Explanation
from gemini.series.arguments import as_window_metric, read_series
from gemini.series.index import SeriesIndex, WholeObjectsError, indexer_for
from gemini.series.trails import WindowMetric
from index_store.collection import Collection
from index_store.rows import Array, Ragged
from index_store.storage.database.place import Place


class SeriesCollection(BaseIndex):
    """Long series that can be added and removed. It is searched through `windows`."""

    def __init__(self, collection: Collection) -> None:
        self._collection = collection

    @classmethod
    def create(cls, path: Place | None, window: int, metric: Any, normalize: bool) -> Self:
        """An empty one. The options are those of `SeriesIndex.build`."""
        settings = {"subsequences": as_window_metric(window, metric, normalize).settings()}
        return cls(Collection.create(path, settings, indexer_for))

    @property
    def window_metric(self) -> WindowMetric:
        """How windows are compared."""
        return WindowMetric.from_settings(self._collection.snapshot().settings["subsequences"])

    def windows(self, where: Where = None) -> SeriesIndex:
        """The windows of the series that match the filter now. Closing it closes the collection."""
        return SeriesIndex(self._collection, where)

    def add(
        self, objects: Sequence[Any], ids: Any, metadata: Any = None, *, progress: bool = False
    ) -> NDArray[Any]:
        """Insert series and return their ids."""
        # One dtype for all, since series are laid end to end when segments merge.
        wide = [np.asarray(series, np.float64) for series in objects]
        rows, _ = read_series(wide, self.window_metric.window)
        with self.transaction():
            added = self._collection.add([rows], ids, metadata)
            if not all(part.segment.is_indexed for part in self._collection.snapshot().parts):
                self._collection.compact()  # Windows are found only through their trails.
        return added

    def explain(self, query: Array, request: Request, exclusion: int | None) -> Explanation:
        """Answer one query, and count the windows at each stage."""
        return self.windows(request.where)._explain(query, request, exclusion)

    def get(self, ids: Any) -> Array:
        """The series with this id, as a view and not a copy."""
        ((part, _, _, (row,)),) = self._collection.snapshot().find_all([ids])
        series: Ragged = part.segment.searcher.series
        return series.fields[0][series.offsets[row] : series.offsets[row + 1]]

    def info(self) -> dict[str, Any]:
        """A summary as plain values."""
        window, metric, normalize = self.window_metric
        snapshot = self._collection.snapshot()
        return {
            "count": len(snapshot),
            "metric": repr(metric) if metric.window != 0 else "euclidean",
            "window": window,
            "normalize": normalize,
            "windows": len(self.windows()),
            "segments": len(snapshot.parts),
            "bytes": sum(a.nbytes for p in snapshot.parts for a in p.segment.to_arrays().values()),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        if self.path is not None:
            return open_any, (self.path, self._collection.read_only)
        return _from_state, (self._collection.export_state(),)


def _from_state(state: dict[str, Any]) -> SeriesCollection:
    return SeriesCollection(Collection.from_state(state, indexer_for))


def open_any(path: Place, read_only: bool) -> Index | SeriesCollection:
    """A stored index, whether of long series or of whole objects."""
    try:
        return SeriesCollection(Collection.open(path, indexer_for, read_only))
    except WholeObjectsError:
        return Index.open(path, read_only)
