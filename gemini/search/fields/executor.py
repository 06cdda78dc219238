"""Queries on an index with fields: one field by the plain engine, and several by their sum."""

import math
from collections.abc import Hashable, Sequence
from time import perf_counter
from typing import Any, cast

import numpy as np

from gemini.fields.rows import FieldQueries
from gemini.metrics.bm25 import BM25, KeywordStatistics
from gemini.search import paths
from gemini.search.collect.collector import REFINING
from gemini.search.executor import QueryExecutor
from gemini.search.fields.indexer import FieldsIndexer
from gemini.search.fields.segments import field_parts, having_all
from gemini.search.fields.terms import KeywordTerm, SumTerm, best_score_in
from gemini.search.fields.weighted_sum import WeightedSumSearch
from gemini.search.plan import QueryPlan
from gemini.search.ranking import Ranking
from gemini.search.results import SearchCounts, Stage
from index_store.native.threads import parallel_map
from index_store.rows import Array, Rows
from index_store.snapshot import LiveSegment

_SLOWEST_FIRST = paths.NUMPY, paths.PRODUCTS, paths.KERNELS


class FieldsExecutor:
    """What `QueryExecutor` is to a plain index. `whole` is the executor of all live objects."""

    def __init__(
        self,
        indexer: FieldsIndexer,
        parts: tuple[LiveSegment, ...],
        whole: "FieldsExecutor | None" = None,
        memo: dict[Hashable, Any] | None = None,
    ) -> None:
        self.parts = parts
        self._indexer = indexer
        self._schema = indexer.metric
        self._whole = whole
        self._memo = memo
        self._executors: dict[tuple[int, tuple[int, ...]], QueryExecutor] = {}
        self._holders: dict[tuple[int, ...], tuple[LiveSegment, ...]] = {}

    @property
    def complete_parts(self) -> tuple[LiveSegment, ...]:
        """The objects that have a value in every field."""
        return self._parts_having(tuple(range(len(self._schema.fields))))

    def _parts_having(self, fields: tuple[int, ...]) -> tuple[LiveSegment, ...]:
        if fields not in self._holders:
            self._holders[fields] = having_all(self.parts, fields)
        return self._holders[fields]

    def _executor(self, field: int, fields: tuple[int, ...] = ()) -> QueryExecutor:
        """The executor of one field, over the objects that also have values in these."""
        executor = self._executors.get((field, fields))
        if executor is None:
            parts = field_parts(self._parts_having(fields) if fields else self.parts, field)
            memo = None if self._memo is None else self._memo.setdefault(field, {})
            executor = QueryExecutor(QueryPlan(self._indexer.indexers[field], parts), memo)
            self._executors[field, fields] = executor
        return executor

    def threads(self, asked: int | None) -> int:
        """How many threads a search may use."""
        return self._executor(0).threads(asked) if self._indexer.compiled else 1

    def statistics(self, queries: FieldQueries, field: int) -> KeywordStatistics:
        """What all the live texts of a BM25 field say of the queries' terms."""
        parts = (self._whole or self)._executor(field).plan.parts
        segments = [(part.segment.objects, part.mask) for part in parts]
        metric = cast(BM25, self._schema.fields[field].metric)
        return metric.statistics(cast(Rows, queries.columns[field].values), segments)

    def best_scores(self, queries: FieldQueries, field: int, threads: int | None) -> Array:
        """Each query's highest score in a BM25 field among all live objects, or 0."""
        executor = (self._whole or self)._executor(field)
        found = executor.search(self._values(queries, field), 1, math.inf, threads)
        scores = np.zeros(len(queries))
        scores[queries.columns[field].ranks] = [best_score_in(ranking) for ranking in found]
        return scores

    def _values(self, queries: FieldQueries, field: int) -> Rows:
        """The queries' values in one field, as its searchers take them."""
        values = cast(Rows, queries.columns[field].values)
        metric = self._schema.fields[field].metric
        if not isinstance(metric, BM25):
            return values
        if queries.statistics is None:
            return metric.weighted(values, self.statistics(queries, field))
        return metric.weighted(values, queries.statistics[field])

    def search(
        self,
        queries: Rows,
        k: int | None,
        radius: float,
        threads: int | None,
        known: Array | None = None,
    ) -> Sequence[Ranking]:
        """As `QueryExecutor.search`."""
        asked = cast(FieldQueries, queries)
        if len(asked.columns) == 1:
            (field,) = asked.columns
            self._check_radius(radius, self._schema.fields[field].metric.least)
            values = self._values(asked, field)
            found = self._executor(field).search(values, k, radius, threads, known)
            if not self._schema.is_named:
                return found
            return [self._labelled(each, [field], each.distances[:, None]) for each in found]
        threads = self.threads(threads)

        def search_one(at: int) -> Ranking:
            query = asked if len(asked) == 1 else asked.take(np.array([at]))
            own_threads = threads if len(asked) == 1 else 1
            if len(query.columns) == 1:
                own_known = None if known is None else known[at : at + 1]
                return self.search(query, k, radius, own_threads, own_known)[0]
            self._check_radius(radius, self._least(query))
            own_radius = radius if known is None else min(radius, float(known[at, -1]))
            return self._search_sum(self._terms(query, own_threads), k, own_radius, own_threads)[0]

        return parallel_map(search_one, range(len(asked)), threads)

    def _least(self, query: FieldQueries) -> float:
        fields = self._schema.fields
        leasts = (fields[at].metric.least for at in query.columns if not fields[at].has_keywords)
        return min(leasts, default=0.0)

    @staticmethod
    def _check_radius(radius: float, least: float) -> None:
        if radius < least:
            raise ValueError(f"radius must be at least {least:g}, not {radius}")

    def _terms(
        self, query: FieldQueries, threads: int | None, is_explained: bool = False
    ) -> list[SumTerm]:
        fields = tuple(query.columns)
        terms: list[SumTerm] = []
        for field in fields:
            executor = self._executor(field, fields)
            kind = KeywordTerm if self._schema.fields[field].has_keywords else SumTerm
            values = self._values(query, field)
            term = kind(field, executor, values, query.weights[field], [] if is_explained else None)
            if isinstance(term, KeywordTerm):
                whole = (self._whole or self)._executor(field)
                is_first = not any(isinstance(other, KeywordTerm) for other in terms)
                if query.best_scores is not None:
                    term.start_from(float(query.best_scores[field][0]))
                elif executor.plan.total < whole.plan.total or not is_first:
                    term.start_from(best_score_in(whole.search(values, 1, math.inf, threads)[0]))
            terms.append(term)
        return terms

    def _search_sum(
        self, terms: list[SumTerm], k: int | None, radius: float, threads: int | None
    ) -> tuple[Ranking, int]:
        """The hits of a sum, and how many objects were measured in all its fields."""
        fields = tuple(term.field for term in terms)
        search = WeightedSumSearch(terms, self._parts_having(fields), k, radius)
        found = search.run(threads)
        return self._labelled(found, fields, cast(Array, found.by_field)), search.n_summed

    def _labelled(self, found: Ranking, fields: Sequence[int], distances: Array) -> Ranking:
        """The hits with a column for each of the index's fields: NaN where it played no part."""
        if len(fields) == len(self._schema.fields):
            return found._replace(by_field=distances)
        by_field = np.full((len(distances), len(self._schema.fields)), np.nan)
        by_field[:, fields] = distances
        return found._replace(by_field=by_field)

    def explain(self, query: Rows, k: int | None, radius: float) -> tuple[Ranking, SearchCounts]:
        """As `QueryExecutor.explain`. In a sum, each field's stages bear its name."""
        asked = cast(FieldQueries, query)
        if len(asked.columns) == 1:
            (field,) = asked.columns
            self._check_radius(radius, self._schema.fields[field].metric.least)
            return self._executor(field).explain(self._values(asked, field), k, radius)
        began = perf_counter()
        self._check_radius(radius, self._least(asked))
        terms = self._terms(asked, 1, is_explained=True)
        found, n_summed = self._search_sum(terms, k, radius, 1)
        seconds = perf_counter() - began
        steps = [step for term in terms for step in term.counts or ()]
        stages = [stage for term in terms for stage in self._stages_of(term)]
        rest = max(seconds - sum(stage.seconds for stage in stages), 0.0)
        stages.append(Stage(REFINING, n_summed, len(found.distances), rest))
        total = sum(part.count for part in self._parts_having(tuple(asked.columns)))
        exact = all(step.exact for step in steps)
        used = {step.path for step in steps}
        path = next((path for path in _SLOWEST_FIRST if path in used), paths.KERNELS)
        return found, SearchCounts(total, n_summed, tuple(stages), seconds, exact, path)

    def _stages_of(self, term: SumTerm) -> list[Stage]:
        """The totals of a field's stages over all rounds, with its true distances last."""
        totals: dict[str, Stage] = {}
        for step in term.counts or ():
            for stage in step.stages:
                _, examined, left, seconds = totals.get(stage.name, ("", 0, 0, 0.0))
                totals[stage.name] = Stage(
                    stage.name,
                    examined + stage.examined,
                    left + stage.left,
                    seconds + stage.seconds,
                )
        ordered = sorted(totals.values(), key=lambda stage: stage.name == REFINING)
        name = self._schema.names[term.field]
        return [stage._replace(name=f"{name}: {stage.name}") for stage in ordered]
