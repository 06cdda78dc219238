"""The flushes and merges that a write makes itself, on the draft of its scope."""

import math
from collections.abc import Callable, Sequence

from index_store.rows import Rows
from index_store.snapshot import LiveSegment
from index_store.workspace import Workspace
from index_store.write import merge_policy, merging
from index_store.write.background import Merger
from index_store.write.transaction import TransactionScope


class InlineMerges:
    """They cost a constant, or about as much as the transaction's own objects."""

    def __init__(self, scope: TransactionScope, merger: Merger, workspace: Workspace) -> None:
        self._scope, self._merger, self._workspace = scope, merger, workspace
        self._borrowed: Rows | None = None

    def flush(self, count: int, borrowed: Rows | None = None, must_index: bool = False) -> None:
        """Make a segment of the last `count` parts. `borrowed` rows are the caller's memory."""
        transaction, draft = self._scope.transaction, self._scope.draft
        self._borrowed = borrowed if transaction.backend.path is None else None
        is_bulk = must_index or transaction.added_rows >= merge_policy.BULK_ROWS
        if is_bulk or self._limit():
            self.balance(count)
        else:
            self._rewrite([slice(len(draft.parts) - count, len(draft.parts))], indexes=False)
        self._borrowed = None

        def own_tier(skipped: set[str]) -> list[slice]:  # No other thread can see these segments.
            skipped.update(part.segment.name for part in transaction.before.parts)
            return list(filter(None, [merge_policy.tiered(self._scope.draft.parts, skipped)]))

        if transaction.has_flushed:
            self._rewrite(self._whole_runs(own_tier))
        transaction.has_flushed = True

    def balance(self, flushed: int = 0) -> None:
        """Make the cheap ones of the merges that are due."""
        draft, limit = self._scope.draft, self._limit()

        def plan(skipped: set[str]) -> list[slice]:
            return merge_policy.balanced(draft.parts, draft.indexer, limit, skipped, flushed)

        if limit or flushed:
            self._rewrite(self._whole_runs(plan))

    def compact(self) -> None:
        """Merge everything that fits in a segment, and refit the embedding."""
        draft = self._scope.draft
        spans = merge_policy.balanced(draft.parts, draft.indexer, math.inf, compact=True)
        for span in spans:
            merging.check(draft.parts[span])
        self._rewrite(spans, refits=True)
        self._scope.transaction.has_compacted = True

    def _limit(self) -> float:
        draft = self._scope.draft
        if not merge_policy.is_compiled(draft.indexer):
            return math.inf
        is_narrow = draft.parts and merge_policy.is_narrow(draft.parts[-1].segment)
        return merge_policy.INLINE_COST if is_narrow else 0

    def _whole_runs(self, plan: Callable[[set[str]], list[slice]]) -> list[slice]:
        """The runs of a plan that goes round the segments that are taken or prove damaged."""
        parts, admits = self._scope.draft.parts, self._merger.quarantine.admits
        while True:
            spans = plan(self._merger.unavailable())
            if all(admits(part.segment) for span in spans for part in parts[span]):
                return spans

    def _rewrite(self, spans: Sequence[slice], indexes: bool = True, refits: bool = False) -> None:
        scope, workspace = self._scope, self._workspace
        transaction, shift = scope.transaction, 0
        for span in spans:
            draft, start, stop = scope.draft, span.start - shift, span.stop - shift
            run = draft.parts[start:stop]
            if indexes:
                earlier = [] if refits else self._merger.quarantine.earlier_searchers(draft)
                new = merging.indexed(run, draft.indexer, workspace, earlier)
            else:
                new = merging.unindexed(run, workspace)
            if self._borrowed is not None:
                new = merging.detached(new, self._borrowed, workspace.copy)
            merged = LiveSegment.whole(transaction.staging.keep(new, draft, workspace))
            del new
            scope.draft = draft.with_parts([*draft.parts[:start], merged, *draft.parts[stop:]])
            transaction.staging.retain(each.draft for each in transaction.scopes)
            shift += len(run) - 1
