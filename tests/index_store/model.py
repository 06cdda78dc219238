"""A dict and a scan: the slow, obvious twin of an index. It imports nothing from the library."""

import json
import operator

import numpy as np
import pytest

WIDTH = 6
ORDERINGS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
TESTS = ORDERINGS | {"$contains": operator.contains, "$startswith": str.startswith}
TESTS["$icontains"] = lambda value, text: text.casefold() in value.casefold()


def points(count, seed=0):
    """Small whole numbers, so that distances are computed exactly and ties are common."""
    return np.random.default_rng(seed).integers(-9, 10, (count, WIDTH)).astype(np.float32)


def kind(value):
    return float if type(value) is int else type(value)


def reached(value, path):
    """The values at a path: a literal key if there is one, else every way to split it."""
    if isinstance(value, list):
        return [x for item in value if isinstance(item, dict) for x in reached(item, path)]
    if not isinstance(value, dict):
        return []
    if path in value:
        return [value[path]]
    inner = [key for key in value if path.startswith(f"{key}.")]
    return [x for key in inner for x in reached(value[key], path[len(key) + 1 :])]


def tests_the_item(operand):
    if not isinstance(operand, dict):
        return True
    if "$not" in operand and tests_the_item(operand["$not"]):
        return True
    return any(key[0] == "$" and key not in ("$and", "$or", "$not") for key in operand)


def dicts_in(value):
    return [x for x in (value if isinstance(value, list) else [value]) if isinstance(x, dict)]


def changed(record, changes, drop=()):
    """A record after an update with at most one dot in a key, or None if a value is in the way."""
    record = json.loads(json.dumps(record))  # A copy in which nothing is shared.
    for key, value in json.loads(json.dumps(changes)).items():
        outer, dot, inner = key.partition(".")
        if key in record or not dot:
            record[key] = value
        elif record.get(outer) is None:
            record[outer] = {inner: value}
        elif not dicts_in(record[outer]):
            return None
        else:
            for nested in dicts_in(record[outer]):
                nested[inner] = value
    for key in drop:
        outer, dot, inner = key.partition(".")
        record.pop(key, None)
        for nested in dicts_in(record.get(outer)) if dot else ():
            nested.pop(inner, None)
    return record


def passes_test(held, test, operand):
    values = [x for value in held for x in (value if isinstance(value, list) else [value])]
    if test == "$not":
        return not passes_condition(held, operand)
    if test == "$all":
        return bool(operand) and all(passes_condition(held, each) for each in operand)
    if test == "$elemMatch":
        items = [x for value in held if isinstance(value, list) for x in value]
        if tests_the_item(operand):
            return any(passes_condition([{} if isinstance(x, list) else x], operand) for x in items)
        return any(isinstance(x, dict) and passes(x, operand) for x in items)
    if test == "$exists":
        return bool(held) == operand
    if test in ("$eq", "$ne"):
        return passes_test(held, "$in" if test == "$eq" else "$nin", [operand])
    if test == "$nin":
        return not passes_test(held, "$in", operand)
    if test == "$in":
        return any(kind(a) is kind(b) and a == b for a in values for b in operand)
    return any(kind(value) is kind(operand) and TESTS[test](value, operand) for value in values)


def passes_condition(held, condition):
    tests = condition if isinstance(condition, dict) else {"$eq": condition}
    return all(passes_test(held, *test) for test in tests.items())


def passes(record, where):
    verdicts = []
    for key, condition in where.items():
        if key in ("$and", "$or"):
            combine = all if key == "$and" else any
            verdicts.append(combine(passes(record, clause) for clause in condition))
        elif key == "$not":
            verdicts.append(not passes(record, condition))
        else:
            verdicts.append(passes_condition(reached(record, key), condition))
    return all(verdicts)


def same(left, right):
    """Equal, but True is not 1."""
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(same(left[key], right[key]) for key in left)
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(same, left, right))
    return kind(left) is kind(right) and left == right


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

    def update(self, ids, metadata, drop=()):
        for id_, changes in zip(ids, metadata, strict=True):
            point, record = self.entries[id_]
            self.entries[id_] = point, changed(record, changes, drop)

    def can_update(self, id_, changes):
        return changed(self.entries[id_][1], changes) is not None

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

    def check_query(
        self, index, query, k=10, radius=None, where=None, among=None, offset=0, group_by=None
    ):
        expected, met = [], []
        for distance, id_ in zip(*self.ranking(query, where, among), strict=True):
            record = self.entries[id_][1]
            if group_by is not None:
                value = reached(record, group_by)
                if not value or any(same(value, other) for other in met):
                    continue
                met.append(value)
            if radius is None or distance <= radius:
                expected.append((id_, pytest.approx(distance, rel=1e-9), record))
        hits = index.query(query, k, radius, where, among, offset, group_by, objects=True)
        assert [hit[:3] for hit in hits] == expected[offset:][:k]
        assert all(np.array_equal(hit.object, self.entries[hit.id][0]) for hit in hits)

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
