"""The three ways to search a plan, and the choice among them. All give the same bits."""

from time import perf_counter
from typing import Any, NamedTuple, cast

from gemini.search import readiness
from gemini.search.collect.collector import Collector
from gemini.search.collect.goal import Goal
from gemini.search.fallback import PruningHistory
from gemini.search.plain.base import PlainScan
from gemini.search.plain.collector import PlainCollector
from gemini.search.plain.refiners import CompiledRefiner
from gemini.search.plain.vectors import ProductScan
from gemini.search.plan import QueryPlan
from gemini.search.results import Stage
from index_store.native import paging
from index_store.rows import Array, Rows

# The names that `Explanation.path` shows.
KERNELS = "compiled"  # Each segment's own searcher.
PRODUCTS = "products"  # A scan by BLAS with compiled true distances, where bounds prune too little.
NUMPY = "numpy"  # A scan that needs no kernel, while they are being compiled.

_COPIES = "copies"  # The name of the stage that leaves out a row's later copies.


class Answer(NamedTuple):
    """The sorted hits of a tile, query after query. In a range search each query's `ends` too."""

    distances: Array
    positions: Array
    ends: Array | None
    path: str
    stages: dict[str, Stage]


Missing = tuple[Any, ...] | None  # The arguments of `NotCompiled`, once a kernel was found missing.


def search(
    plan: QueryPlan, history: PruningHistory, queries: Rows, goal: Goal, threads: int
) -> Answer:
    """Answer a tile of queries. A search that meets a missing kernel starts again, knowing that."""
    indexer = plan.indexer
    if indexer.plain_scan is None:
        return _search(plan, history, queries, goal, threads, None)
    try:
        return readiness.attempt(
            indexer.metric, _search, plan, history, queries, goal, threads, None
        )
    except readiness.NotCompiled as stopped:
        missing = stopped.args
    return _search(plan, history, queries, goal, threads, missing)


def choose_path(
    plan: QueryPlan, history: PruningHistory, queries: Rows, goal: Goal, missing: Missing
) -> str:
    """Which path answers these queries. Nothing else makes that choice."""
    if missing is not None:
        scan = cast(type[PlainScan], plan.indexer.plain_scan)
        typical = sum(scan.seconds(segment.objects) for segment in plan.segments)
        whole = sum(scan.seconds(segment.objects, queries) for segment in plan.segments)
        if not readiness.is_worth_waiting(plan.indexer.metric, missing, typical, whole):
            return NUMPY
    if plan.indexer.plain_scan is ProductScan and history.favours_scan(plan, queries, goal):
        return PRODUCTS
    return KERNELS


def _search(
    plan: QueryPlan,
    history: PruningHistory,
    queries: Rows,
    goal: Goal,
    threads: int,
    missing: Missing,
) -> Answer:
    skipping = None
    if plan.has_copies and goal.k:
        plan, skipping = _without_late_copies(plan, goal.k)
    path = choose_path(plan, history, queries, goal, missing)
    count = len(queries)
    collector = goal.collector(PlainCollector if path == NUMPY else Collector, count)
    if skipping is not None and goal.explaining:
        collector.record(*skipping)

    began = perf_counter()
    if path == KERNELS:
        for search_segments in plan.searches:
            search_segments(queries, collector, threads)
    elif path == PRODUCTS:
        history.note_scan(goal.k, count, _scan_by_products(plan, queries, collector))
    else:
        _scan_by_numpy(plan, queries, collector)
    seconds = perf_counter() - began
    paging.note_search(seconds)
    if path == KERNELS and not goal.explaining:
        history.note_search(goal.k, count, seconds)

    if goal.k:
        distances, positions = collector.best()
        return Answer(distances, positions, None, path, collector.stages)
    return Answer(*collector.within(), path, collector.stages)


def _without_late_copies(plan: QueryPlan, k: int) -> tuple[QueryPlan, Stage]:
    began = perf_counter()
    fewer = plan.without_late_copies(k)
    return fewer, Stage(_COPIES, plan.total, fewer.total, perf_counter() - began)


def _scan_by_products(plan: QueryPlan, queries: Rows, collector: Collector) -> int:
    """Returns how many true distances it took."""
    n_refined = 0
    for segment in plan.segments:
        scan = ProductScan(plan.indexer.metric, segment.objects, CompiledRefiner)
        n_refined += scan.search(queries, segment.live_rows, collector)
    return n_refined


def _scan_by_numpy(plan: QueryPlan, queries: Rows, collector: Collector) -> None:
    metric = plan.indexer.metric
    scan = cast(type[PlainScan], plan.indexer.plain_scan)
    with readiness.on_numpy(metric):
        for segment in plan.segments:
            scan(metric, segment.objects).search(queries, segment.live_rows, collector)
