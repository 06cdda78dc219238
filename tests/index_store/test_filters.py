import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemini import Index
from tests.index_store.model import Model, points, put

KEYS = st.sampled_from(["a", "b", "x') OR 1=1 --", "a.b"])
ORDERED = st.sampled_from([-1, 0, -0.0, 1, 1.0, 1.5, 2**53, 2**53 + 1, 2.0**53, "", "1", "a", "é"])
SCALARS = ORDERED | st.sampled_from([True, False, None])
VALUES = SCALARS | st.lists(SCALARS, max_size=3) | st.just({"a": 1})
RECORDS = st.dictionaries(KEYS, VALUES, max_size=3)
TESTS = st.one_of(
    st.tuples(st.sampled_from(["$eq", "$ne"]), SCALARS),
    st.tuples(st.sampled_from(["$gt", "$gte", "$lt", "$lte"]), ORDERED),
    st.tuples(st.sampled_from(["$in", "$nin"]), st.lists(SCALARS, max_size=3)),
)
FILTERS = st.recursive(
    st.dictionaries(KEYS, SCALARS | st.lists(TESTS, min_size=1, max_size=2).map(dict), max_size=2),
    lambda inner: st.dictionaries(
        st.sampled_from(["$and", "$or"]), st.lists(inner, max_size=3), min_size=1
    ),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.lists(RECORDS, min_size=4, max_size=20), st.lists(FILTERS, min_size=3, max_size=8))
def test_filters_agree_with_the_model(records, filters):
    objects, model = points(len(records)), Model()
    model.add(objects, range(len(records)), records)
    index = Index.build(objects[:-2], metadata=records[:-2])
    index.add(objects[-2:], metadata=records[-2:])
    for where in filters:
        assert index.ids(where).tolist() == model.ids(where)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"a": 1}, [0, 1, 5]),
        ({"a": True}, [2]),
        ({"a": "1"}, [3]),
        ({"a": None}, [6]),
        ({"a": {"$ne": 1}}, [2, 3, 4, 6]),
        ({"a": {"$gt": 0}}, [0, 1, 5]),
        ({"a": np.float32(1)}, [0, 1, 5]),
        ({"a": np.True_}, [2]),
        ({"a": {"$in": np.array([7, 8])}}, [5]),
        ({"a": {"$in": {np.str_("1"), True}}}, [2, 3]),
        ({"a": {"$lt": np.inf}}, [0, 1, 5]),
        ({"$price": {"$eq": 3}}, [4]),
        ({}, [0, 1, 2, 3, 4, 5, 6]),
    ],
)
def test_values_compare_only_within_their_kind(where, expected):
    records = [{"a": 1}, {"a": 1.0}, {"a": True}, {"a": "1"}, {"$price": 3}, {"a": [7, 1]}]
    index = Index.build(points(7), metadata=[*records, {"a": None}])
    index.ids({"a": 1})  # Cached, and in Python equal to a filter on True.
    assert index.ids(where).tolist() == expected


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        ("a = 1", TypeError, "must be a dict"),
        ({1: 1}, TypeError, "keys must be strings"),
        ({"a": {"$like": "x"}}, ValueError, r"unknown operator '\$like'"),
        ({"$nor": [{"a": 1}]}, ValueError, r"unknown operator '\$nor'"),
        ({"a": {}}, ValueError, "is empty"),
        ({"a": [1, 2]}, TypeError, r"use \$in"),
        ({"a": {"$in": "xy"}}, TypeError, "a list of values"),
        ({"a": {"$gt": None}}, TypeError, "a number or a string"),
        ({"a": float("nan")}, ValueError, "NaN"),
        ({"$or": {"a": 1}}, TypeError, "a list of filters"),
    ],
)
def test_a_bad_filter_is_refused_even_by_an_empty_index(where, error, message):
    with pytest.raises(error, match=message):
        Index().search(points(1)[0], where=where)


def test_every_query_filters_before_it_takes_the_nearest(index):
    objects, model = points(5000), Model()
    objects[::100] += 500
    for target in index, model:
        target.add(objects, range(5000), [{"far": row % 100 == 0} for row in range(5000)])
        target.remove([0, 1])
    put(10, 5000, index, model)
    query = points(1, seed=1)[0]
    among = [*range(0, 5010, 3), 3, -5, 2**70]
    for filters in (
        {"where": {"far": True}},
        {"among": among},
        {"among": among, "where": {"far": True}},
    ):
        distances, ids = model.ranking(query, **filters)
        for k in 10, 100:
            model.check_search(index, query, k, **filters)
        assert index.search(query[None], 10, **filters).ids.tolist() == [ids[:10]]
        assert [id_ for _, id_ in index.nearest(query, **filters)] == ids
        radius = distances[9] + 1e-6
        within = ids[: np.sum(distances <= radius)]
        assert index.range_search(query, radius, **filters).ids.tolist() == within
    assert index.explain(query, 1, among=[7, 8, 9]).refined <= 3
    assert len(index.search(query, among=[]).ids) == 0


@pytest.mark.parametrize("among", [[0, 1], np.arange(2)])
def test_a_repeated_filter_sees_changes_to_itself_and_to_the_index(index, among):
    model, query, where, among = Model(), points(1)[0], {"group": {"$in": [0]}}, among.copy()
    put(300, 0, index, model)
    for step in range(4):
        model.check_search(index, query, 300, where)
        model.check_search(index, query, among=among)
        if step % 2:
            where["group"]["$in"].append(step // 2 + 1)
            among[0] += 5
        else:
            put(2, 300 + step, index, model)
            for target in index, model:
                target.remove([int(among[0])])


def test_flags_are_not_taken_for_ids():
    index = Index.build(points(2))
    index.search(points(1), among=[1, 0])
    for flags in [True, False], np.array([True, False]):
        with pytest.raises(TypeError, match="bool"):
            index.search(points(1), among=flags)
