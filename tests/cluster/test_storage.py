"""What the shards need of the storage that they share, and how its lack is refused."""

import fcntl
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import psutil
import pytest

from gemini import Index, StoreError
from gemini.cluster import ShardedIndex, changes
from gemini.cluster.folder_shard import FolderShard
from gemini.cluster.manifest import ShardDirectory
from gemini.cluster.staging import StagingFolder
from tests.cluster.twins import assert_twins, grid

OBJECTS, QUERIES = grid(900), grid(6, seed=9)


@pytest.fixture
def twins(client, tmp_path):
    return ShardedIndex.build(OBJECTS, tmp_path / "index", 2, client), Index.build(OBJECTS)


def test_the_cluster_listens_only_on_loopback(client):
    processes = [psutil.Process(), *psutil.Process().children()]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert not client.cluster.scheduler_spec["options"]["dashboard"]


def test_no_shard_needs_memory_that_machines_share(twins):
    for index in twins:
        index.add(OBJECTS)
        index.remove([0, 899])
    assert_twins(*twins, QUERIES)  # The workers now have the catalogs open.
    assert [file.name for file in twins[0].path.glob("*/catalog*")] == ["catalog.sqlite"] * 2


def test_a_shard_with_a_write_ahead_log_is_refused_until_that_is_turned_off(twins, tmp_path):
    sharded, single = twins
    shard = sharded.path / "shard-0001"
    with Index.open(shard, read_only=True) as index:
        index.save(tmp_path / "copy")
    shutil.rmtree(shard)
    shutil.copytree(tmp_path / "copy", shard)
    with pytest.raises(StoreError, match=r"shard 1 .* WAL mode.* journal_mode=DELETE"):
        sharded.search(QUERIES)
    with closing(sqlite3.connect(shard / "catalog.sqlite")) as catalog:
        catalog.execute("PRAGMA journal_mode=DELETE")
    assert_twins(sharded, single, QUERIES)


HALF_A_COMMIT = """
import os, sqlite3, sys
catalog = sqlite3.connect(sys.argv[1])
catalog.execute("PRAGMA cache_size=1")
catalog.execute("UPDATE head SET content = zeroblob(1000000)")
os._exit(0)
"""


def test_a_query_rolls_back_what_a_dead_writer_left_in_a_catalog(twins):
    catalog = twins[0].path / "shard-0001" / "catalog.sqlite"
    before = catalog.read_bytes()
    subprocess.run([sys.executable, "-c", HALF_A_COMMIT, catalog], check=True)
    assert catalog.read_bytes() != before
    assert_twins(*twins, QUERIES)


def test_a_write_is_refused_if_the_workers_do_not_see_the_clients_lock(client, twins, monkeypatch):
    sharded, single = twins
    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "flock", lambda *_: None)
        for write in (
            lambda: ShardedIndex.build(OBJECTS, sharded.path.with_name("other"), 2, client),
            lambda: sharded.add(OBJECTS),
        ):
            with pytest.raises(StoreError, match="does not share its locks"):
                write()
    assert not sharded.path.with_name("other").exists()
    assert sharded.add(OBJECTS).tolist() == single.add(OBJECTS).tolist()
    assert_twins(sharded, single, QUERIES)


def test_a_worker_says_so_if_it_cannot_see_the_folder(twins, tmp_path):
    directory, unmounted = ShardDirectory(twins[0].path), ShardDirectory(tmp_path / "unmounted")
    shard = replace(FolderShard.all_of(directory.read(), {}, directory)[0], directory=unmounted)
    area = StagingFolder(unmounted.path)
    for task in shard.verify, lambda: changes.undo(shard), lambda: area.keep({}):
        with pytest.raises(StoreError, match=r"a worker on .* cannot see .*unmounted"):
            task()
