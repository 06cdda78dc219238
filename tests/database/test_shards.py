"""Shards in a database, on worker processes that each have a cache of their own."""

import os
import pickle

import dask
import dask.array as da
import pytest
from distributed import Client, LocalCluster

from gemini import Database, Index, StoreError
from gemini.cluster import ShardedIndex
from index_store.storage.database.stored_index import StoredIndex
from tests.cluster.conftest import SETTINGS
from tests.cluster.mishaps import die, fill_the_disk, on_a_worker
from tests.database.support import POINTS, add, expect, named_segments, sql, stored_segments
from tests.support.databases import PASSWORD

AFTER_PREPARING = "gemini.cluster.database.DatabaseShard.apply"


def use_own_cache(root):
    os.environ["XDG_CACHE_HOME"] = str(root / str(os.getpid()))


@pytest.fixture(scope="module")
def cluster_client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(SETTINGS),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def client(cluster_client, tmp_path):
    cluster_client.wait_for_workers(2)
    root = tmp_path / "workers"
    cluster_client.register_worker_callbacks(lambda: use_own_cache(root))
    return cluster_client


def build(place, client, count=300, shards=3):
    objects = da.from_array(POINTS[:count], chunks=(100, 6))
    metadata = [{"n": n} for n in range(count)]
    return ShardedIndex.build(objects, place, shards, client, metadata=metadata)


@pytest.mark.parametrize("files", ["pieces", "folder"], indirect=True)
def test_every_write_and_no_garbage(url, engine, client, files, tmp_path):
    with build(Database(url, files=files), client) as index:
        expect(index, range(300))
        add(index, range(300, 320))
        index.remove(where={"n": {"$lt": 50}})
        index.upsert(POINTS[310:330], range(310, 330), [{"n": -1}] * 20)
        index.update(range(310, 330), [{"n": n} for n in range(310, 330)])
        assert PASSWORD.encode() not in pickle.dumps(index)
    with ShardedIndex.open(url, client) as index:
        expect(index, range(50, 330))
        index.verify()
    assert len(list((tmp_path / "workers").iterdir())) == 2
    assert stored_segments(engine, files) == named_segments(engine)
    with pytest.raises(StoreError, match=r"ShardedIndex\.open"):
        Index.open(url)
    with pytest.raises(FileExistsError):
        build(url, client)
    Database(url).drop()
    assert not stored_segments(engine, files)
    assert not sql(engine, "SELECT kind FROM gemini_records")


def test_shards_that_start_empty(url, client):
    with build(url, client, count=1) as index:
        add(index, range(1, 9))
        expect(index, range(9))


@pytest.mark.parametrize("url", ["postgresql"], indirect=True)
def test_a_worker_that_is_killed_with_its_part_prepared(url, client, tmp_path):
    with build(url, client) as index:
        with on_a_worker(client, AFTER_PREPARING, die, tmp_path / "died"):
            index.upsert(POINTS[:310], range(310), [{"n": n} for n in range(310)])
        expect(index, range(310))


def test_a_write_that_fails_on_one_shard_changes_none(url, engine, client, tmp_path, monkeypatch):
    index = build(url, client)
    tokens = sql(engine, "SELECT token FROM gemini_indexes ORDER BY shard")
    with (
        on_a_worker(client, AFTER_PREPARING, fill_the_disk, tmp_path / "x"),
        pytest.raises(OSError),
    ):
        index.remove(range(0, 300, 2))
    send = StoredIndex.send

    def fail_at_the_last(stored, *arguments):
        send(stored, *arguments)
        if stored.shard == 2:
            raise StoreError("refused")

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="refused"):
        patch.setattr(StoredIndex, "send", fail_at_the_last)
        index.upsert(POINTS[100:400], range(300))
    assert sql(engine, "SELECT token FROM gemini_indexes ORDER BY shard") == tokens
    assert not sql(engine, "SELECT segment FROM gemini_uploads")
    expect(index, range(300))
