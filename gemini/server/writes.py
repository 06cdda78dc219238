"""The routes that write. Each answers only once its write is durable."""

from contextlib import suppress
from typing import Any

import numpy as np

from gemini.metrics.families.dense import VectorMetric
from gemini.search.query import metric_of
from gemini.server import bodies
from gemini.server.served import Served
from gemini.server.wire import objects_of


def add(served: Served, body: bodies.Add) -> bodies.Added:
    """`Index.add`."""
    index = served.for_writing(adds=True)
    return bodies.Added(index.add(_stored(served, body.objects), body.ids, body.metadata).tolist())


def upsert(served: Served, body: bodies.Upsert) -> bodies.Added:
    """`Index.upsert`."""
    index, objects = served.for_writing(adds=True), _stored(served, body.objects)
    return bodies.Added(index.upsert(objects, body.ids, body.metadata).tolist())


def update(served: Served, body: bodies.Update) -> bodies.Count:
    """`Index.update`."""
    return bodies.Count(served.for_writing().update(body.ids, body.metadata, body.drop))


def remove(served: Served, body: bodies.Remove) -> bodies.Count:
    """`Index.remove`."""
    return bodies.Count(served.for_writing().remove(body.ids, body.where, body.missing_ok))


def _stored(served: Served, value: Any) -> Any:
    """The objects to add. JSON has no float32, so vectors that it holds exactly are kept in it."""
    objects = objects_of(value)
    if isinstance(objects, list) and isinstance(metric_of(served.snapshot()), VectorMetric):
        with suppress(ValueError), np.errstate(all="ignore"):  # The library names the bad row.
            wide = np.asarray(objects)
            if wide.dtype == np.float64 and wide.size:
                narrow = wide.astype(np.float32)
                return narrow if np.array_equal(narrow, wide) else wide
    return objects
