import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

from gemini import DamagedStoreError, Index, Metric, NewerFormatError, StoreError
from gemini.cluster import ShardedIndex, changes
from gemini.cluster.folder_shard import FolderShard
from gemini.cluster.manifest import ShardDirectory
from gemini.cluster.workers import Tasks
from tests.cluster.mishaps import die, fill_the_disk, on_a_worker
from tests.cluster.twins import assert_twins, grid, labels

OBJECTS, MORE, QUERIES = grid(1600), grid(9000, seed=1), grid(6, seed=9)
BEFORE_COMMIT = "index_store.collection.Collection.add"
AFTER_COMMIT = "gemini.cluster.folder_shard.FolderShard.apply"


@pytest.fixture
def twins(client, tmp_path):
    single = Index.build(OBJECTS)
    with ShardedIndex.build(OBJECTS, tmp_path / "index", 4, client) as sharded:
        yield sharded, single


def stored_count(path):
    """What the shards hold, whether or not the manifest has committed it."""
    total = 0
    for folder in path.glob("shard-*"):
        with Index.open(folder, read_only=True) as shard:
            total += len(shard)
    return total


def test_a_worker_killed_in_a_query(client, twins, tmp_path):
    with on_a_worker(client, "gemini.cluster.queries._search_shard", die, tmp_path / "died", 3):
        assert_twins(*twins, grid(600, seed=5), radius=0)


@pytest.mark.parametrize("moment", [BEFORE_COMMIT, AFTER_COMMIT])
def test_a_worker_killed_in_a_build(client, tmp_path, moment):
    with on_a_worker(client, moment, die, tmp_path / "died"):
        lazy = da.from_array(OBJECTS, chunks=(300, 4))
        sharded = ShardedIndex.build(lazy, tmp_path / "index", 4, client)
    sharded.verify()
    assert_twins(sharded, Index.build(OBJECTS), QUERIES)


def test_a_removal_is_applied_once_though_its_worker_dies_before_saying_so(client, twins, tmp_path):
    with on_a_worker(client, AFTER_COMMIT, die, tmp_path / "died"):
        for index in twins:
            index.remove(range(0, 1600, 3))
    assert_twins(*twins, QUERIES)


def test_an_addition_is_applied_once_though_every_task_runs_twice(twins, monkeypatch):
    run = Tasks.run
    monkeypatch.setattr(Tasks, "run", lambda *arguments: run(*arguments) and run(*arguments))
    for index in twins:
        index.add(MORE)
    assert_twins(*twins, QUERIES)


def test_an_addition_that_fails_on_one_shard_changes_nothing(client, twins, tmp_path):
    sharded, single = twins
    failing = on_a_worker(client, BEFORE_COMMIT, fill_the_disk, tmp_path / "full", call=2)
    with failing, pytest.raises(OSError, match="No space"):
        sharded.add(np.vstack([MORE, MORE]))
    assert stored_count(sharded.path) == len(OBJECTS)
    assert sharded.add(MORE[:3]).tolist() == single.add(MORE[:3]).tolist()
    assert_twins(sharded, single, QUERIES)


def test_a_build_that_fails_on_one_shard_leaves_nothing(client, tmp_path):
    failing = on_a_worker(client, BEFORE_COMMIT, fill_the_disk, tmp_path / "full")
    with failing, pytest.raises(OSError, match="No space"):
        ShardedIndex.build(OBJECTS, tmp_path / "index", 4, client)
    assert list(tmp_path.iterdir()) == []


KILLED_CLIENT = """
import sys
from pathlib import Path
from distributed import Client
from gemini.cluster import ShardedIndex
from tests.cluster import mishaps, twins

index = ShardedIndex.open(sys.argv[2], client=Client(sys.argv[1]))
mishaps.arm("gemini.cluster.workers.Tasks.run", mishaps.die, Path(sys.argv[3]))
index.add(twins.grid(9000, seed=1))
"""


def test_the_addition_of_a_killed_client_is_hidden_and_then_undone(client, twins, tmp_path):
    sharded, single = twins
    arguments = client.scheduler.address, sharded.path, tmp_path / "died"
    command = [sys.executable, "-c", KILLED_CLIENT, *arguments]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -signal.SIGKILL
    assert stored_count(sharded.path) == len(OBJECTS) + len(MORE)
    assert_twins(sharded, single, QUERIES)
    reopened = ShardedIndex.open(sharded.path, client=client)
    assert stored_count(sharded.path) == len(OBJECTS)
    assert not (sharded.path / "staging").exists()
    assert reopened.add(MORE).tolist() == single.add(MORE).tolist()
    assert_twins(sharded, single, QUERIES)


def interrupt(write, shards_done):
    """Press Ctrl-C when the write has changed so many shards."""
    run = Tasks.run

    def run_some(tasks, name, jobs):
        run(tasks, name, dict(list(jobs.items())[:shards_done]))
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Tasks, "run", run_some)
        write()


@pytest.mark.parametrize(("shards_done", "reopens"), [(0, True), (2, True), (4, True), (2, False)])
def test_an_interrupted_removal_is_finished(client, twins, shards_done, reopens):
    sharded, single = twins
    interrupt(lambda: sharded.remove(range(0, 1600, 2)), shards_done)
    single.remove(range(0, 1600, 2))
    if reopens:
        ShardedIndex.open(sharded.path, client=client)
    else:
        assert (sharded.search(QUERIES, 1600).ids % 2).all()
    assert stored_count(sharded.path) == 800
    assert_twins(sharded, single, QUERIES)


@pytest.mark.parametrize(("shards_done", "reopens"), [(0, True), (2, True), (4, True), (2, False)])
def test_an_interrupted_upsert_is_finished(client, twins, tmp_path, shards_done, reopens):
    sharded, single = twins
    ids, file = range(-8000, 10_000, 2), tmp_path / "more.npy"
    np.save(file, MORE)
    interrupt(lambda: sharded.upsert(file, ids, labels(9000)), shards_done)
    file.unlink()
    single.upsert(MORE, ids, labels(9000))
    if reopens:
        ShardedIndex.open(sharded.path, client=client)
    else:
        assert sharded.count({"label": 0}) == 1800
    assert stored_count(sharded.path) == len(single)
    assert not (sharded.path / "staging").exists()
    assert sharded.add(MORE[:2]).tolist() == single.add(MORE[:2]).tolist()
    assert_twins(sharded, single, QUERIES)


def test_an_upsert_is_applied_once_though_every_task_runs_twice(twins, monkeypatch):
    run = Tasks.run
    monkeypatch.setattr(Tasks, "run", lambda *arguments: run(*arguments) and run(*arguments))
    for index in twins:
        index.upsert(MORE[:900], range(0, 1800, 2))
    assert_twins(*twins, QUERIES)


def test_an_upsert_that_a_python_metric_refuses_changes_nothing(client, tmp_path):
    metric = Metric(lambda a, b: abs(a - b), "metric")
    sharded = ShardedIndex.build([1, 2, 3], tmp_path / "index", 2, client, metric)
    with pytest.raises(TypeError):
        sharded.upsert(["text"] * 300, range(300))
    assert sharded.search(0).ids.tolist() == [0, 1, 2]


def test_an_interrupted_undoing_is_taken_up_again(client, twins):
    sharded, single = twins
    interrupt(lambda: sharded.add(MORE), 2)
    interrupt(lambda: ShardedIndex.open(sharded.path, client=client), 1)
    assert stored_count(sharded.path) == len(OBJECTS) + 3000
    assert_twins(sharded, single, QUERIES)
    for index in twins:
        index.add(MORE[::-1])
    assert_twins(sharded, single, QUERIES)


def test_an_undone_first_addition_fixes_neither_the_width_nor_the_kind_of_id(client, tmp_path):
    sharded = ShardedIndex.build([], tmp_path / "index", 1, client)
    interrupt(lambda: sharded.add([1, 2], ids=["a"]), 1)
    sharded.add(OBJECTS)
    assert_twins(sharded, Index.build(OBJECTS), QUERIES)


def test_an_interrupted_build_is_refused_and_can_be_done_again(client, tmp_path):
    path = tmp_path / "index"
    interrupt(lambda: ShardedIndex.build(MORE, path, 4, client), 2)
    with pytest.raises(StoreError, match="unfinished"):
        ShardedIndex.open(path, client=client)
    assert_twins(ShardedIndex.build(OBJECTS, path, 3, client), Index.build(OBJECTS), QUERIES)
    assert stored_count(path) == len(OBJECTS)


def test_opening_leaves_a_live_write_alone(client, twins, monkeypatch):
    sharded, single = twins
    run = Tasks.run

    def run_and_open(*arguments):
        counts = run(*arguments)
        assert_twins(ShardedIndex.open(sharded.path, client=client), single, QUERIES)
        return counts

    monkeypatch.setattr(Tasks, "run", run_and_open)
    sharded.add(MORE)
    single.add(MORE)
    assert_twins(sharded, single, QUERIES)


def test_a_task_that_outlives_its_write_does_nothing(twins):
    sharded, single = twins
    directory = ShardDirectory(sharded.path)
    late = FolderShard.all_of(directory.read(), {}, directory)[0]
    for index in twins:
        index.remove([0])
        index.add(OBJECTS[0], ids=[0])
    with pytest.raises(StoreError, match="already over"):
        changes.remove([0], late)
    assert_twins(sharded, single, QUERIES, k=1600)


def segment_of(shard):
    return next(shard.glob("*.segment"))


def write_directly(shard):
    with Index.open(shard) as index:
        index.add(OBJECTS[0], ids=[-1])


def swap_with_a_neighbour(shard):
    shutil.rmtree(shard)
    shutil.copytree(shard.with_name("shard-0001"), shard)


def cut_a_copy_short(file):
    content = file.read_bytes()
    file.unlink()
    file.write_bytes(content[: len(content) // 2])


DAMAGE = {
    "missing": shutil.rmtree,
    "no segment": lambda shard: segment_of(shard).unlink(),
    "no catalog": lambda shard: (shard / "catalog.sqlite").unlink(),
    "short segment": lambda shard: cut_a_copy_short(segment_of(shard)),
    "truncated segment": lambda shard: os.truncate(segment_of(shard), 100),
    "short catalog": lambda shard: cut_a_copy_short(shard / "catalog.sqlite"),
    "written directly": write_directly,
    "another shard": swap_with_a_neighbour,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_shard_is_an_error_that_names_it(client, twins, tmp_path, damage):
    sharded, single = twins
    shard = sharded.path / "shard-0002"
    shutil.copytree(shard, tmp_path / "backup")
    sharded.search(QUERIES)  # So that a worker has it open.
    DAMAGE[damage](shard)
    for call in (
        lambda: sharded.search(QUERIES),
        lambda: sharded.range_search(QUERIES, 1),
        lambda: sharded.remove([0]),
        lambda: ShardedIndex.open(sharded.path, client=client),
    ):
        with pytest.raises(DamagedStoreError, match=r"shard 2 \(.*shard-0002\)"):
            call()
    shutil.rmtree(shard, ignore_errors=True)
    shutil.copytree(tmp_path / "backup", shard)
    assert_twins(sharded, single, QUERIES)


def test_an_old_copy_of_a_shard_is_refused(twins, tmp_path):
    sharded, _ = twins
    shard = sharded.path / "shard-0000"
    shutil.copytree(shard, tmp_path / "backup")
    sharded.remove([0])
    sharded.add([9, 9, 9, 9])
    shutil.rmtree(shard)
    shutil.copytree(tmp_path / "backup", shard)
    with pytest.raises(DamagedStoreError, match=r"shard 0 .* old copy"):
        sharded.search(QUERIES)


def test_verify_finds_a_changed_byte(twins):
    sharded, _ = twins
    with segment_of(sharded.path / "shard-0003").open("r+b") as file:
        content = file.read()
        file.seek(len(content) // 2)
        file.write(bytes([content[len(content) // 2] ^ 1]))
    with pytest.raises(DamagedStoreError, match="shard 3"):
        sharded.verify()


def test_a_damaged_newer_or_replaced_manifest_is_refused(twins):
    sharded, _ = twins
    directory, file = ShardDirectory(sharded.path), sharded.path / "manifest.json"
    manifest, text = directory.read(), file.read_text()
    for content in "", "[]", text[:-9], text.replace("400", "401"):
        file.write_text(content)
        with pytest.raises(DamagedStoreError, match=r"manifest\.json"):
            sharded.search(QUERIES)
    file.write_text(json.dumps({"format": 4}))
    with pytest.raises(NewerFormatError):
        sharded.search(QUERIES)
    file.unlink()
    with pytest.raises(DamagedStoreError, match="missing"):
        sharded.search(QUERIES)
    directory.write(replace(manifest, identity="another"))
    with pytest.raises(StoreError, match="replaced"):
        sharded.search(QUERIES)
