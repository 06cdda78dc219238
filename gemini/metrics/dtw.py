"""Dynamic time warping."""

import copy
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.base import Batch, Distance
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.kernels.dtw import (
    dtw_scratch,
    groups_at_once,
    prepare_query,
    relative_error,
    warp_rows,
)
from index_store.native.jit import frozen
from index_store.native.simd import LANES
from index_store.native.threads import spans
from index_store.rows import Array, Arrays, Dense, Rows


class DTW(Distance):
    """Dynamic time warping between series of one length.

    The distance is the root of the summed squared differences along the best path that pairs the
    steps of one series with those of the other. It breaks the triangle inequality, so `PAA` is
    the only built-in embedding that is a lower bound for it.

    Parameters
    ----------
    window : int, optional
        Step i may be paired with step j only where `abs(i - j) <= window`. 0 gives Euclidean
        distance, and `None` allows any path.

    Raises
    ------
    TypeError
        If `window` is not a whole number or `None`.
    ValueError
        If `window` is negative.

    Examples
    --------
    >>> import gemini
    >>> index = gemini.Index.build([[0, 5, 0, 0], [0, 0, 2, 0]], metric=DTW(1))
    >>> index.search([0, 0, 5, 0], k=2).distances.tolist()
    [0.0, 3.0]
    """

    name = "dtw"

    def __init__(self, window: int | None = None) -> None:
        if isinstance(window, bool) or not isinstance(window, Integral | None):
            raise TypeError(f"DTW's window must be a whole number of steps or None, not {window!r}")
        self.window = None if window is None else int(window)
        if self.window is not None and self.window < 0:
            raise ValueError(f"DTW's window must be at least 0, not {window}")
        self._vectors = Euclidean()  # Series are read and stored as any vectors are.

    @property
    def width(self) -> int | None:
        """How many steps a series has, once that is known."""
        return self._vectors.width

    @property
    def relative_error(self) -> float:
        return relative_error(self.width or 0)

    def band(self, length: int) -> int:
        """How far a path between series of `length` steps can stray from the diagonal."""
        return length - 1 if self.window is None else min(self.window, length - 1)

    def adapted_to(self, objects: Any) -> Distance:
        if self.width is not None:
            return self
        adapted = copy.copy(self)
        adapted._vectors = cast(Euclidean, self._vectors.adapted_to(objects))
        return adapted

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        return self._vectors.read(objects, first_row)

    def load(self, arrays: Arrays) -> Rows:
        return self._vectors.load(arrays)

    def export(self, objects: Rows) -> Any:
        return self._vectors.export(objects)

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        values = cast(Dense, queries).values[query]
        prepared, scratch = prepare_query(values, self.band(len(values))), dtw_scratch(len(values))
        raw, kind = cast(Dense, objects).raw
        rows, distances = frozen(np.ascontiguousarray(rows, np.int64)), np.empty(len(rows))
        for span in spans(len(rows), LANES * groups_at_once(prepared)):
            warp_rows(prepared, raw, kind, rows[span], float(cutoff), scratch, distances[span])
        return distances

    def settings(self) -> dict[str, Any]:
        # In stored settings None means "not known yet", so an unlimited window is spelt "any".
        return {"window": "any" if self.window is None else self.window, "width": self.width}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        metric = cls(None if settings["window"] == "any" else settings["window"])
        metric._vectors = metric._vectors._of_width(settings["width"])
        return metric

    def __repr__(self) -> str:
        return f"DTW({self.window})"
