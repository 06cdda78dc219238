"""A sharded index is checked against one `Index` with the same history, bit for bit."""

import numpy as np


def grid(count, seed=0, width=4):
    """Few distinct points, so that nearly every k cuts a tie."""
    return np.random.default_rng(seed).integers(0, 3, (count, width)).astype(np.float32)


def labels(count):
    return [{"label": row % 5} for row in range(count)]


def assert_same(found, expected):
    for mine, theirs in zip(found, expected, strict=True):
        assert (mine.dtype, mine.shape) == (theirs.dtype, theirs.shape)
        np.testing.assert_array_equal(mine, theirs)


def assert_twins(sharded, single, queries, k=25, radius=1.0, **filters):
    """The single index goes first, so that the workers find its kernels compiled."""
    nearest = single.search(queries, k, **filters)
    within = single.range_search(queries, radius, **filters)
    assert len(sharded) == len(single)
    assert_same(sharded.search(queries, k, **filters), nearest)
    found_within = sharded.range_search(queries, radius, **filters)
    for found, expected in zip(found_within, within, strict=True):
        assert_same(found, expected)
