"""What the keyword queries of an index that is split into shards must know of all the shards.

It takes up to two rounds, since the best score of a query depends on the statistics. In each, every
shard gives its `local_statistics`, and `with_statistics` puts all of them into the queries.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, cast

import numpy as np

from gemini.fields.rows import FieldQueries
from gemini.fields.schema import Schema
from gemini.metrics.base import Distance
from gemini.search.fields.executor import FieldsExecutor
from gemini.search.query import executor_of, metric_of
from index_store.rows import Rows
from index_store.snapshot import Snapshot


def _keyword_fields(metric: Distance, queries: Rows) -> list[int]:
    if not isinstance(metric, Schema):
        return []
    used = cast(FieldQueries, queries).columns
    return [field for field in used if metric.fields[field].has_keywords]


def lacks_statistics(metric: Distance, queries: Rows) -> bool:
    """Whether the queries need another round."""
    if not _keyword_fields(metric, queries):
        return False
    asked = cast(FieldQueries, queries)
    return asked.statistics is None or (len(asked.columns) > 1 and asked.best_scores is None)


def local_statistics(snapshot: Snapshot, queries: Rows, threads: int | None) -> dict[int, Any]:
    """One shard's answer in the round that the queries need next, by field."""
    executor = cast(FieldsExecutor, executor_of(snapshot))
    asked = cast(FieldQueries, queries)
    fields = _keyword_fields(metric_of(snapshot), queries)
    if asked.statistics is None:
        return {field: executor.statistics(asked, field) for field in fields}
    return {field: executor.best_scores(asked, field, threads) for field in fields}


def with_statistics(queries: Rows, answers: Sequence[dict[int, Any]]) -> Rows:
    """The queries with what all the shards, one at least, answered in a round."""
    asked = cast(FieldQueries, queries)
    by_field = {field: [answer[field] for answer in answers] for field in answers[0]}
    if asked.statistics is None:
        return replace(asked, statistics={at: reduce(add, each) for at, each in by_field.items()})
    return replace(asked, best_scores={at: np.max(each, axis=0) for at, each in by_field.items()})
