"""Turning a filter's plan into the kernel's program, and its results into sets of rows."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from index_store.cache import Cache, cached_property
from index_store.columns import by_key
from index_store.columns.row_set import RowSet
from index_store.columns.selection.kernel import bits, entry, program
from index_store.columns.selection.plans import AllOf, AnyOf, FilterPlan, Lookup, Negation
from index_store.columns.selection.sorted_column import NO_VALUES
from index_store.columns.selection.sources import MetadataSource
from index_store.native.jit import FixedTypes, frozen
from index_store.native.reference import Tables
from index_store.native.signatures import Pinned

_CACHED_COLUMNS = 256
_NO_TARGETS = frozen(np.empty(0, np.int32))
_select = FixedTypes(entry.select)
_tables = Tables()


class _NeedsRowsError(Exception):
    """The plan has a step that must parse rows or scan a column, which the kernel cannot."""


class CompiledSelection:
    """Selects among the `wanted` rows of some segments, given the sources of each."""

    has_run = False  # In this process, so that its kernels are loaded.

    def __init__(
        self, segments: Sequence[Sequence[MetadataSource]], wanted: Sequence[RowSet]
    ) -> None:
        self._segments = segments
        self._wanted = wanted
        self._metadata = [source.metadata for sources in segments for source in sources]
        lengths = [len(rows.mask.view(np.int32)) for rows in wanted]  # The room for each result.
        self._starts = list(accumulate(lengths, initial=0))
        self._n_words = max(lengths) * program.ROW_BITS // bits.WORD_BITS
        self._node_fields = program.COLUMNS + len(self._metadata)
        self._no_columns = [0] * len(self._metadata)
        self._columns: Cache[list[Pinned]] = Cache(_CACHED_COLUMNS)

    @cached_property
    def _table(self) -> Pinned:
        entries = []
        for sources, wanted in zip(self._segments, self._wanted, strict=True):
            for metadata, visible, targets in sources:
                own_targets = _NO_TARGETS if targets is None else targets
                rows = _for_kernel(visible), _for_kernel(wanted)
                entries.append(program.SourceArrays(metadata.size, *rows, own_targets))
        return _tables.of(entries)

    def select(self, plan: FilterPlan) -> list[RowSet | None] | None:
        """For each segment the rows that pass, if any. `None` if it is a job for NumPy."""
        fields: list[int] = []
        bounds: list[bytes] = []
        try:
            depth = self._write(plan, fields, bounds)
        except _NeedsRowsError:
            return None
        n_nodes = len(fields) // self._node_fields
        fields += accumulate(map(len, bounds), initial=0)
        results = np.empty(self._starts[-1], np.int32)
        counts = np.empty(len(self._wanted), np.int64)
        _select.call(
            np.fromiter(fields, np.int64, len(fields)),
            n_nodes,
            depth,
            np.frombuffer(b"".join(bounds), np.uint8),
            NO_VALUES.pinned,
            self._table,
            self._table.table,
            self._n_words,
            results,
            counts,
        )
        CompiledSelection.has_run = True
        results.setflags(write=False)
        found: list[RowSet | None] = []
        for at, count in enumerate(counts.tolist()):
            size = self._wanted[at].size
            start = self._starts[at]
            if not count:
                found.append(None)
            elif count * program.ROWS_PER_LISTED < size:
                found.append(RowSet(size, count, None, results[start : start + count]))
            else:
                mask = results[start : self._starts[at + 1]].view(np.uint16)
                found.append(RowSet(size, count, mask))
        return found

    def _write(self, plan: FilterPlan, fields: list[int], bounds: list[bytes]) -> int:
        """Append the plan's nodes and bounds. Returns how deep a stack they need."""
        if type(plan) is Lookup:
            key, type_, own = plan
            fields += program.LOOKUP, 0, len(bounds), len(bounds) + len(own)
            if own:
                fields += self._columns.get((key, type_), self._find_columns, key, type_)
            else:
                fields += [NO_VALUES.pinned] * len(self._metadata)
            bounds += own
            return 1
        if type(plan) is Negation:
            depth = self._write(plan.plan, fields, bounds)
            fields += program.NOT, 0, 0, 0, *self._no_columns
            return depth
        if type(plan) is not AllOf and type(plan) is not AnyOf:
            raise _NeedsRowsError
        operator = program.AND if type(plan) is AllOf else program.OR
        depth = self._write(plan.plans[0], fields, bounds)
        for operand in plan.plans[1:]:
            left = len(fields) // self._node_fields - 1
            depth = max(depth, 1 + self._write(operand, fields, bounds))
            fields += operator, left, 0, 0, *self._no_columns
        return depth

    def _find_columns(self, key: str, type_: str) -> list[Pinned]:
        """The address of each source's column, which keeps that column alive."""
        metadata = self._metadata
        if type_ == by_key.LONG and any(x.awaits_sorting(key, type_) for x in metadata):
            raise _NeedsRowsError
        if any(each.awaits_scan(key, type_) for each in metadata):
            raise _NeedsRowsError
        return [each.column(key, type_).pinned for each in metadata]


def _for_kernel(rows: RowSet) -> bits.MaskedRows:
    n_full_words = rows.size // bits.WORD_BITS if rows.count == rows.size else 0
    return bits.MaskedRows(rows.mask.view(np.int64), n_full_words)
