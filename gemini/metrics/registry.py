"""Every metric, by name."""

from typing import Any

from gemini.metrics.base import Distance
from gemini.metrics.cosine import Cosine
from gemini.metrics.euclidean import Euclidean

METRICS: tuple[type[Distance], ...] = (
    Cosine,
    Euclidean,
)


def resolve_metric(metric: Any) -> Distance:
    """The metric that a user's `metric=` argument means."""
    if isinstance(metric, Distance):
        return metric
    if not isinstance(metric, str):
        raise TypeError(f"metric must be a name or a metric object, not {metric!r}")
    for known in METRICS:
        if metric.lower() in (known.name, *known.aliases):
            return known()
    names = ", ".join(known.name for known in METRICS)
    raise ValueError(f"unknown metric {metric!r}; choose from {names}")


def describe_metric(metric: Distance) -> dict[str, Any]:
    """A metric as JSON."""
    return {"name": metric.name, **metric.settings()}


def revive_metric(description: dict[str, Any]) -> Distance:
    """The inverse of `describe_metric`."""
    settings = dict(description)
    return {known.name: known for known in METRICS}[settings.pop("name")].from_settings(settings)
