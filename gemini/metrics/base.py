"""What the engine needs to know about a metric."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.rows import Array, Arrays, Rows

NO_FIELDS_TO_WEIGH = "weights are for an index with `fields`, and this one has none"


class Batch(NamedTuple):
    """Checked input. `single` says that it was one object, not a batch of them."""

    rows: Rows
    single: bool


class Distance(ABC):
    """A true distance, and the form of the objects that it compares."""

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    least: float = 0.0  # No distance, and so no radius, is smaller.
    greatest: float = np.inf  # An object that is farther from a query is no hit.
    compiled: ClassVar[bool] = True  # False if it runs Python code, which gets one thread.
    is_metric: bool = False  # It is symmetric and obeys the triangle inequality.
    is_euclidean: bool = False  # Its distances are those of points in some Euclidean space.

    @property
    def relative_error(self) -> float:
        """By what share a computed distance may differ from the exact one."""
        return 0.0

    def canonical(self) -> "Distance":
        """The metric itself, or the named one that its parameters amount to."""
        return self

    def adapted_to(self, objects: Any) -> "Distance":
        """This metric for objects of the form of `objects`, the first that an index receives.

        A metric that has been adapted returns itself.
        """
        return self

    @abstractmethod
    def read(self, objects: Any, first_row: int = 0) -> Batch:
        """Check one object or a batch. The result may share the caller's memory.

        Messages count rows from `first_row`.
        """

    def read_queries(self, queries: Any) -> Batch:
        """Check one query or a batch."""
        return self.read(queries)

    def read_weighted_queries(self, queries: Any, weights: Any) -> Batch:
        """Check one query or a batch, and the weights of their fields."""
        raise ValueError(NO_FIELDS_TO_WEIGH)

    def queries_like(self, objects: Rows, weights: Any = None) -> Rows:
        """Stored objects as queries."""
        exported = self.export(objects)
        if weights is None:
            return self.read_queries(exported).rows
        return self.read_weighted_queries(exported, weights).rows

    def prepare(self, objects: Any) -> Any:
        """Do slow work that needs no lock. `adapted_to` and `read` take the result."""
        return objects

    @abstractmethod
    def load(self, arrays: Arrays) -> Rows:
        """The objects that `Rows.to_arrays` stored. Raises `ValueError` if they are malformed."""

    @abstractmethod
    def export(self, objects: Rows) -> Any:
        """The objects as a batch in the form that users pass; item i is object i."""

    @abstractmethod
    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        """The distances from `queries[query]` to `objects[rows]`, where `rows` is int64.

        One that exceeds `cutoff` may be given as any number that does.
        """

    def spot_check(self, objects: Rows) -> None:  # noqa: B027
        """Raise `ValueError` if some of the objects refute what a user has declared."""

    def settings(self) -> dict[str, Any]:
        """What `from_settings` needs, as JSON."""
        return {}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Distance":
        """The metric that a stored collection describes."""
        return cls(**settings)

    def agrees_with(self, other: "Distance") -> bool:
        """Whether both give the same distances, whatever objects they have been adapted to."""
        learned = dict.fromkeys(("width", "sparse", "form"))
        mine, theirs = (metric.settings() | learned for metric in (self, other))
        return repr(self) == repr(other) and mine == theirs

    def __repr__(self) -> str:
        return self.name
