"""Two coordinates for each object, by a method that is named on the command line."""

from typing import Any

import numpy as np

from gemini.embeddings import PCA, binding
from gemini.embeddings.families.measured import read_objects
from gemini.embeddings.families.reduction import widened
from gemini.embeddings.registry import embedding_named
from gemini.media.readers.tables.scaling import fit_scaling
from gemini.metrics.registry import MetricLike
from gemini.quality.measures import as_points
from index_store.rows import Array


def standardized(objects: object) -> Array:
    """The columns with mean 0 and variance 1; a constant one becomes 0."""
    if not isinstance(objects, np.ndarray) or objects.ndim != 2:
        raise ValueError("--standardize applies only to dense vectors")
    return fit_scaling([objects]).apply(objects)


def flattened(objects: Any, metric: MetricLike, name: str | None, seed: int) -> tuple[str, Array]:
    """The method's name and the coordinates. PCA is the default wherever it is contractive."""
    distance, rows = read_objects(objects, metric)
    space, rows = as_points(distance, rows)
    is_euclidean_like = binding.lower_bounds(PCA(), distance)
    method = embedding_named(name or ("pca" if is_euclidean_like else "fastmap"))
    if not binding.has_one_space(method):
        raise ValueError(f"{name} gives no coordinates that a map could show; use pca or fastmap")
    wanted, taken = {"n_components": 2, "seed": seed, "metric": space}, method.get_params()
    method.set_params(**{key: wanted[key] for key in wanted.keys() & taken.keys()})
    if "metric" not in taken and not is_euclidean_like:
        raise ValueError(f"{name} ignores {distance!r} distance; use fastmap, mds or isomap")
    return type(method).__name__, widened(method.fit_transform(space.export(rows))[:, :2], 2)
