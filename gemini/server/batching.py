"""Answering single queries together while every core is busy.

A batch reads the index once for all its queries, and gives each the hits that it would get alone.
No query waits for company: a batch is whatever arrived while the cores were taken.
"""

import asyncio
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from gemini.server import bodies, queries, wire
from gemini.server.served import Served
from gemini.server.workers import Workers
from index_store.native.threads import available_cores

_PARSED_ON_THE_LOOP = 1 << 17  # In bytes, which take a fraction of a millisecond.
_MOST_QUERIES, _MOST_HITS = 64, 100

Outcome = bytes | Exception


@dataclass
class _Queue:
    """The waiting queries that have the same arguments, and the tasks that answer them."""

    waiting: list[tuple[bodies.QueryBody, "asyncio.Future[bytes]"]] = field(default_factory=list)
    tasks: set["asyncio.Task[Any] | None"] = field(default_factory=set)


class Batcher:
    """Answers `/query`. Only the event loop's thread touches its queues."""

    def __init__(self, workers: Workers) -> None:
        self._workers, self._cores = workers, available_cores()
        self._queues: dict[bytes, _Queue] = {}

    async def answer(self, content: bytes) -> bytes:
        """The hits for a request's JSON."""
        if len(content) > _PARSED_ON_THE_LOOP:
            return await self._workers.query_many(_parse_and_answer, content)
        body = wire.decode(content, bodies.QueryBody)
        if _is_batch(body):
            return await self._workers.query_many(queries.query, body)
        if not (self._workers.served.takes_vectors and _is_small_and_single(body)):
            return await self._workers.query(queries.query, body)
        key = wire.encode(replace(body, query=None))
        queue = self._queues.setdefault(key, _Queue())
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        queue.waiting.append((body, answer))
        if len(queue.tasks) < self._cores:
            queue.tasks.add(asyncio.create_task(self._drain(key, queue)))
        return await answer

    async def _drain(self, key: bytes, queue: _Queue) -> None:
        try:
            while batch := queue.waiting[:_MOST_QUERIES]:
                del queue.waiting[:_MOST_QUERIES]
                if not (batch := [each for each in batch if not each[1].cancelled()]):
                    continue
                outcomes = await self._outcomes([body for body, _ in batch])
                for (_, answer), outcome in zip(batch, outcomes, strict=True):
                    if answer.cancelled():
                        continue
                    if isinstance(outcome, Exception):
                        answer.set_exception(outcome)
                    else:
                        answer.set_result(outcome)
        finally:
            queue.tasks.discard(asyncio.current_task())
            if not queue.tasks:
                del self._queues[key]

    async def _outcomes(self, batch: list[bodies.QueryBody]) -> list[Outcome]:
        try:
            return list(await self._workers.query(queries.together, batch))
        except Exception as error:
            if len(batch) == 1:
                return [error]
        # One bad query must not fail the others, nor be described to their clients.
        return [outcome for body in batch for outcome in await self._outcomes([body])]


def _is_batch(body: bodies.QueryBody) -> bool:
    queries = body.query if body.like is None else body.like
    if not isinstance(queries, list) or len(queries) <= _MOST_QUERIES:
        return False
    return body.like is not None or type(queries[0]) not in (int, float)


def _is_small_and_single(body: bodies.QueryBody) -> bool:
    query = body.query
    is_vector = isinstance(query, list) and bool(query) and type(query[0]) in (int, float)
    is_small = body.k is not None and body.k + body.offset <= _MOST_HITS
    return is_vector and is_small and body.among is None and body.group_by is None


def _parse_and_answer(served: Served, content: bytes) -> bytes:
    return queries.query(served, wire.decode(content, bodies.QueryBody))
