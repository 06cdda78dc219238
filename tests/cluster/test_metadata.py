"""`update`, `ids` and `facets` on shards, against one `Index` with the same history."""

import json

import pytest

from gemini import Index
from gemini.cluster import ShardedIndex
from gemini.cluster.workers import Tasks
from tests.cluster.mishaps import fill_the_disk, on_a_worker
from tests.cluster.twins import assert_same, grid

VALUES = [2, "b", [3, 0.5], None, True, 1.0, "a", [], 1, 2.5, ["a", "a"]]
RECORDS = [{"v": VALUES[row % 11], "acl": {"ann": row % 2}} for row in range(60)]


@pytest.fixture
def twins(client, tmp_path):
    given = {"ids": [f"id {row}" for row in range(60)], "metadata": RECORDS}
    with ShardedIndex.build(grid(60), tmp_path / "index", 3, client, **given) as sharded:
        yield sharded, Index.build(grid(60), **given)


def assert_same_metadata(sharded, single):
    assert sharded.metadata(single.ids()) == single.metadata(single.ids())


def test_updates_ids_and_facets_are_those_of_one_index(twins):
    sharded, single = twins
    counts = []
    for index in twins:
        index.remove(["id 0", "id 31"])
        index.add(grid(2), ["new", "newer"], [{"v": 2}, {}])
        by_id = ["id 59", "id 1", "id 22"], [{"v": "x"}, {"v": 7}, {"v": 8}]
        counts.append(
            [
                index.update(*by_id, where={"acl.ann": 1}),
                index.update(metadata={"acl.bob": 1}, drop="acl.ann", where={"v": "a"}),
                index.update(metadata={"v": 0}, where={"v": "absent"}),
            ]
        )
    assert counts == [[2, 10, 0]] * 2
    assert_same_metadata(sharded, single)
    for order_by in None, "v":
        for descending in False, True:
            for page in (None, 0, None), ({"acl.ann": 0}, 3, 7), ({"v": "absent"}, 0, 1):
                found, expected = (
                    index.ids(*page, order_by=order_by, descending=descending) for index in twins
                )
                assert_same([found], [expected])
    for arguments in ("v",), ("v", {"acl.ann": 1}, 3):
        assert json.dumps(sharded.facets(*arguments)) == json.dumps(single.facets(*arguments))


def test_an_update_that_one_shard_refuses_changes_none(twins):
    sharded, single = twins
    with pytest.raises(ValueError, match="cannot be set for 'id 59'"):
        sharded.update(["id 3", "id 59"], {"v.inner": 1})
    with pytest.raises(KeyError, match="unknown"):
        sharded.update(["id 3", "unknown"], {"v": 1})
    with pytest.raises(TypeError, match="has string ids"):
        sharded.remove([3], missing_ok=True)
    with pytest.raises(TypeError, match="has string ids"):
        sharded.search(grid(1), among=[3])
    assert_same_metadata(sharded, single)
    assert sharded.update("id 3", {"v.inner": 1}) == 1


def test_an_interrupted_update_is_finished_by_the_query_that_meets_it(client, twins, tmp_path):
    sharded, single = twins
    failing = on_a_worker(
        client, "gemini.cluster.folder_shard.FolderShard.apply", fill_the_disk, tmp_path / "x"
    )
    with failing, pytest.raises(OSError, match="The update is recorded"):
        sharded.update(metadata={"seen": True}, where={})
    manifest = sharded.path / "manifest.json"
    assert json.loads(manifest.read_text())["format"] == 3
    assert sharded.facets("seen") == [(True, 60)]
    assert "updates" not in json.loads(manifest.read_text())["manifest"]
    single.update(metadata={"seen": True}, where={})
    assert_same_metadata(sharded, single)


def test_an_update_is_applied_once_though_every_task_runs_twice(twins, monkeypatch):
    run = Tasks.run
    monkeypatch.setattr(Tasks, "run", lambda *arguments: run(*arguments) and run(*arguments))
    for index in twins:  # A second time, the path would meet the number that the first had set.
        index.update(metadata={"acl.bob": 1, "acl": 5}, where={})
    assert_same_metadata(*twins)
