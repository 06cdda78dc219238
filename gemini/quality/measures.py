"""Measures of a reduction and of the data, each on a bounded sample."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from gemini.arguments import check_count
from gemini.bounds.scaling import Scaler, unit_for
from gemini.bounds.sparse_projection import ON_THE_SPHERE, sparse_points
from gemini.embeddings.families.measured import read_objects
from gemini.embeddings.families.reduction import euclidean
from gemini.inputs.arrays import as_matrix
from gemini.metrics.base import Distance
from gemini.metrics.distance_tables import distance_table, embeddable
from gemini.metrics.families.euclidean_like import EuclideanLike
from gemini.metrics.registry import MetricLike
from index_store.rows import Array, Dense, Rows

SAMPLE_SIZE = 2000
_PAIRS, _FEWEST_QUERIES = 250_000, 50
_NEIGHBOURS_FOR_DIMENSION = 20


@dataclass(frozen=True)
class Quality:
    """How reduced distances compare with true ones. A ratio is reduced over true.

    Attributes
    ----------
    stress : float
        `sqrt(sum((reduced - true) ** 2) / sum(true ** 2))`; 0 is perfect.
    lower : float
        The least ratio seen.
    upper : float
        The greatest ratio seen. For a contractive method it is at most 1, but for rounding.
    expanded : float
        The share of pairs that grew farther apart by more than rounding.
    tightness : float
        The mean ratio.
    refined : float
        The share of objects whose reduced distance from a query is within its k-th true one.
    recall : float
        The share of the true k nearest that are among those.
    ratios : ndarray
        One for each sampled pair of objects that differ.

    Examples
    --------
    >>> quality = measure([[0, 0], [3, 4]], [[0], [4]])
    >>> quality.upper, quality.expanded
    (0.8, 0.0)
    """

    stress: float
    lower: float
    upper: float
    expanded: float
    tightness: float
    refined: float
    recall: float
    ratios: Array = field(repr=False, compare=False)


def shuffled(count: int, most: int, seed: int | None) -> Array:
    """Up to `most` rows of `count`, in random order."""
    if seed is not None:
        check_count("seed", seed, 0)
    if count < 2:
        raise ValueError(f"distances need at least 2 objects, not {count}")
    return np.random.default_rng(seed).choice(count, min(count, most), replace=False)


def true_distances(metric: Distance, sample: Rows) -> Array:
    """A table [query, object], in which the sample's first few objects act as queries."""
    queries = max(_PAIRS // len(sample), _FEWEST_QUERIES)
    return embeddable(distance_table(metric, sample.part(slice(0, queries)), sample))


def gaps_between(probes: Array, points: Array, norm: float = 2.0) -> tuple[Array, Array]:
    """Minkowski distances [probe, point], and how much of each may be rounding."""
    precision = float(np.finfo(np.result_type(points.dtype, np.float32)).eps)
    probes, points = probes.astype(np.float64), points.astype(np.float64)
    unit = unit_for(float(np.abs(points).max()))
    gaps = scipy.spatial.distance.cdist(probes * unit, points * unit, "minkowski", p=norm) / unit
    sizes = np.abs(probes).max(axis=1)[:, None] + np.abs(points).max(axis=1)
    return gaps, sizes * precision**0.75 * points.shape[1] ** (1 / norm)


def kth_distances(true: Array, k: int) -> Array:
    """Each query's distance to its k-th nearest other object, or to the farthest."""
    k = min(k, true.shape[1] - 1)
    return np.partition(_without_itself(true), k - 1, axis=1)[:, k - 1]


def _without_itself(true: Array) -> Array:
    return np.where(np.eye(len(true), true.shape[1], dtype=np.bool_), np.inf, true)


def judge(true: Array, reduced: Array, rounding: Array, k: int) -> Quality:
    """The quality of reduced distances. Query i is object i."""
    cutoffs, others = kth_distances(true, k)[:, None], _without_itself(true)
    passes = (reduced - rounding <= cutoffs) & (others < np.inf)
    k = min(k, true.shape[1] - 1)
    found = np.minimum((passes & (others <= cutoffs)).sum(axis=1), k)
    once = np.arange(len(true))[:, None] < np.arange(true.shape[1])
    before, after = true[once], reduced[once]
    if not before.any():
        raise ValueError("all the sampled objects are the same, so there are no distances to keep")
    ratios, unit = after[before > 0] / before[before > 0], unit_for(float(before.max()))
    return Quality(
        stress=float(scipy.linalg.norm((after - before) * unit) / scipy.linalg.norm(before * unit)),
        lower=float(ratios.min()),
        upper=float(ratios.max()),
        expanded=float((after - rounding[once] > before).mean()),
        tightness=float(ratios.mean()),
        refined=float(passes.sum(axis=1).mean() / (true.shape[1] - 1)),
        recall=float(found.mean() / k),
        ratios=ratios,
    )


def measure(
    objects: Any,
    coordinates: ArrayLike,
    metric: MetricLike = "euclidean",
    *,
    k: int = 10,
    sample_size: int = SAMPLE_SIZE,
    seed: int | None = 0,
) -> Quality:
    """Compare the objects' distances with the Euclidean distances of their coordinates.

    Parameters
    ----------
    objects : array_like, sparse array, data frame or list
        The objects, in a form that the metric takes.
    coordinates : array_like
        One row per object, from any library.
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
    Quality
        The measures.

    Raises
    ------
    ValueError
        If the numbers of objects and rows differ, or the sample holds no two different objects.

    Examples
    --------
    >>> measure([[0, 0], [3, 4]], [[0], [3]]).tightness
    0.6
    """
    check_count("k", k)
    check_count("sample_size", sample_size, 2)
    distance, rows = read_objects(objects, metric)
    points, is_one_axis = as_matrix(coordinates)
    points = points.T if is_one_axis else points
    if len(points) != len(rows):
        raise ValueError(f"there are {len(rows)} objects but {len(points)} rows of coordinates")
    chosen = shuffled(len(rows), sample_size, seed)
    true = true_distances(distance, rows.take(chosen))
    return judge(true, *gaps_between(points[chosen[: len(true)]], points[chosen]), k)


def dimension_from(true: Array) -> float:
    """Levina and Bickel's estimate, with the inverses averaged (MacKay and Ghahramani)."""
    near = np.sort(np.where(true > 0, _without_itself(true), np.inf), axis=1)
    inverses = []
    for row in near[:, :_NEIGHBOURS_FOR_DIMENSION]:
        if len(logs := np.log(row[row < np.inf])) > 1:
            inverses.append((logs[-1] - logs[:-1]).mean())
    if not inverses:
        return float(true.any())  # One point has no dimension, and two lie on a line.
    return 1 / float(np.mean(inverses)) if any(inverses) else math.inf


def intrinsic_dimension(
    objects: Any,
    metric: MetricLike = "euclidean",
    *,
    sample_size: int = SAMPLE_SIZE,
    seed: int | None = 0,
) -> float:
    """Estimate in how many directions the data spreads near its objects.

    This is Levina and Bickel's maximum-likelihood estimate. It errs low above about 10, as a
    sample is then too thin. Copies of an object are ignored.

    Parameters
    ----------
    objects : array_like, sparse array, data frame or list
        The objects, in a form that the metric takes.
    metric : str, metric object or callable, default "euclidean"
        Any metric that an index takes, but for inner product. With "precomputed", the objects
        are a square distance matrix.
    sample_size : int, default 2000
        The most objects to measure. Up to 500, every pair of them counts.
    seed : int or None, default 0
        Draws the sample.

    Returns
    -------
    float
        The dimension.

    Raises
    ------
    ValueError
        If there are fewer than two objects.

    Examples
    --------
    >>> round(intrinsic_dimension(np.random.default_rng(0).random((500, 2)) @ np.eye(2, 9)))
    2
    """
    check_count("sample_size", sample_size, 2)
    distance, rows = read_objects(objects, metric)
    chosen = rows.take(shuffled(len(rows), sample_size, seed))
    return dimension_from(true_distances(*as_points(distance, chosen)))


def as_points(metric: Distance, objects: Rows) -> tuple[Distance, Rows]:
    """The objects as Euclidean points, if their metric maps to that; otherwise as they are."""
    if isinstance(metric, EuclideanLike):
        scaler = Scaler.fit(metric, objects)[0]
        points = scaler.place(objects, False).points / scaler.arrays.unit
        return euclidean(points.shape[1]), Dense(points)
    if type(metric) in ON_THE_SPHERE:
        return read_objects(sparse_points(metric, objects), "euclidean")
    return metric, objects
