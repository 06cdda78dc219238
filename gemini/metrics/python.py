"""A user's own distance function, on any Python objects."""

import copy
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.objects import Convert, Objects, Several, depth_of, is_one, items_of
from gemini.metrics.axioms import check_euclidean, check_metric, show, spot_sample
from gemini.metrics.base import Batch, Distance
from index_store.rows import Array, Arrays, Rows

_UNSEEN = -1  # Stands for the nesting depth of the objects until the first ones arrive.


def check_tolerance(tolerance: Any) -> float:
    """A share small enough for the first-order rounding allowances to hold."""
    if not isinstance(tolerance, Real) or not 0 <= float(tolerance) <= 0.1:
        raise ValueError(f"tolerance must be a number from 0 to 0.1, not {tolerance!r}")
    return float(tolerance)


class Metric(Distance):
    """Your own distance function, with what is known about it.

    Parameters
    ----------
    function : callable
        `function(query, object)` gives their distance. Code is never stored, so pass it again to
        `Index.open`.
    kind : {"metric", "euclidean"}, optional
        "metric" promises symmetry and the triangle inequality. "euclidean" also promises that the
        distances are those of points in some Euclidean space. An index tests the promise on a
        sample. With no promise, every query is a scan.
    encode : callable, optional
        Turns an object into something that can be stored: an array, a string, bytes or JSON.
    decode : callable, optional
        The inverse of `encode`.
    tolerance : float, default 1e-6
        The share by which rounding may move a distance, from 0 to 0.1.

    Raises
    ------
    TypeError
        If `function`, `encode` or `decode` is not callable.
    ValueError
        If `kind` or `tolerance` is out of range, or only one of `encode` and `decode` is given.

    Examples
    --------
    >>> import gemini
    >>> def hours_apart(a, b):
    ...     return min((a - b) % 24, (b - a) % 24)
    >>> index = gemini.Index.build([1, 9, 20], gemini.Metric(hours_apart, kind="metric"))
    >>> index.search(23, k=2).distances.tolist()
    [2.0, 3.0]
    """

    name = "python"
    compiled = False

    def __init__(
        self,
        function: Callable[[Any, Any], float],
        kind: Literal["metric", "euclidean"] | None = None,
        *,
        encode: Convert | None = None,
        decode: Convert | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        if kind not in ("metric", "euclidean", None):
            raise ValueError(f"kind must be 'metric', 'euclidean' or None, not {kind!r}")
        if (encode is None) != (decode is None):
            raise ValueError("encode and decode must be given together")
        converters = {} if encode is None else {"encode": encode, "decode": decode}
        for role, given in {"function": function, **converters}.items():
            if not callable(given):
                raise TypeError(f"{role} must be callable, not {given!r}")
        self.function, self.kind, self.tolerance = function, kind, check_tolerance(tolerance)
        self.encode, self.decode = encode, decode
        self.is_metric, self.is_euclidean = kind is not None, kind == "euclidean"
        self.least = 0.0 if kind else -np.inf
        self._depth: int | None = _UNSEEN
        self._is_in_index = False

    @property
    def relative_error(self) -> float:
        return self.tolerance

    def adapted_to(self, objects: Any) -> Distance:
        if self._depth != _UNSEEN:
            return self
        items = self._items(objects)[0]
        if not items:
            return self
        adapted, depth = copy.copy(self), depth_of(items)
        adapted._depth = None if depth is None else depth - 1
        return adapted

    def _items(self, objects: Any) -> tuple[list[Any], bool]:
        items = items_of(objects)
        if items is None:
            return [objects], True
        if self._depth != _UNSEEN:
            single = is_one(objects, self._depth)
        else:  # Numbers are a batch to `Index.build`, but one vector to an empty index.
            is_vector = isinstance(objects, tuple | np.ndarray) and len(items) > 0
            single = self._is_in_index and is_vector and all(isinstance(x, Real) for x in items)
        return [objects] if single else items, single

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        items, single = self._items(objects)
        return Batch(Objects.encoding(items, self.encode, self.decode, first_row), single)

    def read_queries(self, queries: Any) -> Batch:
        items, single = self._items(queries)
        return Batch(Objects.encoding(items), single)

    def load(self, arrays: Arrays) -> Rows:
        return Objects.from_arrays(arrays, self.decode)

    def export(self, objects: Rows) -> list[Any]:
        return Several(cast(Objects, objects).copies(range(len(objects))))

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        (asked,) = cast(Objects, queries).shared([int(query)])
        others, function = cast(Objects, objects).shared(rows.tolist()), self.function
        results = [function(asked, other) for other in others]
        if set(map(type, results)) <= {float, int, np.float64, np.float32, np.int64}:
            distances = np.array(results, np.float64)
        else:
            distances = np.array([_as_float(result) for result in results], np.float64)
        is_valid = distances >= self.least
        if self.is_euclidean:
            is_valid &= distances < np.inf
        if not is_valid.all():
            at = int(is_valid.argmin())
            raise ValueError(
                f"{self!r} gave {show(results[at])} for {show(asked)} and {show(others[at])}, "
                "which is not a distance"
            )
        return distances

    def spot_check(self, objects: Rows) -> None:
        if self.is_metric:
            sample = spot_sample(self, objects)
            check_metric(self, sample)
            if self.is_euclidean:
                check_euclidean(self, sample)

    def settings(self) -> dict[str, Any]:
        return {
            "function": getattr(self.function, "__name__", type(self.function).__name__),
            "kind": self.kind,
            "encoded": self.encode is not None,
            "tolerance": self.tolerance,
            "depth": self._depth,
        }

    @classmethod
    def reopened(cls, settings: dict[str, Any], given: Distance | None) -> Self:
        """The stored metric, around the functions that the user has passed again."""
        kind, name = settings["kind"], settings["function"]
        if not isinstance(given, Metric):
            raise ValueError(
                f"this index was built with the Python function {name}, and code is never stored; "
                "pass it again, as in Index.open(path, metric=...)"
            )
        if given.kind not in (kind, None):
            raise ValueError(f"this index was built with kind={kind!r}, not kind={given.kind!r}")
        if settings["encoded"] != (given.encode is not None):
            wanted = "with" if settings["encoded"] else "without"
            raise ValueError(
                f"this index was built {wanted} encode and decode; "
                f"open it with a gemini.Metric {wanted} them"
            )
        converters = {"encode": given.encode, "decode": given.decode}
        metric = cls(given.function, kind, tolerance=settings["tolerance"], **converters)
        metric._depth, metric._is_in_index = settings["depth"], True
        return metric

    def agrees_with(self, other: Distance) -> bool:
        return isinstance(other, Metric) and self.function == other.function

    def __repr__(self) -> str:
        return f"Metric({self.settings()['function']}, kind={self.kind!r})"


def _as_float(result: Any) -> float:
    """NaN unless `result` is one real number."""
    is_number = hasattr(result, "__float__") and not isinstance(result, str | bytes)
    if not is_number or np.ndim(result) or np.iscomplexobj(result):
        return np.nan
    return float(result)
