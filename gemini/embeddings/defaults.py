"""Which embedding a metric gets when the user names none."""

from gemini.embeddings.base import Embedding
from gemini.embeddings.pca import PCA
from gemini.metrics.base import Distance

# The first that is contractive for a metric is its default.
DEFAULTS: tuple[type[Embedding], ...] = (PCA,)


def default_embedding(metric: Distance) -> Embedding | None:
    """A contractive embedding for `metric`, if there is one."""
    return next(
        (made for made in (each() for each in DEFAULTS) if made._lower_bounds(metric)), None
    )
