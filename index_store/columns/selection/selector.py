"""Selecting the rows that pass a filter in several segments: compiled if it can be, or by NumPy."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from index_store.cache import cached_property
from index_store.columns.filters import Filter
from index_store.columns.row_set import RowSet
from index_store.columns.selection.compiled import CompiledSelection
from index_store.columns.selection.matching import matching
from index_store.columns.selection.plans import FilterPlan, FilterPlanner
from index_store.columns.selection.sources import MetadataSource, joined

# (compiled, plain) -> what the first job gives or, if that would wait for compiling, the second
EitherPath = Callable[[Callable[[], Any], Callable[[], Any]], Any]


class Selector:
    """Selects among the `wanted` rows of some segments, given the sources of each."""

    def __init__(
        self, segments: Sequence[Sequence[MetadataSource]], wanted: Sequence[RowSet]
    ) -> None:
        self._segments = segments
        self._wanted = wanted
        self._planner = FilterPlanner([source.metadata for own in segments for source in own])

    @cached_property
    def _compiled(self) -> CompiledSelection:
        return CompiledSelection(self._segments, self._wanted)

    def select(self, filter_: Filter, either_path: EitherPath | None) -> Sequence[RowSet | None]:
        """For each segment the rows that pass, or `None`. It is for when most rows are wanted."""
        plan = self._planner.plan(filter_)
        found = None
        if either_path is not None and self._segments:
            if CompiledSelection.has_run:
                found = self._compiled.select(plan)
            else:
                compiled = partial(self._compiled.select, plan)
                found = either_path(compiled, partial(self._select_by_numpy, filter_, plan))
        return self._select_by_numpy(filter_, plan) if found is None else found

    def _select_by_numpy(self, filter_: Filter, plan: FilterPlan) -> list[RowSet]:
        """Each metadata remembers its answer for all rows, which no later write can change."""

        def passing(source: MetadataSource) -> RowSet:
            metadata = source.metadata
            rows = metadata.passed.get(filter_, matching, metadata, plan, metadata.every_row)
            return rows & source.visible

        return [
            joined((source, passing(source)) for source in sources) & wanted
            for sources, wanted in zip(self._segments, self._wanted, strict=True)
        ]

    def narrow(self, filter_: Filter) -> list[RowSet]:
        """For each segment the rows that pass. Only the wanted rows are tested."""
        plan = self._planner.plan(filter_)

        def passing(source: MetadataSource, wanted: RowSet) -> RowSet:
            return matching(source.metadata, plan, source.within(wanted).visible)

        return [
            joined((source, passing(source, wanted)) for source in sources)
            for sources, wanted in zip(self._segments, self._wanted, strict=True)
        ]
