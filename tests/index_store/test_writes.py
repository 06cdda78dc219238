"""Adding, replacing, removing and transactions, in memory and in a folder alike."""

import math
import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from gemini import Index
from gemini.base_index import collection_of
from index_store import workspace
from index_store.columns import ids as id_columns
from index_store.write import batching, merge_policy
from tests.index_store.model import WIDTH, Model, points, put


def reopened(index):
    return Index.open(index.path) if index.path else pickle.loads(pickle.dumps(index))


def test_an_empty_or_emptied_index_works(index):
    model = Model()
    for first_id in 0, 1000:
        model.check(index)
        model.check(reopened(index))
        put(300, first_id, index, model)
        model.check(index)
        for target in index, model:
            target.remove(model.ids())
    index.compact()
    model.check(reopened(index))


def test_automatic_ids_are_never_reused(index):
    assert index.add(points(3)).tolist() == [0, 1, 2]
    index.remove([0, 1, 2])
    index.compact()
    index = reopened(index)
    assert index.add(points(1)).tolist() == [3]
    index.add(points(2), ids=[50, -7])
    assert index.add(points(1)).tolist() == [51]


@pytest.mark.parametrize(
    "ids", [[2**63 - 1, -(2**63), 0], ["", "é\x00'; --", "\udcff😀"]], ids=["integers", "strings"]
)
def test_an_id_removed_and_added_again_has_its_newest_object(index, ids):
    model = Model()
    for round_ in range(4):
        for target in index, model:
            target.add(points(3, round_), ids)
            target.upsert(points(1, 9 + round_), ids[:1])
        if round_ % 2:
            index.compact()
        index = reopened(index)
        model.check(index)
        with pytest.raises(ValueError, match="need `ids`"):
            index.add(points(1))
        for target in index, model:
            target.remove(ids)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (range(5, 1, -2), [5, 3]),
        ((np.uint64(2**63 - 1), -1), [2**63 - 1, -1]),
        (np.array([7, 0, 8], ">i2")[::2], [7, 8]),
        (np.array([7, 8], np.uint64), [7, 8]),
        (np.array(["b", "a"]), ["b", "a"]),
        (np.array(["b", "a"], np.dtypes.StringDType()), ["b", "a"]),
        (pd.Series([7, 8], index=[1, 0], dtype="Int64"), [7, 8]),
        (pd.Series(["b", "a"], dtype="category"), ["b", "a"]),
        (pd.Index(["b", "a"]), ["b", "a"]),
        (pa.chunked_array([["b"], ["a"]]), ["b", "a"]),
        ({"b": 0, "a": 0}.keys(), ["b", "a"]),
    ],
)
def test_ids_come_in_any_kind_of_sequence(given, expected):
    index = Index()
    assert index.add(points(2), given).tolist() == expected
    assert np.array_equal(index.get(given), points(2))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ids": [10, 1]}, ValueError, "row 1 .* already in the index: 1"),
        ({"ids": [10, 10]}, ValueError, "10 is given twice: in rows 0 and 1"),
        ({"ids": [10]}, ValueError, "1 ids for .*2 objects"),
        ({"ids": [10, 11, 12]}, ValueError, "3 ids for 2 objects"),
        ({"ids": [10, "a"]}, TypeError, "row 1 has the str 'a'"),
        ({"ids": ["a", "b"]}, TypeError, "has integer ids"),
        ({"ids": [10, 11.5]}, TypeError, "row 1 has the float 11.5"),
        ({"ids": np.array([True, False])}, TypeError, "row 0 has the bool"),
        ({"ids": pa.array([10, None])}, TypeError, "row 1 has the NoneType"),
        ({"ids": [10, 2**63]}, ValueError, "row 1 does not fit in int64"),
        ({"ids": np.array([10, 2**63], np.uint64)}, ValueError, "row 1 does not fit"),
        ({"ids": np.array([[10, 11]])}, ValueError, "one-dimensional"),
        ({"ids": {10, 11}}, TypeError, "order"),
        ({"metadata": [{}]}, ValueError, "1 metadata dicts for .*2 objects"),
        ({"metadata": [{}, 3]}, TypeError, "row 1 .* must be a dict"),
        ({"metadata": [{}, {"a": math.nan}]}, ValueError, "row 1 .* NaN"),
        ({"metadata": [{}, {"a": [np.float32("inf")]}]}, ValueError, "row 1 .* infinity"),
        ({"metadata": [{}, {"a": {1: 2}}]}, TypeError, "row 1 .* key 1 is not a string"),
        ({"metadata": [{}, {"a": b"x"}]}, TypeError, "row 1 .* bytes"),
        ({"metadata": "ab"}, TypeError, "one dict per object"),
    ],
)
def test_a_bad_write_names_its_fault_and_changes_nothing(index, arguments, error, message):
    model = Model()
    put(3, 0, index, model)
    with pytest.raises(error, match=message):
        index.add(points(2), **arguments)
    model.check(index)


def test_unknown_ids_are_named(index):
    model = Model()
    put(3, 0, index, model)
    for method in index.remove, index.get, index.metadata:
        for unknown in [1, 77], ["77"], [1, 77 * 2**70]:
            with pytest.raises(KeyError, match=str(unknown[-1])):
                method(unknown)
    assert [id_ in index for id_ in (1, np.int8(1), 7, "1", True, None, 2**70, [1])] == [
        *[True] * 2,
        *[False] * 6,
    ]
    model.check(index)


def test_strings_that_share_a_hash_stay_apart(index, monkeypatch):
    monkeypatch.setattr(
        id_columns, "_keys_of", lambda texts: np.array([len(t) for t in texts], int)
    )
    model = Model()
    for target in index, model:
        target.add(points(300), [str(number) for number in range(300)])
        target.upsert(points(3, 1), ["7", "new", "x"])
        target.upsert(points(1, 2), ["7"])
        target.remove(["8", "x"])
    assert "y" not in index
    model.check(index)


def test_metadata_comes_back_as_plain_values(index):
    given = {"n": np.int64(2**62), "x": np.float32(0.5), "on": np.True_, "v": np.arange(2)}
    given |= {"big": 10**30, "deep": {"t": (1, None)}, "'\"\n": "\udcff😀"}
    index.add(points(2), metadata=[given, None])
    expected = given | {"v": [0, 1], "deep": {"t": [1, None]}}
    assert reopened(index).metadata([1, 0]) == [{}, expected]
    assert index.metadata(0)["on"] is True


def test_metadata_may_be_a_table():
    frame = pd.DataFrame({"year": [2020, 2021], "tag": ["a", None]}, index=[5, 3])
    index = Index.build(points(2), metadata=frame)
    index.add(points(1), metadata=pa.table({"year": [1999]}))
    assert index.metadata([0, 1, 2]) == [{"year": 2020, "tag": "a"}, {"year": 2021}, {"year": 1999}]


@pytest.mark.parametrize("count", [2, 300])
@pytest.mark.parametrize("metric", ["euclidean", math.dist])
def test_the_index_shares_no_memory_with_its_caller(place, count, metric, monkeypatch):
    monkeypatch.setattr(batching, "BUFFER_BYTES", 16)  # As if the batch were huge.
    objects, ids, metadata = points(count), np.arange(count), [{"a": [1]} for _ in range(count)]
    index, model = Index(metric, path=place), Model()
    model.add(objects, ids.tolist(), [{"a": [1]}] * count)
    returned = index.add(objects, ids, metadata)
    for array in objects, ids, returned, index.get([0, 1])[0], index.ids():
        if array.flags.writeable:
            array[:] = 99
    metadata[0]["a"].append(2)
    index.metadata(1)["a"].append(2)
    model.check(index)


def test_later_rows_of_a_wider_type_lose_nothing(index):
    model = Model()
    for target in index, model:
        target.add(np.full((300, WIDTH), 200, np.uint8), range(300))
        target.add(np.full((1, WIDTH), -3, np.int8), [300])
        target.add(np.full((1, WIDTH), 0.1), [301])
    model.check(reopened(index))
    index.compact()
    model.check(reopened(index))


def test_a_transaction_is_all_or_nothing_at_each_depth(index):
    model = Model()
    with index.transaction():
        put(300, 0, index, model)
        with suppress(ZeroDivisionError), index.transaction():
            put(400, 200, index)
            assert len(index) == 600
            raise ZeroDivisionError
        with pytest.raises(ValueError, match="row 300"):
            index.upsert(iter([points(300), np.full((1, WIDTH), np.nan)]), range(301))
        model.check(index)
    with pytest.raises(KeyboardInterrupt), index.transaction():
        index.remove(range(200))
        index.compact()
        raise KeyboardInterrupt
    model.check(index)
    model.check(reopened(index))


def test_a_first_write_that_is_undone_fixes_nothing(index):
    with suppress(ZeroDivisionError), index.transaction():
        index.add(np.ones((1, 3)), ["a"])
        raise ZeroDivisionError
    assert index.add(points(1)).tolist() == [0]


def test_segments_stay_logarithmic_in_number(monkeypatch):
    monkeypatch.setattr(merge_policy, "SMALL_ROWS", 8)
    monkeypatch.setattr(merge_policy, "TAIL_ROWS", 8)
    index, model, counts = Index(), Model(), []
    for first_id in range(0, 640, 5):
        put(5, first_id, index, model)
        counts.append(index.info()["segments"])
    assert 3 < max(counts) <= math.log2(640 / 8) + 2
    model.check(index)


def test_removed_objects_give_their_room_back(index):
    index.add(points(1000))
    whole = index.info()["object_bytes"]
    index.remove(range(400))
    assert index.info()["object_bytes"] == whole
    index.remove(range(400, 600))
    assert index.info()["object_bytes"] == 0.4 * whole
    index.remove(range(600, 700))
    index.compact()
    assert index.info()["object_bytes"] == 0.3 * whole


@pytest.mark.parametrize("source", ["one reused buffer", "a memory map"])
def test_more_than_a_segment_is_taken_in_pieces(place, tmp_path, monkeypatch, source):
    monkeypatch.setattr(batching, "BUFFER_BYTES", 2000)
    monkeypatch.setattr(workspace, "SPILL_BYTES", 2000)
    monkeypatch.setattr(merge_policy, "SEGMENT_BYTES", 20_000)
    objects, ids = points(2000), [f"#{row}" for row in range(2000)]
    np.save(tmp_path / "objects.npy", objects)

    def chunks():
        buffer = np.empty((50, WIDTH), np.float32)
        for buffer[:] in np.split(objects, 40):
            yield buffer

    given = np.load(tmp_path / "objects.npy", "r") if source == "a memory map" else chunks()
    metadata = [{"row": row} for row in range(2000)]
    index, model = Index.build(given, ids=ids, metadata=iter(metadata), path=place), Model()
    model.add(objects, ids, metadata)
    assert index.info()["segments"] == 3
    model.check(index)


def test_the_progress_bar_names_the_stages(path, capsys):
    Index.build(points(300), path=path, progress=True)
    shown = capsys.readouterr().err
    assert "reading" in shown
    assert "writing" in shown


def test_notes_are_part_of_transactions(index):
    reader = Index.open(index.path) if index.path else index
    with index.transaction():
        for number in range(50):
            collection_of(index).set_note(
                f"file/{number}\udcff", {"size": number, "mean": np.ones(2) * number}
            )
    assert len(collection_of(reader).snapshot().note_names("file/")) == 50
    with suppress(ZeroDivisionError), index.transaction():
        collection_of(index).set_note("file/7\udcff", None)
        raise ZeroDivisionError
    with index.transaction():
        collection_of(index).set_note("file/8\udcff", None)
        collection_of(index).set_note("other", {})
    for view in reader, reopened(index):
        assert collection_of(view).snapshot().note("file/7\udcff")["mean"].tolist() == [7, 7]
        assert (
            collection_of(view).snapshot().note("file/8\udcff"),
            collection_of(view).snapshot().note("other"),
        ) == (None, {})
        assert len(collection_of(view).snapshot().note_names("file/")) == 49


def test_a_closed_index_says_so(index):
    index.add(points(1))
    index.close()
    for use in len, Index.verify, Index.compact, lambda index: index.search(points(1)):
        with pytest.raises(ValueError, match="closed"):
            use(index)
