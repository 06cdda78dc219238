"""`Field`, the options of one field as a user gives them."""

from collections.abc import Mapping
from dataclasses import dataclass

from numpy.typing import DTypeLike

from gemini.embeddings.base import Embedding
from gemini.metrics.registry import MetricLike
from gemini.models import ModelLike


@dataclass(frozen=True)
class Field:
    """One of the descriptors that each object of an index has, for `Index(fields=...)`.

    A metric alone stands for a `Field` with no other options.

    Parameters
    ----------
    metric : str, metric object or function
        The field's distance, such as "bm25", "cosine" or "haversine".
    model : str, path or function, optional
        What turns texts into the field's vectors: "wordllama", the name or folder of a
        sentence-transformers model, or a function from a list of texts to their vectors.
    embedding, tree, dtype
        As for `Index`.

    Examples
    --------
    >>> from gemini import Field, Index
    >>> shop = Index(fields={"title": "bm25", "size": Field("euclidean", dtype="float32")})
    >>> shop.add({"title": ["red shoes", "red hat"], "size": [[42], [7]]}).tolist()
    [0, 1]
    >>> shop.query({"title": "red", "size": [40]}, k=1)[0].distances
    {'title': 0.0, 'size': 2.0}
    """

    metric: MetricLike
    model: ModelLike | None = None
    embedding: Embedding | None = None
    tree: str | None = None
    dtype: DTypeLike | None = None


Fields = Mapping[str, Field | MetricLike]
"""What users give as `fields`."""
