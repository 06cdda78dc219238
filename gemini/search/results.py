"""What queries return."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class _HitTuple(NamedTuple):
    id: Any
    distance: float
    metadata: dict[str, Any]
    object: Any = None


class Hit(_HitTuple):
    """An object that `Index.query` found. It is a tuple of the first four attributes.

    Attributes
    ----------
    id : int or str
        The object's id.
    distance : float
        Its distance from the query.
    metadata : dict
        A copy of its metadata, which is empty if it has none.
    object : object or None
        A copy of the object, if `objects=True` asked for it.
    distances : dict
        In an index with `fields`, its distance in each field that the query used, before weighting.

    Examples
    --------
    >>> from gemini import Index
    >>> Index.build([[3, 4]], ids=["a"], metadata=[{"text": "hello"}]).query([0, 0])
    [Hit(id='a', distance=5.0, metadata={'text': 'hello'}, object=None)]
    """

    distances: Mapping[str, float] = MappingProxyType({})


class Neighbors(NamedTuple):
    """Objects near a query, ordered by distance and then by order of insertion.

    Attributes
    ----------
    distances : ndarray of float64, shape (found,) or (queries, found)
        The distances, never squared.
    ids : ndarray of the same shape
        The ids: int64, or `str` objects. If the queries of a batch found unequal numbers of
        objects, as keywords can, both are 1-D arrays that hold an array for each query.

    Examples
    --------
    >>> from gemini import Index
    >>> Index.build([[3, 4], [0, 1]]).search([0, 0])
    Neighbors(distances=array([1., 5.]), ids=array([1, 0]))
    """

    distances: NDArray[np.float64]
    ids: NDArray[Any]


class Pairs(NamedTuple):
    """Pairs of objects within a radius of each other.

    Attributes
    ----------
    left, right : ndarray of shape (pairs,)
        The ids of each pair: int64, or `str` objects.
    distances : ndarray of float64, shape (pairs,)
        The distance within each pair.

    Examples
    --------
    >>> from gemini import Index
    >>> Index.build([[0, 0], [9, 9], [0, 1]]).pairs(radius=2)
    Pairs(left=array([0]), right=array([2]), distances=array([1.]))
    """

    left: NDArray[Any]
    right: NDArray[Any]
    distances: NDArray[np.float64]


class Stage(NamedTuple):
    """One step of a search, in an `Explanation`.

    Attributes
    ----------
    name : str
        What the step is.
    examined, left : int
        How many objects it looked at, and how many of those it could not rule out.
    seconds : float
        The time that it took.

    Examples
    --------
    >>> from gemini import Index
    >>> last = Index.build([[0, 0], [3, 4]]).explain([3, 3], k=1).stages[-1]
    >>> last.name, last.left
    ('true distance', 1)
    """

    name: str
    examined: int
    left: int
    seconds: float


class SearchCounts(NamedTuple):
    """What the stages of one search did: an `Explanation` without its answer."""

    total: int
    refined: int
    stages: tuple[Stage, ...]
    seconds: float
    exact: bool
    path: str


@dataclass(frozen=True)
class Explanation:
    """How one query was answered. Print it for a table.

    Attributes
    ----------
    neighbors : Neighbors
        The answer.
    total : int
        How many objects matched the filters.
    refined : int
        How many true distances were computed.
    stages : tuple of Stage
        The steps, in order.
    seconds : float
        The time of the whole query, on one thread.
    exact : bool
        False if the index has an embedding that is not contractive.
    path : {"compiled", "products", "numpy"}
        What answered, as it would for `search`: the index's kernels; a scan by matrix product,
        because the bounds have lately pruned too little; or NumPy in place of kernels that are not
        compiled yet, which `gemini.warmup` waits for.

    Examples
    --------
    >>> from gemini import Index
    >>> explanation = Index.build([[0, 0], [3, 4]]).explain([3, 3], k=1)
    >>> explanation.total, explanation.stages[-1].name
    (2, 'true distance')
    """

    neighbors: Neighbors
    total: int
    refined: int
    stages: tuple[Stage, ...]
    seconds: float
    exact: bool
    path: str = "compiled"

    def __str__(self) -> str:
        width = max(len(name) for name in ("stage", *(stage.name for stage in self.stages)))
        lines = [f"{'stage':<{width}}  {'examined':>11}  {'left':>11}  {'ms':>9}"]
        lines += [
            f"{name:<{width}}  {examined:>11,}  {left:>11,}  {seconds * 1e3:>9.3f}"
            for name, examined, left, seconds in self.stages
        ]
        return "\n".join([*lines, *remarks_on(self)])


def remarks_on(explanation: Explanation) -> list[str]:
    """The sentences that follow an explanation's table."""
    refined = explanation.refined
    total = explanation.total
    lines = [
        f"{refined:,} true distances for {total:,} objects "
        f"({refined / max(total, 1):.2%}) in {explanation.seconds * 1e3:.3f} ms"
    ]
    if explanation.path == "numpy":
        lines.append("NumPy answered; gemini.warmup() waits for the compiled kernels.")
    if explanation.path == "products":
        lines.append("A scan answered, since the bounds prune too little for such queries.")
    if not explanation.exact:
        lines.append("The embedding is not contractive, so the answer may miss neighbours.")
    return lines
