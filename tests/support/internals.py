"""The inner parts of an index, for the tests of those parts."""

from gemini.base_index import collection_of
from gemini.search.fields.executor import FieldsExecutor
from gemini.search.query import executor_of


def snapshot_of(index):
    return collection_of(index).snapshot()


def searchers_of(index):
    """The searchers of an unfiltered query in the first field, the largest segment's first."""
    executor = executor_of(snapshot_of(index))
    if isinstance(executor, FieldsExecutor):
        executor = executor._executor(0)
    return [segment.searcher for segment in executor.plan.segments]
