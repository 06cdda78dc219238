"""`update`, and `remove` by filter."""

import datetime as dt
import pickle

import pytest

from gemini import Index
from gemini.base_index import collection_of
from index_store import segment
from tests.index_store.model import Model, points, put
from tests.index_store.processes import segment_files

QUERY = points(1, seed=5)[0]


def layers_of(index):
    return [part.segment.updates for part in collection_of(index).snapshot().parts]


def test_keys_are_merged_and_dropped_and_ties_keep_their_order(index):
    index.add([[1.0]] * 3, ["a", "b", "c"], [{"n": 0, "in": {"x": 1}}, {"n": 1}, {}])
    assert index.count({"n": 0}) == 1
    assert index.update(["c", "a"], [{"n": 2}, {"in": {"y": None}}]) == 2
    assert index.update(["a", "b"], {"day": dt.date(2025, 3, 1)}, drop=["n", "absent"]) == 2
    assert index.update("b", drop="day") == 1
    assert [(hit.id, hit.metadata) for hit in index.query([0])] == [
        ("a", {"in": {"y": None}, "day": "2025-03-01"}),
        ("b", {}),
        ("c", {"n": 2}),
    ]
    assert (index.count({"n": 0}), index.ids({"n": {"$exists": True}}).tolist()) == (0, ["c"])
    assert index.update([], []) == 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([0, 9], {"a": 1}), KeyError, "id 9"),
        (([0, 0], {"a": 1}), ValueError, "given twice"),
        (([0, 1], [{"a": 1}]), ValueError, "1 metadata dicts for 2 ids"),
        (([0, 1], [{"a": 1}, {"a": float("nan")}]), ValueError, "row 1 .* NaN"),
        (([0], {"a": 1}, [1]), TypeError, "names of keys"),
    ],
)
def test_a_bad_update_changes_nothing(index, arguments, error, message):
    index.add(points(2))
    with pytest.raises(error, match=message):
        index.update(*arguments)
    assert index.metadata([0, 1]) == [{}, {}]


def test_updates_rewrite_no_segment_stay_few_and_reach_other_handles(path):
    model = Model()
    model.add(points(600), range(600))
    with Index.build(points(600), path=path) as index, Index.open(path) as other:
        files = segment_files(path)
        for step in range(100):
            ids = [step * 7 % 50, 599 - step]
            for target in (index, other)[step % 3 == 0], model:
                target.update(ids, [{"step": step}, {f"key {step % 2}": step}])
        assert segment_files(path) == files
        assert max(map(len, layers_of(index))) <= 8
        with Index.open(path) as reopened:
            for handle in index, other, reopened:
                model.check(handle)
                model.check_query(handle, QUERY, 200, where={"step": {"$gt": 60}})


def test_updates_outlive_merges_copies_and_pickles(index, tmp_path):
    model = Model()
    for first in 0, 300, 310:
        put(310 - first % 310, first, index, model)
        for target in index, model:
            target.update([first, first + 1, 5 + first // 10], [{"group": "new"}] * 3)
        index.save(tmp_path / str(first))
        with Index.open(tmp_path / str(first)) as copy, pickle.loads(pickle.dumps(index)) as clone:
            for each in index, copy, clone:
                model.check(each)
                assert each.ids({"group": "new"}).tolist() == model.ids({"group": "new"})
    index.compact()
    assert layers_of(index) == [()]
    model.check(index)


def test_a_copy_holds_no_value_that_an_update_dropped(tmp_path):
    index = Index.build(points(300), metadata=[{"token": "secret"}] + [{}] * 299)
    index.update(0, drop="token")
    index.save(tmp_path)
    assert b"secret" not in pickle.dumps(index)
    assert not any(b"secret" in file.read_bytes() for file in tmp_path.iterdir())


def test_a_segment_is_rewritten_once_its_updates_outweigh_it(monkeypatch):
    monkeypatch.setattr(segment, "LEAST_OUTDATED_BYTES", 0)
    index = Index.build(points(300))
    index.update(range(300), {"text": "long " * 50})
    assert layers_of(index) == [()]
    assert index.count({"text": {"$startswith": "long"}}) == 300


def test_remove_takes_ids_a_filter_or_both_and_counts(index):
    put(30, 0, index)
    assert index.remove([1, 1, 2]) == 2
    assert index.remove([1, 4, 99, 2**70], missing_ok=True) == 1
    assert index.remove([], missing_ok=True) == index.remove([]) == 0
    with pytest.raises(TypeError, match="has integer ids, but was given the string '3'"):
        index.remove(["3"], missing_ok=True)
    assert index.remove(range(5, 10), where={"group": 0}) == 2
    with pytest.raises(KeyError):
        index.remove([0, 99], where={"group": 0})
    with pytest.raises(TypeError, match="needs `ids` or `where`"):
        index.remove()
    assert (index.remove(where={"group": 0}), index.remove(where={"group": 0})) == (8, 0)
    assert (index.remove(where={}), len(index)) == (17, 0)


@pytest.mark.parametrize(
    ("before", "path", "after_setting", "after_dropping"),
    [
        ({"a": {"b": 1, "c": 2}}, "a.b", {"a": {"b": 9, "c": 2}}, {"a": {"c": 2}}),
        ({"a": {"c": 2}}, "a.b", {"a": {"c": 2, "b": 9}}, {"a": {"c": 2}}),
        ({}, "a.b.c", {"a": {"b": {"c": 9}}}, {}),
        ({"a": None}, "a.b", {"a": {"b": 9}}, {"a": None}),
        ({"a": [{"b": 1}, 5, {}]}, "a.b", {"a": [{"b": 9}, 5, {"b": 9}]}, {"a": [{}, 5, {}]}),
        ({"a.b": 1, "a": {"b": 2}}, "a.b", {"a.b": 9, "a": {"b": 2}}, {"a": {}}),
        ({"a": {"bob@x.org": 1}}, "a.bob@x.org", {"a": {"bob@x.org": 9}}, {"a": {}}),
        ({"a": 1, "a.b": {}}, "a.b.c", {"a": 1, "a.b": {"c": 9}}, {"a": 1, "a.b": {}}),
        (
            {"a.b": {"c": 1}, "a": {"b": {"c": 2}}},
            "a.b.c",
            {"a.b": {"c": 9}, "a": {"b": {"c": 9}}},
            {"a.b": {}, "a": {"b": {}}},
        ),
        ({}, ".gitignore", {".gitignore": 9}, {}),
    ],
)
def test_a_dotted_path_is_set_and_dropped_where_filters_read_it(
    before, path, after_setting, after_dropping
):
    index = Index.build(points(2), metadata=[before, before])
    index.update(0, {path: 9})
    index.update(1, drop=path)
    assert index.metadata([0, 1]) == [after_setting, after_dropping]
    assert index.ids({path: 9}).tolist() == index.ids({path: {"$exists": True}}).tolist() == [0]
    assert index.count({path: {"$lt": 9}}) == 0


@pytest.mark.parametrize("obstacle", ["public", ["ann"], [], False])
def test_a_path_through_another_value_is_refused(obstacle):
    records = [{"acl": {}}, {"acl": obstacle}]
    index = Index.build(points(2), ids=["a", "b"], metadata=records)
    with pytest.raises(ValueError, match=r"'acl\.bob' cannot be set for 'b': 'acl' holds"):
        index.update(metadata={"acl.bob": True}, where={})
    assert index.metadata(["a", "b"]) == records


def test_objects_do_not_share_the_value_that_they_are_given():
    index = Index.build(points(2), metadata=[{"a.b": 0}, {}])
    index.update([0, 1], {"a": {}, "a.b": 1})
    assert index.metadata([0, 1]) == [{"a.b": 1, "a": {}}, {"a": {"b": 1}}]


def test_update_takes_ids_a_filter_or_both_and_counts(index):
    for first in 0, 300:
        index.add(points(300), metadata=[{"n": (first + row) % 3} for row in range(300)])
    index.remove(0)
    assert index.update(metadata={"sale": True}, drop="n", where={"n": 0}) == 199
    assert index.ids({"sale": True, "n": {"$exists": False}}).tolist() == list(range(3, 600, 3))
    assert index.update([599, 4, 2], [{"m": 0}, {"m": 1}, {"m": 2}], where={"n": 2}) == 2
    assert index.metadata([599, 4, 2]) == [{"n": 2, "m": 0}, {"n": 1}, {"n": 2, "m": 2}]
    assert index.update(metadata={"m": 5}, where={"n": 7}) == 0
    with pytest.raises(KeyError):
        index.update([0, 1], {"m": 5}, where={"n": 1})
    with pytest.raises(TypeError, match="needs `ids` or `where`"):
        index.update(metadata={"m": 5})
    with pytest.raises(TypeError, match="takes one dict"):
        index.update(metadata=[{"m": 5}], where={"m": 0})
    with pytest.raises(ValueError, match="NaN"):
        index.update(metadata={"m": float("nan")}, where={"n": 7})
    assert index.update(drop="m", where={}) == 599
