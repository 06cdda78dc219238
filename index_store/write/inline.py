"""The flushes and merges that a write makes itself, on the draft of its scope."""

import math
from collections.abc import Callable, Sequence

from index_store.rows import Rows
from index_store.snapshot import LiveSegment
from index_store.workspace import Workspace
from index_store.write import merge_policy, merging
from index_store.write.background import Merger
from index_store.write.transaction import TransactionScope

# Gives the runs to merge, as spans of the draft's parts, that avoid the named segments.
Planner = Callable[[set[str]], list[slice]]


class InlineMerges:
    """Merges that run inside a write. A constant, or the size of the write, bounds their cost."""

    def __init__(self, scope: TransactionScope, merger: Merger, workspace: Workspace) -> None:
        self._scope = scope
        self._merger = merger
        self._workspace = workspace
        self._borrowed: Rows | None = None  # The caller's memory, which no segment may keep.

    def flush(self, count: int, borrowed: Rows | None = None, must_index: bool = False) -> None:
        """Make a segment of the last `count` parts. `borrowed` rows are the caller's memory."""
        transaction = self._scope.transaction
        if transaction.backend.path is None:  # Otherwise writing the file copies them.
            self._borrowed = borrowed
        limit = self._cost_limit()
        if self._has_inherited_backlog():
            limit = max(limit, merge_policy.LARGE_COST)
        is_bulk = must_index or transaction.added_rows >= merge_policy.BULK_ROWS
        if is_bulk or limit > 0:
            self._balance(limit, count)
        else:
            end = len(self._scope.draft.parts)
            self._rewrite([slice(end - count, end)], indexes=False)
        self._borrowed = None
        if transaction.has_flushed:
            self._rewrite(self._usable_runs(self._own_tier))
        transaction.has_flushed = True

    def _has_inherited_backlog(self) -> bool:
        """Whether earlier writers have left segments unindexed, and no one is merging.

        Writers that exit abruptly never get to their background merges, so the next does that work.
        """
        transaction = self._scope.transaction
        if self._merger.has_found_work or transaction.has_flushed:
            return False
        before = transaction.before
        unindexed = merge_policy.unindexed_segments(before.parts)
        is_waiting = any(
            part.segment.name in unindexed
            and merge_policy.awaits_indexing(part.segment, before.indexer)
            for part in before.parts
        )
        return is_waiting and not transaction.backend.claimed_elsewhere()

    def _own_tier(self, skipped: set[str]) -> list[slice]:
        """Plan a merge of the transaction's own segments, which no background thread can see."""
        committed = {part.segment.name for part in self._scope.transaction.before.parts}
        span = merge_policy.tiered(self._scope.draft.parts, skipped | committed)
        return [] if span is None else [span]

    def balance(self) -> None:
        """Make the cheap ones of the merges that are due."""
        if (limit := self._cost_limit()) > 0:
            self._balance(limit, flushed=0)

    def _balance(self, limit: float, flushed: int) -> None:
        draft = self._scope.draft

        def plan(skipped: set[str]) -> list[slice]:
            return merge_policy.balanced(draft.parts, draft.indexer, limit, skipped, flushed)

        self._rewrite(self._usable_runs(plan))

    def compact(self) -> None:
        """Merge everything that fits in a segment, and refit the embedding."""
        draft = self._scope.draft
        spans = merge_policy.balanced(draft.parts, draft.indexer, math.inf, compact=True)
        for span in spans:
            merging.check(draft.parts[span])
        self._rewrite(spans, refits=True)
        self._scope.transaction.has_compacted = True

    def _cost_limit(self) -> float:
        """The most that one merge of this write may cost."""
        draft = self._scope.draft
        if not merge_policy.is_compiled(draft.indexer):
            return math.inf
        is_narrow = draft.parts and merge_policy.is_narrow(draft.parts[-1].segment)
        return merge_policy.INLINE_COST if is_narrow else 0

    def _usable_runs(self, plan: Planner) -> list[slice]:
        """The runs of a plan that goes round the segments that are claimed or prove damaged."""
        parts = self._scope.draft.parts
        spans = plan(self._merger.unavailable())
        if not spans:  # The usual case, which need not ask the other handles.
            return []
        elsewhere = self._scope.transaction.backend.claimed_elsewhere()
        if elsewhere:
            spans = plan(self._merger.unavailable() | elsewhere)
        admits = self._merger.quarantine.admits
        while not all(admits(part.segment) for span in spans for part in parts[span]):
            spans = plan(self._merger.unavailable() | elsewhere)
        return spans

    def _rewrite(self, spans: Sequence[slice], indexes: bool = True, refits: bool = False) -> None:
        """Replace each span of the draft's parts by one new segment."""
        shift = 0  # How many fewer parts there are by now.
        for span in spans:
            self._rewrite_run(span.start - shift, span.stop - shift, indexes, refits)
            shift += span.stop - span.start - 1

    def _rewrite_run(self, start: int, stop: int, indexes: bool, refits: bool) -> None:
        transaction = self._scope.transaction
        draft = self._scope.draft
        run = draft.parts[start:stop]
        if indexes:
            earlier = [] if refits else self._merger.quarantine.earlier_searchers(draft)
            new = merging.indexed(run, draft.indexer, self._workspace, earlier)
        else:
            new = merging.unindexed(run, self._workspace)
        if self._borrowed is not None:
            new = merging.detached(new, self._borrowed, self._workspace.copy)
        merged = LiveSegment.whole(transaction.staging.keep(new, draft, self._workspace))
        del new
        self._scope.draft = draft.with_parts([*draft.parts[:start], merged, *draft.parts[stop:]])
        transaction.staging.retain(scope.draft for scope in transaction.scopes)
