"""A dict and a scan: the slow, obvious twin of an index. It imports nothing from the library."""

import operator

import numpy as np

WIDTH = 6
ORDERINGS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def points(count, seed=0):
    """Small whole numbers, so that distances are computed exactly and ties are common."""
    return np.random.default_rng(seed).integers(-9, 10, (count, WIDTH)).astype(np.float32)


def kind(value):
    return float if type(value) is int else type(value)


def passes_test(values, test, operand):
    if test in ("$eq", "$ne"):
        return passes_test(values, "$in" if test == "$eq" else "$nin", [operand])
    if test == "$nin":
        return not passes_test(values, "$in", operand)
    if test == "$in":
        return any(kind(a) is kind(b) and a == b for a in values for b in operand)
    return any(kind(value) is kind(operand) and ORDERINGS[test](value, operand) for value in values)


def passes(record, where):
    verdicts = []
    for key, condition in where.items():
        if key in ("$and", "$or"):
            combine = all if key == "$and" else any
            verdicts.append(combine(passes(record, clause) for clause in condition))
            continue
        held = record.get(key, [])
        values = held if isinstance(held, list) else [held]
        tests = condition if isinstance(condition, dict) else {"$eq": condition}
        verdicts += [passes_test(values, *test) for test in tests.items()]
    return all(verdicts)


class Model:
    def __init__(self, entries=()):
        self.entries = dict(entries)

    def copy(self):
        return Model(self.entries)

    def upsert(self, objects, ids, metadata=None):
        for at, id_ in enumerate(ids):
            self.entries.pop(id_, None)
            self.entries[id_] = np.array(objects[at], float), metadata[at] if metadata else {}

    add = upsert

    def remove(self, ids):
        for id_ in ids:
            del self.entries[id_]

    def ids(self, where=None, among=None):
        allowed = set(self.entries if among is None else among)
        return [
            id_
            for id_, (_, record) in self.entries.items()
            if id_ in allowed and passes(record, where or {})
        ]

    def ranking(self, query, where=None, among=None):
        ids = self.ids(where, among)
        objects = np.array([self.entries[id_][0] for id_ in ids]).reshape(-1, len(query))
        distances = np.sqrt(((objects - query) ** 2).sum(axis=1))
        order = np.argsort(distances, kind="stable")
        return distances[order], [ids[at] for at in order]

    def check_search(self, index, query, k=10, where=None, among=None):
        distances, ids = self.ranking(query, where, among)
        found = index.search(query, k, where=where, among=among)
        assert found.ids.tolist() == ids[:k]
        np.testing.assert_allclose(found.distances, distances[:k], rtol=1e-9)

    def check(self, index):
        """The index holds exactly this model's entries, and finds them."""
        ids = list(self.entries)
        assert len(index) == len(ids)
        assert index.ids().tolist() == ids
        assert index.metadata(ids) == [record for _, record in self.entries.values()]
        if ids:
            assert np.array_equal(index.get(ids), [point for point, _ in self.entries.values()])
        self.check_search(index, points(1, seed=len(ids))[0])


def put(count, first_id, *targets):
    """Upsert the same made-up objects into indexes and models."""
    ids = list(range(first_id, first_id + count))
    for target in targets:
        target.upsert(points(count, seed=first_id), ids, [{"group": id_ % 3} for id_ in ids])
