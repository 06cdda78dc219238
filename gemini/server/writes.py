"""The routes that write. Each answers only once its write is durable."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gemini.inputs.arrays import as_real_array
from gemini.server import bodies
from gemini.server.ids import read_ids, written_ids
from gemini.server.served import Served
from gemini.server.wire import objects_of


def add(served: Served, body: bodies.Add) -> bodies.Added:
    """`Index.add`."""
    return _insert(served, served.for_writing(adds=True).add, body)


def upsert(served: Served, body: bodies.Upsert) -> bodies.Added:
    """`Index.upsert`."""
    return _insert(served, served.for_writing(adds=True).upsert, body)


def update(served: Served, body: bodies.Update) -> bodies.Count:
    """`Index.update`."""
    ids = read_ids(served.snapshot(), body.ids)
    index = served.for_writing()
    return bodies.Count(index.update(ids, body.metadata, body.drop, where=body.where))


def remove(served: Served, body: bodies.Remove) -> bodies.Count:
    """`Index.remove`."""
    ids = read_ids(served.snapshot(), body.ids)
    return bodies.Count(served.for_writing().remove(ids, body.where, body.missing_ok))


def _insert(
    served: Served, insert: Callable[..., Any], body: bodies.Add | bodies.Upsert
) -> bodies.Added:
    ids = insert(
        _stored(served, body.objects), read_ids(served.snapshot(), body.ids), body.metadata
    )
    return bodies.Added(written_ids(ids.tolist(), body.ids_as_strings))


def _stored(served: Served, value: Any) -> Any:
    """The objects to add. JSON has no float32, so vectors that it holds exactly are kept in it."""
    objects = objects_of(value, bool(served.fields))
    if isinstance(objects, dict):
        return {
            name: _narrowed(values) if name in served.vector_fields else values
            for name, values in objects.items()
        }
    return _narrowed(objects) if served.takes_vectors else objects


def _narrowed(vectors: Any) -> Any:
    if isinstance(vectors, list) and vectors and isinstance(vectors[0], list | int | float):
        # The library names the bad row, and a model takes text.
        with suppress(TypeError, ValueError), np.errstate(all="ignore"):
            wide = as_real_array(vectors)
            if wide.dtype == np.float64 and wide.size:
                narrow = wide.astype(np.float32)
                return narrow if np.array_equal(narrow, wide) else wide
    return vectors
