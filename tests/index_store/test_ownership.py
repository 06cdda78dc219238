"""Whose a transaction is: that of the thread, task or greenlet that opened it, and no other's."""

import asyncio
import contextvars
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from gemini import Index, LockedStoreError, StoreError
from index_store.fair_lock import Turn


def add(index, id_):
    index.add([[0.0]], [id_])


def ids(index):
    return index.ids().tolist()


@pytest.fixture
def index(place):
    """It would wait for ever, so an error below is never one of having waited."""
    with Index(path=place, lock_timeout=math.inf) as index:
        yield index


def test_another_task_neither_joins_nor_sees_nor_waits(index):
    handles = [index] + ([Index.open(index.path, lock_timeout=math.inf)] if index.path else [])

    async def rival():
        for handle in handles:
            assert ids(handle) == []
            with pytest.raises(LockedStoreError, match="same thread"):
                add(handle, "rival")

    async def owner():
        with index.transaction():
            add(index, "before")
            await asyncio.create_task(rival())
            add(index, "after")
        await asyncio.to_thread(add, index, "later")

    asyncio.run(owner())
    assert ids(index) == ["before", "after", "later"]


def test_a_thread_that_the_owner_awaits_is_refused_at_once(index):
    async def owner():
        with index.transaction():
            add(index, "own")
            assert await asyncio.to_thread(ids, index) == []
            with pytest.raises(LockedStoreError, match="move the whole"):
                await asyncio.to_thread(add, index, "sent")

    asyncio.run(owner())
    assert ids(index) == ["own"]


def test_a_thread_of_another_task_waits_its_turn(index, monkeypatch):
    has_waited = threading.Event()
    wait = Turn.wait

    def wait_and_tell(turn, on_delay=None):
        def after_a_delay(*arguments):
            if on_delay is not None:
                on_delay(*arguments)  # It raises if the thread may not wait.
            has_waited.set()

        wait(turn, after_a_delay)

    monkeypatch.setattr(Turn, "wait", wait_and_tell)

    async def owner():
        with suppress(ZeroDivisionError), index.transaction():
            add(index, "undone")
            assert await asyncio.to_thread(has_waited.wait, 60)
            raise ZeroDivisionError

    async def both():
        await asyncio.gather(owner(), asyncio.to_thread(add, index, "kept"))

    asyncio.run(both())
    assert ids(index) == ["kept"]


def test_a_cancelled_task_rolls_back(index):
    async def slow():
        with index.transaction():
            add(index, "undone")
            await asyncio.Event().wait()

    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(slow(), 0.01))
    add(index, "kept")
    assert ids(index) == ["kept"]


def test_a_block_round_a_whole_loop_takes_in_its_tasks_but_their_own_blocks_are_theirs(index):
    async def failing():
        with suppress(ZeroDivisionError), index.transaction():
            add(index, "undone")
            await asyncio.sleep(0)
            raise ZeroDivisionError

    async def plain():
        assert ids(index) == ["outer"]
        with pytest.raises(LockedStoreError):
            add(index, "refused")
        await asyncio.sleep(0.01)
        add(index, "joined")

    async def both():
        await asyncio.gather(failing(), plain())

    with index.transaction():
        add(index, "outer")
        asyncio.run(both())
    assert ids(index) == ["outer", "joined"]


def test_a_greenlet_is_an_owner_of_its_own(index):
    greenlet = pytest.importorskip("greenlet").greenlet
    with index.transaction():
        add(index, "own")
        assert greenlet(ids).switch(index) == []
        with pytest.raises(LockedStoreError, match="same thread"):
            greenlet(add).switch(index, "other")
    assert ids(index) == ["own"]


def test_a_pools_thread_does_not_lend_one_jobs_transaction_to_the_next(index):
    """A web framework enters and leaves a dependency in separate jobs, each with a new context."""
    block = index.transaction()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(contextvars.copy_context().run, block.__enter__).result()
        with pytest.raises(LockedStoreError):
            pool.submit(contextvars.copy_context().run, add, index, "refused").result()
    block.__exit__(None, None, None)
    add(index, "kept")
    assert ids(index) == ["kept"]


def test_a_generator_is_part_of_its_caller(index):
    @contextmanager
    def wrapped():
        with index.transaction():
            yield

    with suppress(ZeroDivisionError), wrapped():
        add(index, "undone")
        raise ZeroDivisionError
    assert ids(index) == []


def test_blocks_that_end_out_of_order_commit_nothing(index):
    def importer(name):
        with index.transaction():
            add(index, f"{name}1")
            yield
            add(index, f"{name}2")

    first, second = importer("a"), importer("b")
    next(first), next(second)
    for generator in first, second:
        with pytest.raises(StoreError, match="rolled back"):
            next(generator)
    add(index, "kept")
    assert ids(index) == ["kept"]


@pytest.mark.parametrize("seconds", [-1, math.nan, "10", None, True])
def test_the_wait_must_be_a_number_of_seconds(seconds, path):
    with pytest.raises((TypeError, ValueError), match="lock_timeout"):
        Index(path=path, lock_timeout=seconds)
    assert not path.exists()
