"""Methods and dimensions side by side on one sample, and the choice among them."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from gemini.arguments import check_count
from gemini.bounds.base import Bound
from gemini.bounds.envelope import Envelope
from gemini.bounds.sparse_projection import ON_THE_SPHERE
from gemini.embeddings import LocalPCA, binding
from gemini.embeddings.base import Embedding
from gemini.embeddings.defaults import default_embedding
from gemini.embeddings.families.measured import read_objects
from gemini.embeddings.families.reduction import Reduction
from gemini.embeddings.families.tables import densified
from gemini.embeddings.registry import without_arguments
from gemini.metrics.base import Distance
from gemini.metrics.registry import MetricLike
from gemini.quality.measures import (
    SAMPLE_SIZE,
    Quality,
    as_points,
    dimension_from,
    gaps_between,
    judge,
    kth_distances,
    shuffled,
    true_distances,
)
from index_store.rows import Array, Dense, Ragged, Rows

_DIMENSIONS = (2, 4, 8, 16, 32, 64, 128)
# How many coordinates cost as much as a true distance between objects that are not vectors.
_COST_OF_OTHER_DISTANCES = 256


class Trial(NamedTuple):
    """One method at one dimension.

    Attributes
    ----------
    method : str
        The embedding's name and arguments, but for its dimension.
    dimension : int
        How many coordinates it gave.
    embedding : Embedding
        The embedding, not fitted, and ready for `Index`.
    contractive : bool
        Whether an index would be exact with it.
    quality : Quality
        How well it kept the distances.
    work : float
        The cost of a query, where a scan costs 1: reading every object's coordinates, plus the
        true distances that remain.

    Examples
    --------
    >>> from gemini.embeddings import PCA
    >>> line = np.outer(np.arange(99), np.ones(9))
    >>> trial = compare(line, [PCA()], [1]).trials[0]
    >>> trial.method, trial.dimension, trial.contractive
    ('PCA', 1, True)
    """

    method: str
    dimension: int
    embedding: Embedding
    contractive: bool
    quality: Quality
    work: float


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes
    ----------
    trials : tuple of Trial
        One for each method and dimension.
    intrinsic_dimension : float
        That of the sample.
    sample_size : int
        How many objects were measured.
    k : int
        How many neighbours a query wanted.

    Examples
    --------
    >>> from gemini.embeddings import PCA
    >>> line = np.outer(np.arange(99), np.ones(9))
    >>> [trial.dimension for trial in compare(line, [PCA()], [1, 2]).trials]
    [1, 2]
    """

    trials: tuple[Trial, ...]
    intrinsic_dimension: float
    sample_size: int
    k: int

    @property
    def recommended(self) -> Trial | None:
        """The contractive trial of least work; None if none beats a scan."""
        worthwhile = (trial for trial in self.trials if trial.contractive and trial.work < 1)
        return min(worthwhile, key=lambda trial: trial.work, default=None)


def _default_methods(metric: Distance) -> list[Embedding]:
    """The registered embeddings that suit the metric. Its default comes first, and so wins ties."""
    default = type(default_embedding(metric))
    methods = sorted(without_arguments().values(), key=lambda each: type(each) is not default)
    return [each for method in methods for each in binding.variants_to_compare(method, metric)]


def _at_each(method: Embedding, dimensions: Sequence[int]) -> Iterator[tuple[str, Embedding]]:
    if not isinstance(method, Embedding):
        raise TypeError(f"methods must hold objects such as PCA(), not {method!r}")
    if "n_components" not in method.get_params(deep=False):
        yield repr(method), method
        return
    name = re.sub(r"n_components=[^,)]*(, )?", "", repr(method), count=1).removesuffix("()")
    for dimension in dimensions:
        yield name, binding.unfitted(method, n_components=dimension)


def _bounded(bound: Bound, sample: Rows, cutoffs: Array) -> tuple[int, Array, Array]:
    """`_reduced` for a bound that has a norm and a scale of its own."""
    queries, stored = sample.part(slice(0, len(cutoffs))), bound.embed(sample, False)
    if isinstance(bound, Envelope):  # A query is a box.
        boxes = zip(*bound.query_boxes(queries)[:2], strict=True)
        outside = (stored.points - stored.points.clip(*box) for box in boxes)
        gaps = np.array([np.linalg.norm(each, axis=1) for each in outside])
        rounding = np.zeros(gaps.shape)
    else:
        probes = bound.embed(queries, True)
        gaps, rounding = gaps_between(probes.points, stored.points, bound.norm)
        rounding += probes.errors[:, None]
    radii = np.where(cutoffs > 0, cutoffs, cutoffs.max() or 1.0).tolist()
    scales = np.array([[bound.feature_radius(r, queries, at) / r] for at, r in enumerate(radii)])
    return bound.n_coordinates, gaps / scales, (rounding + stored.errors) / scales


def _reduced(
    embedding: Embedding, metric: Distance, training: Rows, sample: Rows, cutoffs: Array
) -> tuple[int, Array, Array]:
    """The dimension, the reduced distances from the queries, and their rounding."""
    count = len(cutoffs)
    bounds_other_distance = binding.lower_bounds(embedding, metric) and not metric.is_euclidean
    if bounds_other_distance or not isinstance(embedding, Reduction):
        return _bounded(binding.bind(embedding, metric, training), sample, cutoffs)
    fitted = binding.unfitted(embedding)
    binding.fit_rows(fitted, metric, training)
    if not isinstance(fitted, LocalPCA):
        points = binding.transform_rows(fitted, metric, sample)
        return points.shape[1], *gaps_between(points[:count], points)
    vectors, tables = densified(metric.export(sample)), np.empty((2, count, len(sample)))
    clusters = fitted.predict(vectors)
    for at in np.unique(clusters):  # A query is compared with an object on that object's axes.
        points = np.asarray(fitted.reducers_[at].transform(vectors))
        tables[:, :, clusters == at] = gaps_between(points[:count], points[clusters == at])
    return fitted.n_components_, tables[0], tables[1]


def _cost_of_a_distance(metric: Distance, objects: Rows) -> float:
    if type(metric) in ON_THE_SPHERE:
        return max(2 * int(cast(Ragged, objects).offsets[-1]) / len(objects), 1)
    return objects.width if isinstance(objects, Dense) else _COST_OF_OTHER_DISTANCES


def compare(
    objects: Any,
    methods: Sequence[Embedding] | None = None,
    dimensions: Sequence[int] | None = None,
    metric: MetricLike = "euclidean",
    *,
    k: int = 10,
    sample_size: int = SAMPLE_SIZE,
    seed: int | None = 0,
) -> Comparison:
    """Measure several embeddings at several dimensions, and recommend one.

    Given twice `sample_size` objects, methods are fitted to one sample and measured on another.
    Under cosine and Mahalanobis distance, the vectors are first made plain Euclidean points.

    Parameters
    ----------
    objects : array_like, sparse array, data frame or list
        The objects, in a form that the metric takes.
    methods : list of embeddings, optional
        They are left as they are. By default, the quick ones that suit the metric.
    dimensions : list of int, optional
        By default the powers of two from 2 to 128 that are below the data's width.
    metric : str, metric object or callable, default "euclidean"
        Any metric that an index takes, but for inner product. With "precomputed", the objects
        are a square distance matrix.
    k : int, default 10
        How many neighbours a query wants, for `refined` and `recall`.
    sample_size : int, default 2000
        The most objects to measure. Up to 500, every pair of them counts.
    seed : int or None, default 0
        Draws the sample.

    Returns
    -------
    Comparison
        The trials, and the recommended one.

    Raises
    ------
    TypeError
        If `methods` is not a list of embeddings, or `dimensions` not one of whole numbers.
    ValueError
        If a method cannot serve the metric, or the sample holds no two different objects.

    Examples
    --------
    >>> from gemini.embeddings import PCA
    >>> line = np.outer(np.arange(99), np.ones(9))
    >>> compare(line, [PCA()], [1, 2]).recommended.embedding
    PCA(n_components=1)
    """
    check_count("k", k)
    check_count("sample_size", sample_size, 2)
    for name, given in ("methods", methods), ("dimensions", dimensions):
        if given is not None and not isinstance(given, Collection):
            raise TypeError(f"{name} must be a list, not {given!r}")
    distance, rows = read_objects(objects, metric)
    space, drawn = as_points(distance, rows.take(shuffled(len(rows), 2 * sample_size, seed)))
    sample, training = drawn.part(slice(0, sample_size)), drawn.part(slice(-sample_size, None))
    width = getattr(space, "width", None) or _DIMENSIONS[-1] + 1
    if dimensions is None:
        dimensions = [d for d in _DIMENSIONS if d < min(width, len(training))] or [1]
    for dimension in dimensions:
        check_count("a dimension", dimension)
    methods = _default_methods(distance) if methods is None else methods
    planned = [each for method in methods for each in _at_each(method, sorted(set(dimensions)))]
    for _, embedding in planned:
        binding.check(embedding)
        if not (binding.lower_bounds(embedding, space) or binding.applies_to(embedding, space)):
            raise ValueError(f"{embedding!r} cannot reduce objects under the metric {distance!r}")
    true, cost = true_distances(space, sample), _cost_of_a_distance(space, sample)
    cutoffs = kth_distances(true, k)
    trials: dict[tuple[str, int], Trial] = {}
    for name, embedding in planned:
        dimension, reduced, rounding = _reduced(embedding, space, training, sample, cutoffs)
        quality, is_sound = (
            judge(true, reduced, rounding, k),
            binding.lower_bounds(embedding, distance),
        )
        trial = Trial(
            name, dimension, embedding, is_sound, quality, quality.refined + dimension / cost
        )
        trials.setdefault((name, dimension), trial)  # Asking for more than there is gives the same.
    return Comparison(tuple(trials.values()), dimension_from(true), len(sample), k)
