"""Reading back what an index holds: by id, as a stream, and in summary."""

from collections.abc import Iterator
from itertools import accumulate, chain, pairwise
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np

from gemini.metrics.base import Distance
from gemini.search.indexers import options_of
from gemini.search.query import each_object, metric_of
from index_store.columns.values import Record
from index_store.rows import Rows
from index_store.snapshot import Snapshot


class AskedIds:
    """One id, a sequence of ids, or the rows of ids that a batch search gives.

    `flat` has them in one sequence, and the methods give answers the shape that was asked in.
    """

    def __init__(self, ids: Any) -> None:
        self.is_single = isinstance(ids, str | Integral | UUID) or getattr(ids, "ndim", None) == 0
        self._rows: list[slice] | None = None
        self._shape: tuple[int, ...] | None = None
        self.flat = list(ids) if isinstance(ids, Iterator) else ids
        if isinstance(ids, np.ndarray) and ids.ndim == 2:
            self._split([ids.shape[1]] * len(ids))
            self.flat, self._shape = ids.ravel(), ids.shape
        elif (
            isinstance(ids, list | tuple | np.ndarray)
            and _has_items(ids)
            and all(map(_is_row, ids))
        ):
            self._split(lengths := list(map(len, ids)))
            self.flat = list(chain.from_iterable(ids))
            self._shape = (len(ids), lengths[0]) if len(set(lengths)) == 1 else None

    def _split(self, lengths: list[int]) -> None:
        self._rows = [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]

    def records(self, records: list[Record]) -> Any:
        """One dict, a list of them, or a list of lists."""
        if self._rows is None:
            return records[0] if self.is_single else records
        return [records[row] for row in self._rows]

    def objects(self, metric: Distance, rows: Rows | None) -> Any:
        """One object, a batch, or a batch for each row: as one array, if they make one."""
        batch = metric.export(metric.read([]).rows if rows is None else rows)
        if self._rows is None:
            return batch[0] if self.is_single else batch
        if self._shape is not None and isinstance(batch, np.ndarray):
            return batch.reshape(self._shape + batch.shape[1:])
        return [batch[row] for row in self._rows]


def _has_items(ids: Any) -> bool:
    return getattr(ids, "ndim", 1) == 1 and len(ids) > 0


def _is_row(item: Any) -> bool:
    return isinstance(item, list) or (isinstance(item, np.ndarray) and item.ndim == 1)


def objects_of(snapshot: Snapshot, ids: Any) -> Any:
    """What `Index.get` returns."""
    asked = AskedIds(ids)
    return asked.objects(metric_of(snapshot), snapshot.objects(asked.flat))


def items_of(snapshot: Snapshot, where: Any) -> Iterator[tuple[Any, Any, Record]]:
    """What `Index.items` returns. The filter is checked at once."""
    metric = metric_of(snapshot)
    return chain.from_iterable(
        zip(ids.tolist(), each_object(metric, objects), records, strict=True)
        for ids, objects, records in snapshot.batches(where)
    )


def summary_of(snapshot: Snapshot) -> dict[str, Any]:
    """What `Index.info` returns."""
    segments = [part.segment for part in snapshot.parts]
    return {
        "count": len(snapshot),
        **options_of(snapshot),
        "segments": len(segments),
        "bytes": sum(a.nbytes for segment in segments for a in segment.to_arrays().values()),
        "object_bytes": sum(segment.objects.nbytes for segment in segments),
    }
