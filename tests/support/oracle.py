"""Brute force in extended precision, and the one checker of answers. It imports no product code."""

import numpy as np


def _wide(values):
    return np.asarray(values).astype(np.float64).astype(np.longdouble)


def _lengths(rows):
    """Scaled, so that it also holds where `longdouble` has the range of float64."""
    largest = np.abs(rows).max(axis=-1, keepdims=True)
    shares = rows / np.where(largest > 0, largest, 1)
    return np.sqrt(np.square(shares).sum(axis=-1)) * largest[..., 0]


def _units(rows):
    lengths = _lengths(rows)[..., None]
    return rows / np.where(lengths > 0, lengths, 1)


def euclidean(objects, query):
    return _lengths(_wide(objects) - _wide(query)).astype(np.float64)


def cosine(objects, query):
    return (1 - _units(_wide(objects)) @ _units(_wide(query))).astype(np.float64)


METRICS = {"euclidean": euclidean, "cosine": cosine}
# Cosine distance is exact relative to the norms, which are 1.
FLOORS = {"euclidean": 0.0, "cosine": 1.0}


def _tolerance(distances, floor):
    return 1e-12 * np.maximum(np.abs(distances), floor) + 1e-323


def check_ranking(found, truth, floor=0.0):
    """`found` must be the start of the ranking by `truth`, whose indices are the ids.

    Two ways of summing may order distances differently only where those agree to 12 digits.
    """
    distances, ids = found
    assert len(set(ids.tolist())) == len(ids) == len(distances)
    assert (np.abs(distances - truth[ids]) <= _tolerance(distances, floor)).all()
    assert (np.abs(distances - np.sort(truth)[: len(ids)]) <= _tolerance(distances, floor)).all()
    assert np.lexsort((ids, distances)).tolist() == list(range(len(ids)))


def check_nearest(found, truth, k, floor=0.0):
    assert len(found[1]) == min(k, np.isfinite(truth).sum())
    check_ranking(found, truth, floor)


def check_within(found, truth, radius, floor=0.0):
    check_ranking(found, truth, floor)
    margin = _tolerance(radius, floor)
    assert (found[0] <= radius).all()
    assert (truth <= radius - margin).sum() <= len(found[1]) <= (truth <= radius + margin).sum()


def check_index(index, queries, truths, ks=(7,), floor=0.0, ids=None, is_exact=False, **filters):
    """kNN and range queries, singly and as a batch, against a scan.

    `truths[q, i]` is the distance from query q to the i-th object inserted, or infinity if that
    may not be returned. `ids` are the objects' ids, if those are not their places. `is_exact`
    says that the scan gives the very same distances, so that even ties have one right order,
    and that infinity is a distance like any other.
    """
    places = None if ids is None else {id_: place for place, id_ in enumerate(ids)}

    def check(found, truth, k=None, radius=None):
        found = found if ids is None else (found[0], np.array([places[x] for x in found[1]], int))
        if is_exact:
            ranking = np.argsort(truth, kind="stable")[: k or (truth <= radius).sum()]
            assert np.array_equal(found, (truth[ranking], ranking))
        elif k:
            check_nearest(found, truth, k, floor)
        else:
            check_within(found, truth, radius, floor)

    for k in ks:
        batch = index.search(queries, k, **filters)
        for at, truth in enumerate(np.asarray(truths, np.float64)):
            found = index.search(queries[at], k, **filters)
            check(found, truth, k)
            assert np.array_equal(found.ids, batch.ids[at])
            assert np.array_equal(found.distances, batch.distances[at])
            radius = found.distances[-1]
            within = index.range_search(queries[at], radius, **filters)
            check(within, truth, radius=radius)
            assert np.array_equal(within.ids[:k], found.ids)
            assert np.array_equal(within.distances[:k], found.distances)
        *_, last = index.range_search(queries, radius, **filters)
        assert np.array_equal(last.ids, within.ids)
        assert np.array_equal(last.distances, within.distances)
