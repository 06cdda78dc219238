"""What queries return."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Neighbors(NamedTuple):
    """Objects near a query, ordered by distance and then by order of insertion."""

    distances: NDArray[np.float64]
    ids: NDArray[Any]


class Pairs(NamedTuple):
    """Pairs of objects within a radius: ids on the left, ids on the right, and their distances."""

    left: NDArray[Any]
    right: NDArray[Any]
    distances: NDArray[np.float64]


class Stage(NamedTuple):
    """One step of a search: how many objects it looked at, how many it left, and its time."""

    name: str
    examined: int
    left: int
    seconds: float


@dataclass(frozen=True)
class Explanation:
    """How one query was answered. Print it for a table."""

    neighbors: Neighbors
    total: int  # The objects that matched the filters.
    refined: int  # The true distances computed.
    stages: tuple[Stage, ...]
    seconds: float
    exact: bool

    def __str__(self) -> str:
        width = max(len(name) for name in ("stage", *(stage.name for stage in self.stages)))
        lines = [f"{'stage':<{width}}  {'examined':>11}  {'left':>11}  {'ms':>9}"]
        lines += [
            f"{name:<{width}}  {examined:>11,}  {left:>11,}  {seconds * 1e3:>9.3f}"
            for name, examined, left, seconds in self.stages
        ]
        lines.append(
            f"{self.refined:,} true distances for {self.total:,} objects "
            f"({self.refined / max(self.total, 1):.2%}) in {self.seconds * 1e3:.3f} ms"
        )
        if not self.exact:
            lines.append("The embedding is not contractive, so the answer may miss neighbours.")
        return "\n".join(lines)
