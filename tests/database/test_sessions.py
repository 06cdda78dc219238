"""`index.transaction(session)` commits and rolls back with the caller's rows."""

import asyncio
import threading
import time
from contextlib import suppress

import pytest
from sqlalchemy import create_engine, event, text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

from gemini import Database, Index, LockedStoreError, StoreError
from index_store.storage.database.records import RecordChanges
from tests.database.support import add, expect, named_segments, sql, stored_segments


class Undo(Exception):
    pass


@pytest.fixture
def index(engine, small_segments):
    sql(engine, "CREATE TABLE products (id INTEGER PRIMARY KEY)")
    with Index(path=Database(engine)) as index:
        yield index


def write(index, session, ids):
    for id_ in ids:
        session.execute(text("INSERT INTO products VALUES (:id)"), {"id": id_})
    with index.transaction(session):
        add(index, ids)


def expect_both(index, engine, machine, ids):
    assert sql(engine, "SELECT id FROM products ORDER BY id") == list(ids)
    expect(index, ids)
    with Index.open(machine(), read_only=True) as other:
        expect(other, ids)
        other.verify()


@pytest.mark.parametrize("kind", [Session, lambda engine: engine.connect()])
def test_commit_and_rollback(index, engine, machine, kind):
    with kind(engine) as session:
        write(index, session, range(20))
        assert len(index) == 0
        session.rollback()
        expect_both(index, engine, machine, [])
        assert not stored_segments(engine, None)
        write(index, session, range(20, 40))
        with index.transaction(session):
            expect(index, range(20, 40))
        write(index, session, [40])
        session.commit()
    expect_both(index, engine, machine, range(20, 41))


def test_savepoints_round_a_block_and_inside_one(index, engine, machine):
    with Session(engine) as session, session.begin():
        write(index, session, range(10))
        with suppress(Undo), session.begin_nested():
            write(index, session, range(100, 120))
            raise Undo
        with index.transaction(session):
            write(index, session, range(10, 20))
            with suppress(Undo), session.begin_nested():
                add(index, range(200, 220))  # The session has not sent its savepoint yet.
                index.remove(range(15))
                index.compact()
                raise Undo
            expect(index, range(20))
            with session.begin_nested():
                write(index, session, [20])
    expect_both(index, engine, machine, range(21))


@pytest.mark.parametrize("end", [Session.commit, Session.rollback])
def test_ending_the_session_inside_the_block_keeps_neither(index, engine, machine, end):
    refusal = pytest.raises(StoreError, match="inside")
    with Session(engine) as session, refusal, index.transaction(session):
        write(index, session, [1])
        end(session)
    expect_both(index, engine, machine, [])


def test_half_a_commit_is_undone_though_the_caller_goes_on(index, engine, machine, monkeypatch):
    def fail(*_):
        raise Undo

    with Session(engine) as session, session.begin():
        write(index, session, [0])
        with monkeypatch.context() as patch, pytest.raises(Undo), index.transaction(session):
            patch.setattr(RecordChanges, "send", fail)
            add(index, range(100, 120))
        write(index, session, [1])
    expect_both(index, engine, machine, [0, 1])
    assert not stored_segments(engine, None)


def test_objects_outlive_a_compaction_that_is_rolled_back(machine, engine, tmp_path):
    files = str(tmp_path / "files")
    index = Index(path=machine(files=files))
    add(index, range(30))
    index.compact()
    with engine.connect() as connection, index.transaction(connection):
        index.remove(range(10))
        index.compact()
    expect(Index.open(machine()), range(30))
    assert stored_segments(engine, files) > named_segments(engine)
    index.compact()
    assert stored_segments(engine, files) == named_segments(engine)


def test_a_waiting_thread_does_not_hold_up_the_sessions_next_block(index, engine, machine):
    with Session(engine) as session, session.begin():
        write(index, session, [0])
        with pytest.raises(LockedStoreError, match="SQL transaction"):
            add(Index.open(machine(), lock_timeout=0), [9])
        waiter = threading.Thread(target=add, args=(index, [2]))
        waiter.start()
        while not index._collection._open.backend.writers.queue:
            time.sleep(0.001)
        write(index, session, [1])
    waiter.join()
    assert index.ids().tolist() == [0, 1, 2]


def test_what_cannot_be_joined(index, engine, url, tmp_path):
    with engine.connect() as connection:
        with pytest.raises(ValueError, match="only an index in"), Index().transaction(connection):
            pass
        with pytest.raises(ValueError, match="inside"), index.transaction():
            index.transaction(connection).__enter__()
    with pytest.raises(TypeError, match="Session or Connection"), index.transaction(engine):
        pass
    automatic = engine.connect().execution_options(isolation_level="AUTOCOMMIT")
    with automatic, pytest.raises(ValueError, match="autocommit"), index.transaction(automatic):
        pass
    other = create_engine(f"sqlite:///{tmp_path}/other.db").connect()
    with other, pytest.raises(StoreError), index.transaction(other):
        pass
    add(index, [0])


@pytest.mark.parametrize("url", ["postgresql"], indirect=True)
@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
def test_a_session_with_an_old_view_loses_no_write(index, engine, level):
    with engine.connect().execution_options(isolation_level=level) as connection:
        connection.execute(text("SELECT * FROM products"))
        add(index, [0])
        with pytest.raises(LockedStoreError, match="serialize"):
            write(index, connection, [1])
        connection.rollback()
        write(index, connection, [1])
        connection.commit()
    expect(index, [0, 1])


@pytest.mark.parametrize("url", ["sqlite"], indirect=True)
def test_an_sqlite_engine_that_sends_its_own_begin(url, machine):
    engine = create_engine(url, connect_args={"isolation_level": None})
    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
    sql(engine, "CREATE TABLE products (id INTEGER PRIMARY KEY)")
    index = Index(path=Database(engine))
    with engine.begin() as connection:
        write(index, connection, [0])
    add(index, [1])
    expect(Index.open(machine()), [0, 1])


def test_an_asynchronous_session(index, engine, machine, url):
    async def main():
        address = url.replace("sqlite:", "sqlite+aiosqlite:")
        other = create_async_engine(address.replace("postgresql:", "postgresql+psycopg:"))
        turns = asyncio.Lock()

        async def save(ids, commits):
            async with turns, AsyncSession(other) as session:
                with pytest.raises(TypeError, match="run_sync"), index.transaction(session):
                    pass
                await session.run_sync(lambda sync: write(index, sync, ids))
                await (session.commit() if commits else session.rollback())

        await asyncio.gather(save(range(10), True), save([50], False), save([10], True))
        await other.dispose()

    asyncio.run(main())
    expect_both(index, engine, machine, range(11))
