"""`query` across shards. Each gives its own best hits, and those hold the best of all."""

from functools import partial
from itertools import chain
from typing import Any

from gemini.cluster.shard import Shard
from gemini.cluster.workers import Tasks, WorkerShards
from gemini.search.grouping import Groups
from gemini.search.query import hits_at, locate
from gemini.search.request import Request
from gemini.search.results import Hit
from index_store.rows import Array, Rows

Stamped = list[tuple[int, Hit]]  # One query's hits, each with its stamp.


def _best(parts: tuple[Stamped, ...], request: Request) -> Stamped:
    """The hits of separate shards as one, up to the end of the page."""
    # Objects with one stamp come from one shard, in order, and this sort is stable.
    ranked = sorted(chain(*parts), key=lambda stamped: (stamped[1].distance, stamped[0]))
    if request.group_by is not None:
        groups = Groups(request.group_by)
        ranked = [stamped for stamped in ranked if groups.add(stamped[1].metadata)]
    return ranked[: request.stop]


def _ask_worker(
    assignment: WorkerShards, request: Request, where: Any, queries: Rows, among: Array | None
) -> list[Stamped]:
    own = request._replace(where=where, among=among, threads=assignment.threads)

    def ask(shard: Shard) -> list[Stamped]:
        with shard.reading() as held:
            found = locate(held.snapshot, queries, own)
            hits = (hits_at(held.snapshot, each, request.objects) for each in found)
            stamps = (held.stamps_at(each.positions).tolist() for each in found)
            return [list(zip(*pair, strict=True)) for pair in zip(stamps, hits, strict=True)]

    return [_best(parts, request) for parts in zip(*map(ask, assignment.shards), strict=True)]


def ask(
    tasks: Tasks, request: Request, where: Any, queries: Rows, among: Array | None
) -> list[list[Hit]]:
    """The hits of each query."""
    inputs = (
        tasks.shared(queries, queries.nbytes),
        None if among is None else tasks.shared(among, among.nbytes),
    )
    from_the_top = request.from_the_top()
    futures = [
        tasks.submit(
            "query", partial(_ask_worker, own, from_the_top, where), *inputs, assignment=own
        )
        for own in tasks.assignments
    ]
    return [
        [hit for _, hit in _best(parts, request)[request.offset :]]
        for parts in zip(*tasks.gather(futures), strict=True)
    ]
