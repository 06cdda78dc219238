"""Brute force in extended precision. It imports nothing of the product."""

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
