"""A catalogue with fields, and a plain scan of it. It imports no product code."""

import math

import numpy as np

from tests.support import oracle
from tests.support.bm25 import scores

WORDS = [f"z{chr(97 + number // 26)}{chr(97 + number % 26)}k" for number in range(60)]
_SHARES = 1 / np.arange(1, len(WORDS) + 1)


def sentence(rng, longest=8):
    """Words that no stemmer changes, some far commoner than others. There may be none."""
    return " ".join(rng.choice(WORDS, rng.integers(longest + 1), p=_SHARES / _SHARES.sum()))


def bm25(texts, query):
    return -scores(texts, query)


def inner_product(rows, query):
    return -np.asarray(rows, float) @ query


def manhattan(rows, query):
    return np.abs(np.asarray(rows, float) - query).sum(axis=1)


def jaccard(sets, query):
    return np.array([1 - len(each & query) / len(each | query) for each in sets])


# For each field: its metric, how to make a value, and the oracle's distances.
FIELDS = {
    "title": ("bm25", sentence, bm25),
    "body": ("bm25", lambda rng: sentence(rng, 25), bm25),
    "photo": ("cosine", lambda rng: rng.standard_normal(12).cumsum(), oracle.cosine),
    "size": ("euclidean", lambda rng: rng.integers(4, size=2) / 4, oracle.euclidean),
    "taste": ("inner_product", lambda rng: rng.standard_normal(5) / 4, inner_product),
    "shape": ("manhattan", lambda rng: rng.random(3), manhattan),
    "tags": ("jaccard", lambda rng: set(rng.integers(9, size=3).tolist()), jaccard),
}


def metrics_of(names):
    return {name: FIELDS[name][0] for name in names}


def records(names, count, seed=0, missing=0.0):
    """Objects as dicts by field, in which each value is `None` with some probability."""
    rng = np.random.default_rng(seed)
    return [
        {name: None if rng.random() < missing else FIELDS[name][1](rng) for name in names}
        for _ in range(count)
    ]


def field_distances(objects, name, query):
    """Each object's plain distance in one field, or infinity if it has no value."""
    distances = np.full(len(objects), np.inf)
    holders = [at for at, each in enumerate(objects) if each[name] is not None]
    if holders:
        distances[holders] = FIELDS[name][2]([objects[at][name] for at in holders], query)
    return distances


def scan(objects, query, weights=None):
    """Each live object's distance, infinite if it is no hit, and its distances by field."""
    weights = weights or {}
    used = [name for name, value in query.items() if value is not None and weights.get(name, 1)]
    by_field = {name: field_distances(objects, name, query[name]) for name in used}
    keywords = [name for name in used if FIELDS[name][0] == "bm25"]
    if len(used) == 1:
        (distances,) = by_field.values()
        return np.where(distances < 0, distances, np.inf) if keywords else distances, by_field
    for name in keywords:
        best = -by_field[name].min(initial=0)
        by_field[name] = 1 + by_field[name] / (best or 1)
    return sum(weights.get(name, 1) * by_field[name] for name in used), by_field


def check_hits(hits, ids, truth, by_field, k):
    """`hits` are the k nearest by a `scan` of the objects that have these ids."""
    places = np.array([ids.index(hit.id) for hit in hits], int)
    oracle.check_nearest((np.array([hit.distance for hit in hits]), places), truth, k, floor=10.0)
    for hit, place in zip(hits, places, strict=True):
        assert hit.distances.keys() == by_field.keys()
        for name, distances in by_field.items():
            assert math.isclose(hit.distances[name], distances[place], abs_tol=1e-11)


def same_objects(left, right):
    def plain(each):
        return {name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in each.items()}

    return list(map(plain, left)) == list(map(plain, right))
