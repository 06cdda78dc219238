"""Planned filters, facets and orders on segments large enough for every way of selecting."""

import random
import shutil
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from gemini import Index
from index_store.columns import masks
from index_store.columns.filters import parse
from index_store.columns.row_set import RowSet
from index_store.columns.selection import sorted_metadata
from index_store.columns.selection.row_tests import passes
from index_store.columns.selection.selector import Selector
from index_store.columns.selection.sorted_column import SortedColumn
from index_store.columns.selection.sorting import sort_texts
from index_store.rows import Ragged
from tests.index_store import frozen
from tests.index_store.model import Model, kind, points, reached
from tests.support.internals import snapshot_of
from tests.support.python import run_python

KINDS_IN_ORDER = [bool, float, str, type(None)]
MIXED = [None, True, False, 0, 1, 1.0, -0.0, 2.5, -3, 2**70, -(2**70), 2.0**70, "", "a", "b" * 200]
VALUES = {
    "user": lambda chance: f"user {chance.randrange(300)}",
    "group": lambda chance: chance.randrange(4),
    "time": lambda chance: f"2025-03-01T12:{chance.randrange(3600):04}+00:00",
    "price": lambda chance: chance.choice([chance.randrange(-999, 999), chance.uniform(-999, 999)]),
    "tags": lambda chance: int(chance.paretovariate(0.5)),
    "mixed": lambda chance: chance.choice(MIXED),
    "rare": lambda chance: chance.randrange(5),
}


def record(chance):
    made = {key: VALUES[key](chance) for key in ("user", "group", "time", "price", "mixed")}
    made["tags"] = [VALUES["tags"](chance) for _ in range(chance.randrange(4))]
    if chance.random() < 0.05:
        made["mixed"] = chance.choices(MIXED, k=4)
    if chance.random() < 0.02:
        made["rare"] = VALUES["rare"](chance)
    if chance.random() < 0.1:
        del made[chance.choice(["time", "price"])]
    return made


def condition(chance, key):
    values = [VALUES[key](chance) for _ in range(30)]
    ordered = [value for value in values if kind(value) in (float, str)]
    ordered = sorted(value for value in ordered if kind(value) is kind(ordered[0]))
    at = chance.randrange(len(ordered))
    window = {"$gte": ordered[at - 1], "$lt": ordered[at]}
    return chance.choice(
        [
            values[0],
            values[0],
            window,
            {"$elemMatch": window},
            {chance.choice(["$gt", "$gte", "$lt", "$lte"]): ordered[at]},
            {chance.choice(["$in", "$nin", "$all"]): values[: chance.choice([2, 3, 30])]},
            {"$ne": values[0]},
            {"$exists": chance.random() < 0.5},
        ]
    )


def where(chance, depth=2):
    if not depth or chance.random() < 0.5:
        keys = chance.sample([*VALUES], chance.choice([1, 1, 2]))
        made = {key: condition(chance, key) for key in keys}
        return made | ({"user": VALUES["user"](chance)} if chance.random() < 0.3 else {})
    if chance.random() < 0.2:
        return {"$not": where(chance, depth - 1)}
    return {chance.choice(["$and", "$or"]): [where(chance, depth - 1) for _ in range(2)]}


def scalars(metadata, key):
    held = reached(metadata, key)
    values = [x for value in held for x in (value if isinstance(value, list) else [value])]
    return {(KINDS_IN_ORDER.index(kind(x)), x) for x in values if kind(x) in KINDS_IN_ORDER}


def expected_facets(model, ids, key):
    counts = Counter(value for id_ in ids for value in scalars(model.entries[id_][1], key))
    return sorted(counts.items(), key=lambda item: (-item[1], item[0]))


def expected_order(model, ids, key, descending):
    values = {
        id_: [x for x in scalars(model.entries[id_][1], key) if x[1] is not None] for id_ in ids
    }
    first = max if descending else min
    having = [id_ for id_ in ids if values[id_]]
    having.sort(key=lambda id_: first(values[id_]), reverse=descending)
    return having + [id_ for id_ in ids if not values[id_]]


def by_numpy(snapshot, filter_):
    parts = snapshot.parts
    selector = Selector([x.segment.sources() for x in parts], [x.selection for x in parts])
    found = zip(parts, selector.select(parse(filter_), None), strict=True)
    return [id_ for part, rows in found for id_ in part.segment.ids.at(part.segment.ranks_in(rows))]


def check(index, model, filter_, chance):
    snapshot = snapshot_of(index)
    ids = model.ids(filter_)
    assert snapshot.ids(filter_).tolist() == ids, filter_
    assert snapshot.count(filter_) == len(ids)
    assert by_numpy(snapshot, filter_) == ids, filter_
    among = chance.sample([*model.entries], min(len(model.entries), chance.choice([20, 500])))
    query = np.zeros(index.get(among[:1]).shape[1])
    assert {*index.search(query, len(among), filter_, among).ids.tolist()} == {*ids} & {*among}
    vectors = np.array([model.entries[id_][0] for id_ in ids]).reshape(-1, len(query))
    nearest = np.argsort((vectors**2).sum(axis=1), kind="stable")[:5]
    assert index.search(query, 5, filter_).ids.tolist() == [ids[at] for at in nearest]
    return ids


def check_values(index, model, filter_, ids, key, chance):
    snapshot = snapshot_of(index)
    found = [((KINDS_IN_ORDER.index(kind(x)), x), n) for x, n in snapshot.facets(key, filter_)]
    assert found == expected_facets(model, ids, key), (key, filter_)
    descending = chance.random() < 0.5
    offset = chance.choice([0, 3])
    limit = chance.choice([None, 0, 1, 20])
    expected = expected_order(model, ids, key, descending)[offset:][:limit]
    assert snapshot.ids(filter_, offset, limit, key, descending).tolist() == expected
    assert snapshot.ids(filter_, offset, limit, None, True).tolist() == ids[::-1][offset:][:limit]


def test_every_way_of_selecting_agrees_with_the_model_through_a_history(path):
    chance, model, index = random.Random(0), Model(), Index(path=path)

    def add(count):
        first = max(model.entries, default=0) + 1
        records = [record(chance) for _ in range(count)]
        for target in index, model:
            target.add(points(count, seed=first), range(first, first + count), records)

    def update(count):
        ids = chance.sample([*model.entries], count)
        changes = [record(chance) for _ in ids]
        for target in index, model:
            target.update(ids, changes)

    def remove(count):
        ids = chance.sample([*model.entries], count)
        for target in index, model:
            target.remove(ids)

    def check_some():
        for _ in range(14):
            filter_ = where(chance)
            ids = check(index, model, filter_, chance)
            check_values(index, model, filter_, ids, chance.choice([*VALUES]), chance)

    add(5000)
    check_some()
    add(300)
    add(40)
    remove(200)
    check_some()
    for count in 600, 100, 7, 1:
        update(count)
    add(3)
    check_some()
    index.close()
    index = Index.open(path)
    remove(50)
    update(20)
    check_some()
    index.compact()
    check_some()
    index.close()


@pytest.mark.parametrize("version", frozen.VERSIONS)
def test_segments_of_earlier_formats_are_planned_too(tmp_path, version):
    folder = shutil.copytree(frozen.HERE / f"format-{version}" / "vectors", tmp_path / "old")
    chance = random.Random(version)
    with Index.open(folder, read_only=True) as index:
        model = Model({id_: (vector, own) for id_, vector, own in index.items()})
        keys = sorted({key for _, own in model.entries.values() for key in own})
        assert keys
        for key in keys:
            values = [value for (_, value), _ in expected_facets(model, model.entries, key)]
            for value in values[:2]:
                tests = ["$eq", "$ne"] + ["$gte"] * (kind(value) in (float, str))
                for filter_ in ({key: {test: value}} for test in tests):
                    ids = check(index, model, filter_, chance)
                    check_values(index, model, filter_, ids, key, chance)


def test_the_kernel_agrees_with_numpy_on_many_narrow_and_broad_filters():
    chance = random.Random(1)
    index = Index.build(points(20_000), metadata=[record(chance) for _ in range(20_000)])
    for count in 3000, 200, 5:
        index.update(chance.sample(range(20_000), count), [record(chance) for _ in range(count)])
    index.remove(range(0, 20_000, 7))
    snapshot = snapshot_of(index)
    listed = Counter()
    for _ in range(400):
        filter_ = where(chance)
        assert snapshot.ids(filter_).tolist() == by_numpy(snapshot, filter_), filter_
        for part in snapshot.select(filter_):
            assert part.count == masks.count(part.mask) == len(part.selection.rows)
            assert (np.diff(part.selection.rows) > 0).all()
            listed[part.selection.is_listed] += 1
    assert min(listed[True], listed[False]) > 40


@pytest.mark.parametrize("prefix", [b"", b"https://example.org/", b"\0" * 150])
def test_texts_are_sorted_as_python_sorts_them(prefix):
    chance = random.Random(0)
    texts = [
        prefix + bytes(chance.choices(b"\0a\xf0", k=chance.randrange(17))) for _ in range(4000)
    ]
    texts += texts[:2000] + [prefix + b"a" * 30] * 1500
    order, is_first = sort_texts(Ragged.from_bytes(texts))
    assert [texts[at] for at in order] == sorted(texts)
    assert [texts[at] for at in order[is_first]] == sorted(set(texts))


@pytest.mark.parametrize("seed", range(8))
def test_sets_of_rows_behave_as_sets_in_either_form(seed):
    chance, size = random.Random(seed), 3000
    plain = [{*chance.choices(range(size), k=chance.choice([0, 5, 40, 2500]))} for _ in range(2)]
    first, second = (RowSet.of_rows(np.array([*own, *own], int), size) for own in plain)
    new_rows = np.array(chance.sample(range(size), size), np.int32)
    new_rows[::3] = -1
    for found, expected in (
        (first & second, plain[0] & plain[1]),
        (first | second, plain[0] | plain[1]),
        (first - second, plain[0] - plain[1]),
        (first.mapped(new_rows, size), {new_rows[row] for row in plain[0]} - {-1}),
    ):
        assert np.flatnonzero(found.holds(np.arange(size))).tolist() == sorted(expected)
        assert found.rows.tolist() == masks.to_rows(found.mask).tolist() == sorted(expected)
        assert found.count == len(expected)


@pytest.fixture(scope="module")
def large():
    metadata = [{"user": f"u{row % 5000}", "time": row, "tags": ["all"]} for row in range(100_000)]
    return Index.build(points(100_000), metadata=metadata)


@pytest.mark.parametrize(
    "narrow",
    [
        lambda n: {"time": {"$gte": 0}, "tags": "all", "user": f"u{n}"},
        lambda n: {"user": {"$in": [f"u{n}", "nobody"]}, "time": {"$ne": -1}},
        lambda n: {"$and": [{"time": {"$gte": 50_000 + n}}, {"time": {"$lt": 50_020 + n}}]},
        lambda n: {"$or": [{"user": f"u{n}"}, {"time": n}], "tags": {"$exists": True}},
    ],
)
def test_a_narrow_filter_makes_nothing_as_long_as_the_segment(large, narrow):
    snapshot = snapshot_of(large)
    by_numpy(snapshot, narrow(0))  # It sorts the columns.
    tracemalloc.start()
    try:
        assert len(by_numpy(snapshot, narrow(1))) == 20
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(large) // 8  # The size of a mask.
    (part,) = snapshot.select(narrow(2))
    assert part.selection.is_listed
    assert large.explain(points(1)[0], where=narrow(3)).refined <= 20


def test_a_write_has_only_its_own_values_sorted(monkeypatch):
    index = Index.build(points(5000), metadata=[{"a": row} for row in range(5000)])
    assert index.count({"a": {"$lt": 10}}) == 10
    sizes, sort = [], SortedColumn.of_numbers
    monkeypatch.setattr(SortedColumn, "of_numbers", lambda *x: sizes.append(len(x[0])) or sort(*x))
    index.remove([0])
    assert index.count({"a": {"$lt": 11}}) == 10
    index.update([1, 2, 3, 4], {"a": 100})
    assert index.count({"a": {"$lt": 12}}) == 7
    index.update([5], {"a": 100})
    index.add(points(2), metadata=[{"a": 0}] * 2)
    assert index.count({"a": {"$lt": 13}}) == 9
    assert sizes == [4, 1, 2]


def test_a_first_lookup_in_a_stored_column_sorts_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(sorted_metadata, "_SCANNED_FROM", 1)
    chance = random.Random(0)
    texts = ["x" * size + end for size in (0, 7, 8, 15, 16) for end in ("", "\0", "\0\0", "a", "é")]
    values = [*texts, None, True, False, 0, -1, 2**63 - 1, -(2**63), -0.0, 0.5, -2.5, 2.0**53]
    records = [{"a": chance.choices(values, k=chance.randrange(3))} for _ in range(150)]
    Index.build(points(150), metadata=records, path=tmp_path / "index").close()
    sorts, sort = [], sorted_metadata.SortedMetadata._sort
    monkeypatch.setattr(
        sorted_metadata.SortedMetadata, "_sort", lambda *x: sorts.append(x[2]) or sort(*x)
    )
    conditions = [*({"$eq": x} for x in values), {"$in": texts[4:8]}]
    conditions += [{"$startswith": text} for text in texts]
    for operator in "$gt", "$gte", "$lt", "$lte":
        conditions += [{operator: x} for x in [*values, 2**53 + 1] if kind(x) in (str, float)]
    for each in conditions:
        filter_ = parse({"a": each})
        expected = [row for row, own in enumerate(records) if passes(own, filter_)]
        with Index.open(tmp_path / "index", read_only=True) as index:
            sorts.clear()
            assert index.ids({"a": each}).tolist() == expected, each
            assert not sorts
    with Index.open(tmp_path / "index", read_only=True) as index:
        index.count({"a": "x"})
        index.count({"a": "y"})
        assert sorts == ["string"]


def test_equal_numbers_are_one_facet_and_an_object_counts_once():
    records = [{"a": 1.0}, {"a": [1, 1.0, 1, True]}, {"a": [None, {"b": 1}]}, {"a": "1"}, {}]
    found = snapshot_of(Index.build(points(5), metadata=records)).facets("a")
    assert repr(found) == "[(1, 2), (True, 1), ('1', 1), (None, 1)]"


def test_a_page_in_order_reads_only_the_first_values(large, monkeypatch):
    sizes, values_of = [], SortedColumn.values_of
    monkeypatch.setattr(
        SortedColumn, "values_of", lambda *x: sizes.append(len(x[1])) or values_of(*x)
    )
    assert large.ids(order_by="time", descending=True, limit=2).tolist() == [99_999, 99_998]
    assert large.ids({"tags": "all"}, order_by="user", limit=2).tolist() == [0, 5000]
    assert sum(sizes) < 50


def test_a_first_filter_does_not_wait_for_its_kernel(tmp_path):
    program = """if True:
        import sys
        from gemini import Index

        index = Index.build([[row, 0] for row in range(900)], metadata=[{"a": 1}, {"a": 2}] * 450)
        found = index.search([7, 0], 1, {"a": {"$lt": 2}}).ids
        print(index.count({"a": 2}), *found, "numba" in sys.modules)
    """
    printed = run_python(program, GEMINI_SEARCH_KERNELS="auto", NUMBA_CACHE_DIR=tmp_path)
    assert printed.split() == ["450", "6", "False"]
