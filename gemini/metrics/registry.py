"""Every metric, by name."""

from collections.abc import Callable
from typing import Any

from gemini.metrics.base import Distance
from gemini.metrics.bm25 import BM25
from gemini.metrics.cosine import Cosine
from gemini.metrics.dtw import DTW
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.hamming import Hamming
from gemini.metrics.haversine import Haversine
from gemini.metrics.inner_product import InnerProduct
from gemini.metrics.jaccard import Jaccard
from gemini.metrics.levenshtein import Levenshtein
from gemini.metrics.mahalanobis import Mahalanobis
from gemini.metrics.minkowski import Chebyshev, Manhattan, Minkowski
from gemini.metrics.python import Metric

# What `metric=` takes: a name, a metric object, or a function of two objects.
MetricLike = str | Distance | Callable[[Any, Any], float]

METRICS: tuple[type[Distance], ...] = (
    BM25,
    Chebyshev,
    Cosine,
    DTW,
    Euclidean,
    Hamming,
    Haversine,
    InnerProduct,
    Jaccard,
    Levenshtein,
    Mahalanobis,
    Manhattan,
    Minkowski,
)


def resolve_metric(metric: Any) -> Distance:
    """The metric that a user's `metric=` argument means."""
    if isinstance(metric, Distance):
        return metric.canonical()
    if callable(metric) and not isinstance(metric, type):
        return Metric(metric)
    if not isinstance(metric, str):
        raise TypeError(f"metric must be a name, a metric object or a function, not {metric!r}")
    for known in METRICS:
        if metric.lower() in (known.name, *known.aliases):
            return known().canonical()
    names = ", ".join(known.name for known in METRICS)
    raise ValueError(f"unknown metric {metric!r}; choose from {names}")


def metric_to_json(metric: Distance) -> dict[str, Any]:
    """A metric as JSON."""
    return {"name": metric.name, **metric.settings()}


def metric_from_json(description: dict[str, Any], given: Any = None) -> Distance:
    """The inverse of `metric_to_json`. `given` is what the user passed to `Index.open`."""
    if description["name"] == Metric.name:
        return Metric.reopened(description, None if given is None else resolve_metric(given))
    settings = dict(description)
    stored = {known.name: known for known in METRICS}[settings.pop("name")].from_settings(settings)
    if given is not None and not _agrees(metric_to_json(resolve_metric(given)), description):
        raise ValueError(f"this index was built with the metric {stored!r}, not {given!r}")
    return stored


def _agrees(given: dict[str, Any], stored: dict[str, Any]) -> bool:
    """Settings that a metric learns from its first objects are None until then."""
    return all(value is None or value == stored.get(key) for key, value in given.items())
