"""Each fault ends in a right answer or a clear error."""

import gc
import itertools
import shutil
import threading
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import Engine, event

from gemini import DamagedStoreError, Database, Index, StoreError
from index_store.storage.database import cache, segments, stored_index
from index_store.storage.database.cache import Content
from index_store.storage.database.claims import LeasedClaims
from index_store.storage.database.server import SqlTransaction
from index_store.storage.database.stored_index import StoredIndex
from tests.database.support import POINTS, add, expect, named_segments, sql, stored_segments
from tests.index_store import processes
from tests.support.databases import free_port, s3_environment

on_postgresql = pytest.mark.parametrize("url", ["postgresql"], indirect=True)


def built(place, count=40):
    ids = list(range(count))
    return Index.build(POINTS[:count], path=place, ids=ids, metadata=[{"n": n} for n in ids])


@pytest.fixture
def disconnect(postgresql, url):
    return lambda: postgresql.disconnect(url.rpartition("/")[2])


def test_writers_on_many_machines_lose_nothing(machine, engine, small_segments):
    built(machine(name="warm")).compact()  # So that no child compiles.
    machine(name="warm").drop()

    def write(first):
        with Index.open_or_create(machine(), lock_timeout=100) as index:
            for start in range(first, first + 60, 5):
                add(index, range(start, start + 5))

    children = [processes.start(write, first) for first in (0, 60, 120)]
    assert [processes.finish(child) for child in children] == [0, 0, 0]
    with Index.open(machine(), read_only=True) as index:
        expect(index, range(180))
        assert index.info()["segments"] < 12
    assert stored_segments(engine, None) == named_segments(engine)


@pytest.mark.parametrize("files", ["pieces", "folder"], indirect=True)
def test_a_writer_killed_at_any_statement(machine, engine, files):
    built(machine(files=files)).close()

    def write(step):
        index = Index.open(machine())
        steps = itertools.count()
        for name in "after_cursor_execute", "commit":
            event.listen(Engine, name, lambda *_: next(steps) == step and processes.die())
        with index.transaction():
            index.remove(range(10))
            add(index, range(40, 50))
            index.compact()

    for step in itertools.count():
        assert processes.run(write, step) in (0, -9)
        with Index.open(machine(), read_only=True) as index:
            is_made = 45 in index
            expect(index, range(10, 50) if is_made else range(40))
        if is_made:
            break
    assert step > 5
    Index.open(machine()).compact()
    assert stored_segments(engine, files) == named_segments(engine)


def test_a_fork_leaves_its_parents_transaction_alone(machine):
    index = built(machine())

    def read():
        gc.collect()
        expect(Index.open(machine(), read_only=True), range(40))

    with index.transaction():
        add(index, [40])
        assert processes.run(read) == 0
    assert processes.run(add, index, [41]) == 0
    expect(index, range(42))


@on_postgresql
def test_a_lost_connection(machine, disconnect):
    index = built(machine())
    disconnect()
    expect(index, range(40))
    disconnect()
    add(index, [40])
    other = Index.open(machine())
    with pytest.raises(StoreError, match="broke"), index.transaction():
        add(index, [41])
        disconnect()
        assert processes.run(add, other, [42]) == 0  # The lock went with the connection.
    expect(index, [*range(41), 42])


@on_postgresql
def test_a_server_that_crashes_and_restarts(machine, postgresql):
    index = built(machine())
    add(index, [40])
    postgresql.crash()
    try:
        for call in len, lambda index: add(index, [41]):
            with pytest.raises(StoreError, match="cannot be used"):
                call(index)
    finally:
        postgresql.start()
    add(index, [42])
    expect(index, [*range(41), 42])


def fail_next_commit(monkeypatch, before_failing):
    """The next COMMIT reports an error, once `before_failing` has had its transaction."""
    real = SqlTransaction.commit

    def commit(transaction):
        monkeypatch.setattr(SqlTransaction, "commit", real)
        before_failing(transaction)
        raise StoreError("the answer was lost")

    monkeypatch.setattr(SqlTransaction, "commit", commit)


@pytest.mark.parametrize("is_made", [False, True])
def test_a_commit_whose_answer_is_lost(machine, tmp_path, monkeypatch, is_made):
    index = built(machine(files=tmp_path / "files"))
    other = Index.open(machine())

    def meanwhile(transaction):
        if is_made:
            transaction.commit()
        transaction.release()
        assert processes.run(add, other, [99]) == 0

    fail_next_commit(monkeypatch, meanwhile)
    with nullcontext() if is_made else pytest.raises(StoreError, match="lost"), index.transaction():
        index.remove([0])
        index.compact()
    for handle in index, Index.open(machine()):
        expect(handle, [*range(1 if is_made else 0, 40), 99])


@on_postgresql
@pytest.mark.parametrize("is_creation", [False, True])
def test_a_commit_that_is_still_on_its_way_is_waited_for(machine, monkeypatch, is_creation):
    index = Index(path=machine(name="other" if is_creation else "default"))

    def commit_late(transaction):
        connection = vars(transaction).pop("connection")
        threading.Timer(0.3, lambda: (connection.commit(), connection.close())).start()

    fail_next_commit(monkeypatch, commit_late)
    if is_creation:
        index = Index(path=machine())
    add(index, [0])
    expect(Index.open(machine()), [0])


@on_postgresql
def test_a_commit_whose_outcome_cannot_be_learnt(machine, postgresql, tmp_path, monkeypatch):
    index = built(machine(files=tmp_path / "files"))
    monkeypatch.setattr(stored_index, "SETTLING_SECONDS", 0)
    fail_next_commit(monkeypatch, lambda transaction: (transaction.commit(), postgresql.crash()))
    try:
        with pytest.raises(StoreError, match="may yet take effect"), index.transaction():
            index.remove([0])
            index.compact()
    finally:
        postgresql.start()
    for handle in index, Index.open(machine()):
        expect(handle, range(1, 40))


@pytest.mark.parametrize("later_writes", [0, 1, 3])
def test_a_restored_backup(url, engine, tmp_path, later_writes):
    place = Database(url, cache=tmp_path / "cache")
    index = built(place)
    tables = "gemini_indexes", "gemini_records", "gemini_pieces"
    for table in tables:
        sql(engine, f"CREATE TABLE old_{table} AS SELECT * FROM {table}")
    add(index, [40])
    for table in tables:
        sql(engine, f"DELETE FROM {table}")
        sql(engine, f"INSERT INTO {table} SELECT * FROM old_{table}")
    restored = Index.open(place)
    for number in range(later_writes):
        add(restored, [100 + number])
    for call in len, lambda index: add(index, [41]):
        with pytest.raises(StoreError, match="open it again"):
            call(index)
    expect(restored, [*range(40), *range(100, 100 + later_writes)])


def test_a_copy_of_a_database_deletes_no_file_of_the_original(url, tmp_path, request):
    built(Database(url, files=tmp_path / "files")).close()
    if url.startswith("sqlite"):
        copy = Database(shutil.copy(tmp_path / "app.db", tmp_path / "copy.db"))
    else:
        server = request.getfixturevalue("postgresql")
        copy = Database(server.url(server.new_database(url.rpartition("/")[2])))
    with Index.open(copy) as index:
        index.remove(range(10))
        index.compact()
        index.verify()
    copy.drop()
    expect(Index.open(Database(url, cache=tmp_path / "empty")), range(40))


@pytest.mark.parametrize(
    "spoil",
    [
        Path.unlink,
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(bytes(path.stat().st_size)),
    ],
)
def test_a_spoilt_cache_is_fetched_again(url, tmp_path, spoil):
    place = Database(url, cache=tmp_path / "cache")
    built(place).close()
    (path,) = (tmp_path / "cache").glob("*/*.segment")
    spoil(path)
    expect(Index.open(place), range(40))


def test_the_cache_may_be_deleted_in_the_middle_of_a_write(url, machine, tmp_path, small_segments):
    with built(Database(url, cache=tmp_path / "cache")) as index:
        with index.transaction():
            for start in 40, 60:
                add(index, range(start, start + 20))
                shutil.rmtree(tmp_path / "cache")
        expect(index, range(80))
    expect(Index.open(machine()), range(80))


def test_a_copy_that_is_spoilt_before_its_commit_is_not_stored(url, machine, tmp_path):
    index = Index(path=Database(url, cache=tmp_path / "cache"))
    with pytest.raises(DamagedStoreError), index.transaction():
        add(index, range(40))
        index.compact()
        with next((tmp_path / "cache").glob("*/*.segment")).open("r+b") as file:
            file.write(b"spoilt")
    assert len(Index.open(machine())) == 0


def test_the_cache_is_bounded_and_spares_other_files(url, tmp_path, monkeypatch):
    monkeypatch.setenv(cache.LIMIT_VARIABLE, "1")
    first = built(Database(url, "first", tmp_path))
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / f"{'0' * 32}.segment").write_text("mine")
    built(Database(url, "second", tmp_path))
    assert len(list(tmp_path.glob("*/*.segment"))) == 2
    assert list((tmp_path / "mine").iterdir())
    expect(first, range(40))


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM gemini_pieces",
        "UPDATE gemini_pieces SET content = :bytes",
        "UPDATE gemini_records SET content = :bytes WHERE kind = 'fresh'",
        "DELETE FROM gemini_records WHERE kind = 'fresh'",
        "DELETE FROM gemini_records WHERE kind = 'head'",
    ],
)
def test_damage_is_found_though_the_cache_is_whole(machine, engine, statement):
    index = built(machine())
    add(index, [40])
    sql(engine, statement, bytes=b"other")
    for call in index.verify, lambda: Index.open(machine()):
        with pytest.raises(DamagedStoreError):
            call()


def test_a_reader_that_a_merge_overtakes_tries_again(machine, monkeypatch):
    writer = built(machine())
    real = segments.StoredSegments.fetch

    def fetch_late(*arguments):
        monkeypatch.setattr(segments.StoredSegments, "fetch", real)
        writer.remove([0])
        writer.compact()
        return real(*arguments)

    monkeypatch.setattr(segments.StoredSegments, "fetch", fetch_late)
    expect(Index.open(machine()), range(1, 40))


def test_an_upload_is_spared_until_it_expires_and_then_cannot_be_committed(machine, engine, files):
    index = built(machine(files=files))
    stored = StoredIndex.find(machine())
    name = "a" * 32
    stored.segments.put_ahead(Content(name, b"\0", 0xD202EF8D))
    index.compact()
    assert name in stored_segments(engine, files)
    sql(engine, "UPDATE gemini_uploads SET expires = 0")
    index.compact()
    assert stored_segments(engine, files) == named_segments(engine)
    with pytest.raises(StoreError, match="given up"):
        stored.server.change(lambda connection: stored.segments.redeem(connection, [name]))


@on_postgresql
def test_the_claims_of_a_killed_merge_expire(machine, engine):
    Index(path=machine()).close()
    stored = StoredIndex.find(machine())
    first = LeasedClaims(stored)
    second = LeasedClaims(stored)
    assert first.publish(["a"])
    assert not second.publish(["b"])
    assert stored.server.ask(second.of_others) == {"a"}
    sql(engine, "UPDATE gemini_claims SET expires = :then", then=int(time.time()) - 1)
    assert second.publish(["b"])
    first.withdraw()
    assert stored.server.ask(first.of_others) == {"b"}


@on_postgresql
def test_no_state_is_left_in_a_session_for_a_pooler_to_lose(machine, small_segments):
    place = machine()
    with built(place) as index:
        for start in range(40, 120, 10):
            add(index, range(start, start + 10))
    leftovers = (
        "SELECT name FROM pg_prepared_statements UNION ALL "
        "SELECT name FROM pg_settings WHERE source = 'session' UNION ALL "
        "SELECT locktype FROM pg_locks WHERE locktype = 'advisory'"
    )
    server = place._server()
    for connection in [server.connect() for _ in range(server._engine.pool.checkedin())]:
        with connection:
            assert connection.exec_driver_sql(leftovers).all() == []


def test_object_storage_that_refuses_changes_nothing(tmp_path, bucket, monkeypatch):
    place = Database(tmp_path / "app.db", files=bucket)
    index = built(place)
    with monkeypatch.context() as patch:
        for name, value in s3_environment(f"http://127.0.0.1:{free_port()}").items():
            patch.setenv(name, value)
        with pytest.raises(StoreError, match="cannot be used"), index.transaction():
            index.remove([0])
            index.compact()
    expect(index, range(40))
    index.verify()


def test_a_segment_of_many_pieces(machine, files):
    random = np.random.default_rng(0)
    records = [{"text": random.bytes(100_000).hex()} for _ in range(40)]
    Index.build(POINTS[:40], metadata=records, path=machine(files=files)).close()
    assert Index.open(machine()).metadata(range(40)) == records
