"""Which embedding a metric gets when the user names none."""

from gemini.embeddings.base import Embedding
from gemini.embeddings.fastmap import FastMap
from gemini.embeddings.group_sums import GroupSums
from gemini.embeddings.letter_counts import LetterCounts
from gemini.embeddings.paa import PAA
from gemini.embeddings.pca import PCA
from gemini.embeddings.pivots import Pivots
from gemini.metrics.base import Distance

# The first that is contractive for a metric is its default. Pivots serve any true metric.
DEFAULTS: tuple[type[Embedding], ...] = (PCA, GroupSums, LetterCounts, PAA, Pivots)
# These save distances, which is worth more than anything where a distance is a Python call.
_FOR_FUNCTIONS: tuple[type[Embedding], ...] = (FastMap, Pivots)


def default_embedding(metric: Distance) -> Embedding | None:
    """A contractive embedding for `metric`, if there is one."""
    embeddings = (each() for each in (DEFAULTS if metric.compiled else _FOR_FUNCTIONS))
    return next((embedding for embedding in embeddings if embedding._lower_bounds(metric)), None)
