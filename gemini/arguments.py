"""Checks on the arguments of queries and writes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from numbers import Integral, Real
from threading import Lock
from typing import Any, cast

import numpy as np

from gemini.defaults import left_out
from gemini.extras import require
from gemini.inputs.stored_type import cast_rows, dtype_name
from gemini.metrics.base import Batch, Distance
from gemini.metrics.dtw import DTW
from gemini.metrics.families.dense import VectorMetric
from index_store.native.threads import spans
from index_store.rows import Dense, Rows
from index_store.workspace import Progress

_CAST_VALUES = 1 << 23


def check_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number from `least` up."""
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_threads(threads: Any) -> int | None:
    """A limit on threads, or `None` for one per core."""
    return None if threads is None else check_count("threads", threads)


def check_lock_timeout(seconds: Any) -> float:
    """How long to wait for another writer: from 0 up to infinity."""
    if isinstance(seconds, bool) or not isinstance(seconds, Real):
        raise TypeError(f"lock_timeout must be a number of seconds, not {seconds!r}")
    if not float(seconds) >= 0:
        raise ValueError(f"lock_timeout must be at least 0, not {seconds!r}")
    return float(seconds)


def check_radius(radius: Any, metric: Distance) -> float:
    """A distance that the metric can give."""
    if isinstance(radius, np.ndarray) and radius.ndim == 0:
        radius = radius[()]
    if isinstance(radius, bool) or not isinstance(radius, Real):
        raise TypeError(f"radius must be a number, not {radius!r}")
    if math.isnan(radius):
        raise ValueError("radius must be a number, not NaN")
    if float(radius) < metric.least:
        raise ValueError(f"radius must be at least {metric.least:g}, not {radius}")
    return float(radius)


NO_QUERY: Any = left_out(None)  # `None` itself can be an object under a user's metric.


def expect_query_or_like(query: Any, like: Any) -> None:
    """Raise `TypeError` unless exactly one of the two was given."""
    if like is None and query is NO_QUERY:
        raise TypeError("query needs a query or `like`")
    if like is not None and query is not NO_QUERY and query is not None:
        raise TypeError("query takes a query or `like`, not both")


def one_query(batch: Batch, method: str) -> Rows:
    """The rows of a query that may not be a batch of several."""
    if len(batch.rows) != 1:
        raise ValueError(f"{method} takes one query, not a batch of {len(batch.rows)}")
    return batch.rows


def with_dtype(settings: dict[str, Any], metric: Distance, dtype: Any) -> dict[str, Any]:
    """The settings of a new index, with the type to keep its vectors in if one is given."""
    if dtype is None:
        return settings
    _expect_vectors(metric)
    return settings | {"dtype": dtype_name(dtype)}


def _expect_vectors(metric: Distance) -> None:
    if not isinstance(metric, VectorMetric | DTW):
        form = " on sparse vectors" if metric.settings().get("sparse") else ""
        raise ValueError(f"dtype is only for dense vectors, and not for {metric!r}{form}")


def adapted_chunks(
    metric: Distance, objects: Any, dtype: Any = None
) -> tuple[Distance, Iterator[Rows]]:
    """The metric adapted to the objects, which may be an iterator of chunks, and those checked.

    With a `dtype`, they are converted to it.
    """
    chunks = objects if isinstance(objects, Iterator) else iter([objects])
    first = []
    for chunk in chunks:
        if not (isinstance(chunk, list | tuple) and not chunk):
            first = [metric.prepare(chunk)]
            metric = metric.adapted_to(first[0])
            break
    if dtype is not None:
        _expect_vectors(metric)
        dtype = dtype_name(dtype)
    return metric, _read_chunks(metric, chain(first, chunks), dtype)


def _read_chunks(metric: Distance, chunks: Iterator[Any], dtype: str | None) -> Iterator[Rows]:
    done = 0
    for chunk in chunks:
        rows = metric.read(chunk, done).rows
        if dtype is None or cast(Dense, rows).values.dtype == dtype:
            if len(rows):
                yield rows
        else:  # In pieces, since the chunk may be a map of more than fits in memory.
            values = cast(Dense, rows).values
            for span in spans(len(rows), _CAST_VALUES // values.shape[1] + 1):
                converted = cast_rows(values[span], dtype, done + span.start)
                yield metric.read(
                    converted, done + span.start
                ).rows  # Rounding may leave its domain.
        done += len(rows)


@contextmanager
def progress_bar(is_wanted: bool) -> Iterator[Progress | None]:
    """One bar on standard error that shows each stage of a write in turn."""
    if not is_wanted:
        yield None
        return
    lock = Lock()
    with require("tqdm.auto", "progress").tqdm(unit=" objects", unit_scale=True) as bar:

        def advance(stage: str, done: int, total: int | None) -> None:
            with lock:
                if stage != bar.desc or total != bar.total:
                    bar.desc, bar.total = stage, total
                    bar.reset()
                bar.update(max(done - bar.n, 0))

        yield advance


def check_limit(limit: Any) -> int | None:
    """The most items to return, or `None` for all."""
    return None if limit is None else check_count("limit", limit, least=0)


def check_key(name: str, key: Any) -> str:
    """A key or dotted path of the metadata."""
    if not isinstance(key, str):
        raise TypeError(f"{name} must be one key of the metadata, not {key!r}")
    return str.__str__(key)


def check_order(order_by: Any, descending: Any) -> tuple[str | None, bool]:
    """The key to sort by, if any, and whether the greatest comes first."""
    if not isinstance(descending, bool | np.bool_):
        raise TypeError(f"descending must be True or False, not {descending!r}")
    return None if order_by is None else check_key("order_by", order_by), bool(descending)
