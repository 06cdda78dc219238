"""What other packages may ask of an embedding.

The hooks themselves start with an underscore, which keeps them out of the public interface.
"""

from typing import Any, TypeVar

from gemini.bounds.base import Bound
from gemini.embeddings.base import Embedding
from gemini.embeddings.families.reduction import Reduction
from gemini.metrics.base import Distance
from index_store.native.threads import limit_blas
from index_store.rows import Array, Arrays, Rows

Method = TypeVar("Method", bound=Embedding)


def check(embedding: Embedding) -> None:
    """Refuse bad constructor arguments."""
    embedding._check()


def lower_bounds(embedding: Embedding, metric: Distance) -> bool:
    """Whether the embedding is contractive for the metric."""
    return embedding._lower_bounds(metric)


def applies_to(embedding: Embedding, metric: Distance) -> bool:
    """Whether it can be bound to the metric at all, contractive or not."""
    return embedding._applies_to(metric)


def variants_to_compare(embedding: Method, metric: Distance) -> list[Method]:
    """Which forms of the embedding a comparison under this metric tries by default."""
    return embedding._variants_to_compare(metric)


def has_one_space(embedding: Embedding) -> bool:
    """Whether the Euclidean distance between any two objects' coordinates has a meaning."""
    return isinstance(embedding, Reduction) and embedding._has_one_space


def is_compiled(metric: Distance, embedding: Embedding | None) -> bool:
    """Whether a search runs none of the user's Python code."""
    return metric.compiled and getattr(embedding, "_compiled", True)


def bind(embedding: Embedding, metric: Distance, objects: Rows) -> Bound:
    """Fit a bound to one or more objects, leaving the embedding as it is."""
    with limit_blas():
        return embedding._bind(metric, objects)


def restore(embedding: Embedding, metric: Distance, arrays: Arrays) -> Bound:
    """The bound that gave `arrays`. Raises `ValueError` if they are malformed."""
    return embedding._restore(metric, arrays)


def unfitted(embedding: Method, **changes: Any) -> Method:
    """A new embedding with the same arguments, but for `changes`."""
    return embedding._unfitted(**changes)


def fit_rows(reduction: Reduction, metric: Distance, objects: Rows) -> None:
    """`fit`, on an index's objects."""
    reduction._fit_rows(metric, objects)


def transform_rows(reduction: Reduction, metric: Distance, objects: Rows) -> Array:
    """`transform`, on an index's objects."""
    return reduction._transform_rows(metric, objects)
