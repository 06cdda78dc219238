"""Suppressing trivial matches: the neighbours of a good window are nearly as good, and no news."""

import numpy as np

from index_store.native.jit import kernel
from index_store.rows import Array


@kernel
def _suppress(places: Array, slots: Array, zone: int, is_kept: Array) -> None:
    """`places` ascend, and `slots[i]` is where the i-th best is among them."""
    for slot in slots:
        if is_kept[slot]:
            for direction in (-1, 1):
                other = slot + direction
                while 0 <= other < len(places) and abs(places[other] - places[slot]) <= zone:
                    is_kept[other] = False
                    other += direction


def survivors(series: Array, positions: Array, zone: int) -> Array:
    """Which windows, given best first, are left if each that is left suppresses the later ones
    that start within `zone` steps of it in its series."""
    if not zone:
        return np.arange(len(positions))
    places = positions + series * zone  # Two series are now more than a zone apart.
    order = np.argsort(places)
    slots, is_kept = np.empty_like(order), np.ones(len(order), bool)
    slots[order] = np.arange(len(order))
    _suppress(places[order], slots, zone, is_kept)
    return np.flatnonzero(is_kept[slots])
