"""Single queries that arrive together share a batch, and each still gets its own answer."""

import asyncio
import json

import numpy as np

from gemini import Index
from gemini.server import queries
from gemini.server.batching import Batcher
from gemini.server.workers import Workers

POINTS = np.random.default_rng(0).standard_normal((300, 6))


def answered_at_once(bodies, monkeypatch):
    """The index, each request's answer or error, and the size of each batch."""
    index = Index.build(POINTS, metadata=[{"n": row % 3} for row in range(len(POINTS))])
    sizes, together, workers = [], queries.together, Workers(index, False)

    def counted(served, batch):
        sizes.append(len(batch))
        return together(served, batch)

    async def ask(batcher):
        asked = (batcher.answer(json.dumps(body).encode()) for body in bodies)
        return await asyncio.gather(*asked, return_exceptions=True)

    monkeypatch.setattr(queries, "together", counted)
    batcher = Batcher(workers)
    answers = asyncio.run(ask(batcher))
    workers.close()
    assert batcher._queues == {}
    return index, answers, sizes


def test_only_queries_with_the_same_arguments_share_a_batch(monkeypatch):
    shared = [{}, {"k": 3}, {"radius": 1}, {"offset": 2}, {"where": {"n": 1}}]
    shared += [{"where": {"n": True}}]
    alone = [{"among": [1, 2]}, {"group_by": "n"}, {"k": None, "radius": 1}]
    bodies = [each | {"query": row.tolist()} for row in POINTS[:4] for each in shared + alone]
    index, answers, sizes = answered_at_once(bodies, monkeypatch)
    assert sizes == [4] * len(shared)
    for body, answer in zip(bodies, answers, strict=True):
        found = [tuple(hit.values()) for hit in json.loads(answer)["hits"]]
        assert found == [hit[:3] for hit in index.query(**body)]


def test_a_bad_query_fails_alone(monkeypatch):
    bodies = [{"query": row, "k": 1} for row in (POINTS[5].tolist(), [1, 2], POINTS[9].tolist())]
    _, (first, bad, last), sizes = answered_at_once(bodies, monkeypatch)
    assert sizes == [3, 1, 1, 1]
    assert str(bad) == "row 0 has 2 values, but 6 are expected"
    assert [json.loads(answer)["hits"][0]["id"] for answer in (first, last)] == [5, 9]
