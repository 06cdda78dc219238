"""Standard scores, so that no column counts for more because of its unit."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from index_store.rows import Array

_CHUNK_VALUES = 1 << 21


class Scaling(NamedTuple):
    """What is taken from each column, and what it is then divided by."""

    means: list[float]
    deviations: list[float]

    def apply(self, vectors: Array) -> Array:
        """The vectors' standard scores, in float64."""
        scores: Array = np.subtract(vectors, self.means, dtype=np.float64)
        with np.errstate(over="ignore"):  # An infinite score is refused as any infinity is.
            scores /= self.deviations
        return scores


def fit_scaling(tables: Iterable[Array]) -> Scaling:
    """The means and standard deviations over all rows; there are none if there are no rows.

    A constant column is only centred.
    """
    count = 0
    origin = mean = deviation = np.zeros(0)
    for table in tables:
        step = _CHUNK_VALUES // table.shape[1] + 1
        for start in range(0, len(table), step):
            if not count:  # Offsets from the first row are exactly 0 in a constant column.
                origin = table[0].astype(np.float64)
                mean = deviation = np.zeros_like(origin)
            chunk = table[start : start + step] - origin
            own_mean, own_deviation = _moments(chunk)
            count += len(chunk)
            share, shift = len(chunk) / count, own_mean - mean
            # The variance within both parts plus that between them; hypot never squares a value.
            within = np.hypot(np.sqrt(1 - share) * deviation, np.sqrt(share) * own_deviation)
            deviation = np.hypot(within, np.sqrt(share * (1 - share)) * shift)
            mean = mean + share * shift
    return Scaling((origin + mean).tolist(), np.where(deviation > 0, deviation, 1.0).tolist())


def _moments(chunk: Array) -> tuple[Array, Array]:
    largest = np.abs(chunk).max(axis=0)
    units = np.where(largest > 0, largest, 1.0)  # Or squares might overflow, or vanish.
    scaled = chunk / units
    return scaled.mean(axis=0) * units, scaled.std(axis=0) * units
