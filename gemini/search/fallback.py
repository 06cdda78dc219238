"""The evidence for scanning by BLAS in place of a search whose bounds prune too little.

The clock only says when to look. One query is then run with its stages counted, and the choice goes
by how many true distances it wasted.
"""

from dataclasses import dataclass
from typing import cast

from gemini.metrics.families.euclidean_like import EuclideanLike
from gemini.search.collect.buffers import FILLED
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.collect.goal import Goal
from gemini.search.plain.vectors import ProductScan
from gemini.search.plan import QueryPlan
from index_store.rows import Dense, Rows

_OVERHEAD_SECONDS = 1e-4  # The scan's Python, for each segment.
_SECONDS_PER_CYCLE = 1 / 3e9
_COUNTED_FROM = 32  # Beside a first batch of so many queries, one more costs little.
_QUERIES_PER_COUNT = 32  # A count decides for at least so many queries,
_BATCHES_PER_COUNT = 4  # and for at least so many batches.
# A search that was slower than a scan gives way once its waste is this share of the scan's time.
_SLOW_SHARE = 1 / 8
# A scan that still takes this share of the search's true distances prunes no better.
_NO_BETTER_SHARE = 0.75


@dataclass
class _Evidence:
    """What is known of the searches for one k."""

    was_slow: bool = False  # The last search was a scan, or took longer than one.
    refined: int = 0  # The true distances of the query that was counted last.
    wasted: int = 0  # How many more that is than a scan would take.
    valid_for: int = 0  # For how many more queries the count stands.


class PruningHistory:
    """How well recent searches of one plan pruned. A race between threads costs only time."""

    def __init__(self) -> None:
        self._by_k: dict[int, _Evidence] = {}
        self._scan_costs: tuple[float, float] | None = None
        self._unjudged: tuple[int, int, float] | None = None

    def note_search(self, k: int, count: int, seconds: float) -> None:
        """Record how long the kernels took for so many queries.

        That is judged only by the next search, since a plan for a new filter seldom has one.
        """
        if seconds > _OVERHEAD_SECONDS or self._by_k:
            self._unjudged = k, count, seconds

    def _judge(self, plan: QueryPlan, k: int, count: int, seconds: float) -> None:
        self._unjudged = None
        evidence = self._by_k.get(k)
        if seconds > _OVERHEAD_SECONDS:
            evidence = evidence or self._by_k.setdefault(k, _Evidence())
            evidence.was_slow = seconds > self._scan_seconds(plan, count)
        elif evidence is not None:
            evidence.was_slow = False

    def note_scan(self, k: int, count: int, n_refined: int) -> None:
        """Record how many true distances a scan took for so many queries."""
        evidence = self._by_k.setdefault(k, _Evidence())
        evidence.was_slow = True
        if n_refined > count * evidence.refined * _NO_BETTER_SHARE:
            evidence.wasted = 0
            evidence.valid_for = _QUERIES_PER_COUNT * max(_QUERIES_PER_COUNT, count)

    def favours_scan(self, plan: QueryPlan, queries: Rows, goal: Goal) -> bool:
        """Whether the scan should be quicker for these queries. It may search one to find out."""
        if (unjudged := self._unjudged) is not None:
            self._judge(plan, *unjudged)
        evidence = self._by_k.get(goal.k)
        if evidence is None:
            if len(queries) < _COUNTED_FROM:
                return False
            evidence = self._by_k.setdefault(goal.k, _Evidence())
        elif not evidence.was_slow:
            return False
        count = len(queries)
        if evidence.valid_for <= 0:
            _count_true_distances(plan, queries, goal, evidence)
            evidence.valid_for = max(_QUERIES_PER_COUNT, _BATCHES_PER_COUNT * count)
        evidence.valid_for -= count
        metric = cast(EuclideanLike, plan.indexer.metric)
        cycles = count * evidence.wasted * metric.distance_cost(cast(Dense, queries).width)
        share = _SLOW_SHARE if evidence.was_slow else 1
        return cycles * _SECONDS_PER_CYCLE > share * self._scan_seconds(plan, count)

    def _scan_seconds(self, plan: QueryPlan, count: int) -> float:
        """About how long the scan would take for so many queries."""
        if self._scan_costs is None:
            costs = [
                ProductScan.costs(cast(Dense, part.segment.objects), part.count)
                for part in plan.parts
            ]
            self._scan_costs = (
                sum(reading + _OVERHEAD_SECONDS for reading, _ in costs),
                sum(each_query for _, each_query in costs),
            )
        fixed, each_query = self._scan_costs
        return fixed + count * each_query


def _count_true_distances(plan: QueryPlan, queries: Rows, goal: Goal, evidence: _Evidence) -> None:
    """Search for the first query, and record what that took."""
    known = None if goal.known is None else goal.known[:1]
    trial = goal._replace(known=known, capacity=0, explaining=True).collector(Collector, 1)
    for search in plan.searches:
        search(queries.part(slice(0, 1)), trial, 1)
    trial.record(REFINING, 0, 0, 0.0)
    evidence.refined = trial.stages[REFINING].examined
    evidence.wasted = evidence.refined - int(goal.k or trial.buffers.state[FILLED])
