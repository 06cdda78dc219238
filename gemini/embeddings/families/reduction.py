"""What the general-purpose methods share, and how an index uses one that is not contractive."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from gemini.arguments import check_count
from gemini.bounds.base import Bound, Features, known_only
from gemini.bounds.scaling import Scaled, Scaler
from gemini.embeddings.families.transformer import Transformer
from gemini.metrics.base import Distance
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.families.dense import VectorMetric
from gemini.metrics.families.euclidean_like import EuclideanLike
from gemini.metrics.families.sparse import SparseMetric
from index_store.rows import Array, Arrays, Dense, Rows, add_prefix, checked_array, strip_prefix

FIT_SAMPLE = 4096
_PROBES, _PROBE_NEIGHBOURS, _COVERED_SHARE = 32, 10, 0.99


def euclidean(width: int) -> Distance:
    """Euclidean distance between points of this width."""
    return Euclidean.from_settings({"width": width})


def widened(points: Array, width: int) -> Array:
    """The points with zeros for the axes that the data did not have."""
    return np.pad(points, ((0, 0), (0, width - points.shape[1])))


def bind_scaled(
    metric: EuclideanLike, objects: Rows, bind: Callable[[Distance, Rows], Bound]
) -> Bound:
    """The bound that `bind` fits to the objects' points in the metric's Euclidean space."""
    scaler, sample = Scaler.fit(metric, objects)
    return Scaled(scaler, bind(euclidean(scaler.width), Dense(sample)))


def restore_scaled(
    metric: EuclideanLike, arrays: Arrays, restore: Callable[[Distance, Arrays], Bound]
) -> Bound:
    """The inverse of `bind_scaled(...).to_arrays()`."""
    scaler = Scaler.from_arrays(metric, strip_prefix("frame", arrays))
    return Scaled(scaler, restore(euclidean(scaler.width), strip_prefix("inner", arrays)))


class Reduction(Transformer):
    """An embedding whose coordinates are meant for Euclidean distance, in an index or outside one.

    It is not contractive, unless a subclass overrides `_lower_bounds`.
    """

    _STORED: ClassVar[tuple[str, ...]] = ()  # The fitted arrays that `transform` needs.
    n_components_: int  # How many coordinates `transform` gives.

    def _check(self) -> None:
        super()._check()
        if (seed := getattr(self, "seed", None)) is not None:
            check_count("seed", seed, 0)

    @property
    def _output_width(self) -> int:
        return self.n_components_

    @property
    def _has_one_space(self) -> bool:
        """Whether the coordinates of any two objects can be compared."""
        return True

    def _refuse_empty(self, count: int) -> None:
        if not count:
            raise ValueError(f"{type(self).__name__} needs at least one object to fit")

    def _lower_bounds(self, metric: Distance) -> bool:
        return False

    def _applies_to(self, metric: Distance) -> bool:
        return isinstance(metric, VectorMetric | SparseMetric)

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if isinstance(metric, EuclideanLike) and not metric.is_euclidean:
            return bind_scaled(metric, objects, self._estimate)
        return self._estimate(metric, objects)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        if isinstance(metric, EuclideanLike) and not metric.is_euclidean:
            return restore_scaled(metric, arrays, self._restore_estimate)
        return self._restore_estimate(metric, arrays)

    def _estimate(self, metric: Distance, objects: Rows) -> Bound:
        fitted, sample = self._unfitted(), objects.sample(FIT_SAMPLE)
        fitted._fit_rows(metric, sample)
        points = fitted._transform_rows(metric, sample)
        return Estimate(
            fitted, metric, sample.take(np.zeros(1, int)), _stretch(metric, sample, points)
        )

    def _restore_estimate(self, metric: Distance, arrays: Arrays) -> Bound:
        fitted, stretch = (
            self._unfitted(),
            float(checked_array(arrays, "stretch", np.float64, 1)[0]),
        )
        try:
            fitted._load_fitted(metric, strip_prefix("fitted", arrays))
            return Estimate(fitted, metric, metric.load(strip_prefix("example", arrays)), stretch)
        except (LookupError, TypeError) as error:
            raise ValueError(f"the arrays of {self!r} are malformed: {error}") from error

    def _fit_rows(self, metric: Distance, objects: Rows) -> None:
        """`fit`, on an index's objects. It must succeed however few they are."""
        self._fit(metric.export(objects))

    def _transform_rows(self, metric: Distance, objects: Rows) -> Array:
        """`transform`, on an index's objects."""
        return self._transform(metric.export(objects))

    def _fitted_arrays(self) -> dict[str, Array]:
        return {name.strip("_"): np.ascontiguousarray(getattr(self, name)) for name in self._STORED}

    def _load_fitted(self, metric: Distance, arrays: Arrays) -> None:
        for name in self._STORED:
            setattr(self, name, arrays[name.strip("_")])


def _stretch(metric: Distance, sample: Rows, points: Array) -> float:
    """The factor by which nearly all distances between near neighbours grow, at most."""
    everyone, ratios = np.arange(len(sample)), []
    for probe in range(0, len(sample), len(sample) // _PROBES + 1):
        distances = metric.distances(sample, probe, sample, everyone)
        apart = np.flatnonzero(distances > 0)
        near = apart[np.argsort(distances[apart])[:_PROBE_NEIGHBOURS]]
        gaps = np.abs(points[near].astype(np.float64) - points[probe])
        ratios += list(np.hypot.reduce(gaps, axis=1) / distances[near])
    return float(np.quantile(ratios or [1], _COVERED_SHARE)) or 1.0


class Estimate(Bound):
    """A reduction that is not contractive, standing in for a bound under `exact=False`.

    Its coordinates are divided by `stretch`, which is measured on a sample and proves nothing.
    """

    def __init__(self, fitted: Reduction, metric: Distance, example: Rows, stretch: float) -> None:
        self.fitted, self.metric, self.example, self.stretch = fitted, metric, example, stretch
        self._width = fitted._transform_rows(metric, example).shape[1]

    @property
    def n_coordinates(self) -> int:
        return int(self._width)

    def embed(self, objects: Rows, is_query: bool) -> Features:
        with np.errstate(all="ignore"):
            points = self.fitted._transform_rows(self.metric, objects)
            # Rounding differs between batches; this margin lets an object still find itself.
            errors = np.abs(points).sum(axis=1, dtype=float) * np.finfo(points.dtype).eps ** 0.5
            return known_only(points.astype(np.float64) / self.stretch, errors / self.stretch)

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return max(cutoff, 0.0)

    def to_arrays(self) -> dict[str, Array]:
        arrays = add_prefix("fitted", self.fitted._fitted_arrays())
        arrays |= add_prefix("example", self.example.to_arrays())
        return arrays | {"stretch": np.array([self.stretch])}
