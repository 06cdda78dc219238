"""A scan by BLAS, whose rounded products only choose which rows get their true distance."""

from collections.abc import Iterator
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from gemini.bounds.products import PRODUCT_BOUNDS, ProductBound
from gemini.metrics.base import Distance
from gemini.metrics.families.dense import VectorMetric
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.plain.base import PlainScan
from gemini.search.plain.refiners import NumpyRefiner, Refiner
from gemini.search.searchers.base import rows_of
from index_store.columns import masks
from index_store.native import paging
from index_store.native.threads import spans
from index_store.rows import Array, Dense, Rows

_KEYS_AT_ONCE = 1 << 23
_CONVERTED_AT_ONCE = 1 << 19  # So many numbers stay in the processor's cache.
_GATHERED_BELOW = 1 / 6  # Copying a row out costs about as much as passing over six.
_LEAST_GROUPS = 256
_SECONDS_PER_BYTE = 1.5e-10
_SECONDS_PER_PRODUCT = 3e-11
_SECONDS_PER_KEY = 2e-9

# The terms of each segment's rows, and which rows are unsafe.
_known_terms: WeakKeyDictionary[Rows, tuple[Array, Array]] = WeakKeyDictionary()


class ProductScan(PlainScan):
    """A scan in which one matrix product rules out nearly all rows, by a metric's `ProductBound`.

    The `refiner` takes the true distances of the rest.
    """

    def __init__(
        self, metric: Distance, objects: Rows, refiner: type[Refiner] = NumpyRefiner
    ) -> None:
        super().__init__(metric, objects)
        self._refiner = refiner
        self.stage = refiner.filter_stage

    @staticmethod
    def seconds(objects: Rows, queries: Rows | None = None) -> float:
        reading, each_query = ProductScan.costs(cast(Dense, objects), len(objects))
        return reading + each_query * (1 if queries is None else len(queries))

    @staticmethod
    def costs(objects: Dense, live: int) -> tuple[float, float]:
        """Roughly the seconds of reading the rows when so many are live, and of each query."""
        count, width = objects.values.shape
        n_read = min(live / _GATHERED_BELOW, count)
        n_multiplied = live if n_read < count else count
        reading = n_read * width * max(objects.values.itemsize, 4) * _SECONDS_PER_BYTE
        return reading, n_multiplied * (width * _SECONDS_PER_PRODUCT + _SECONDS_PER_KEY)

    def _scan(self, queries: Rows, live_rows: LiveRows, collector: Collector) -> tuple[int, float]:
        metric = cast(VectorMetric, self._metric)
        objects = cast(Dense, self._objects)
        vectors = cast(Dense, queries).as_float64()
        refiner = self._refiner(metric, objects, vectors, live_rows, collector)
        bound = PRODUCT_BOUNDS[type(metric)]
        asked = np.arange(len(vectors))
        if collector.k and bound.zero_ties_all:
            # All rows tie for a query of zeros, so only the earliest can be hits.
            is_zero = ~vectors.any(axis=1)
            if is_zero.any():
                rows = _earliest(live_rows, collector.k)
                refiner.refine(asked[is_zero].repeat(len(rows)), np.tile(rows, is_zero.sum()))
                asked = asked[~is_zero]
        if len(asked):
            table = KeyTable(bound, objects, live_rows.mask)
            for pairs in table.candidates(vectors[asked], asked, collector):
                refiner.refine(*pairs)
        return refiner.count, refiner.seconds


def _earliest(live_rows: LiveRows, count: int) -> Array:
    """The live rows that were inserted first."""
    rows = rows_of(live_rows)
    if len(rows) <= count:
        return rows
    return rows[np.argpartition(live_rows.ranks[rows], count)[:count]]


def _least_keys(keys: Array, count: int) -> Array:
    """For each row, a value that at least `count` keys do not exceed, and seldom many more."""
    groups = max(_LEAST_GROUPS, 4 * count)
    if keys.shape[1] <= count:
        return np.full(len(keys), np.inf, keys.dtype)
    if keys.shape[1] >= 4 * groups:  # Minima are far quicker than a partition.
        whole = keys.shape[1] - keys.shape[1] % groups
        keys = keys[:, :whole].reshape(len(keys), -1, groups).min(axis=1)
    return np.partition(keys, count - 1, axis=1)[:, count - 1]


class KeyTable:
    """The rows that get keys: all of a segment's or, if few are live, only those."""

    def __init__(self, bound: type[ProductBound], objects: Dense, mask: masks.Mask) -> None:
        self.bound = bound(objects.values.dtype, objects.width)
        self._values = objects.values
        live = masks.count(mask)
        size = len(objects)
        self._rows = masks.to_rows(mask) if live < _GATHERED_BELOW * size else None
        self.count = size if self._rows is None else live
        self._is_live = masks.to_flags(mask, size) if live < self.count else None
        if self._rows is not None:
            self._values = paging.scattered(self._values)
            self._terms, self._unsafe = self._find_terms()
        else:
            if objects not in _known_terms:
                _known_terms[objects] = self._find_terms()
            self._terms, self._unsafe = _known_terms[objects]
        self.bound.largest_term = float(np.fmax.reduce(self._terms, initial=0))

    def candidates(
        self, vectors: Array, asked: Array, collector: Collector
    ) -> Iterator[tuple[Array, Array]]:
        """The pairs that may be hits, as the collector's queries, in order, and the live rows.

        `vectors` are the queries `asked`. Collect each lot before taking the next.
        """
        directions = self.bound.directions(vectors)
        k = collector.k

        def limits() -> Array:
            return self.bound.limits(collector.buffers.cutoffs[asked], directions)[:, None]

        for span in spans(self.count, _KEYS_AT_ONCE // len(asked)):
            keys = self._keys(directions.vectors, span)
            # The likeliest rows go first. Their distances nearly always rule out the rest.
            first = np.minimum(limits(), _least_keys(keys, k + 1)[:, None]) if k else limits()
            is_likely = keys <= first
            yield self._pairs(is_likely, asked, span)
            if k and ((last := limits()) > first).any():
                yield self._pairs((keys <= last) > is_likely, asked, span)

    def _pieces(self, span: slice) -> Iterator[tuple[slice, Array]]:
        """The rows of a span in the type that BLAS works in, and their places in the span."""
        values = self._values
        rows = self._rows
        count = span.stop - span.start
        is_ready = rows is None and values.dtype == self.bound.dtype
        for place in spans(count, count if is_ready else _CONVERTED_AT_ONCE // values.shape[1] + 1):
            piece = values[span][place] if rows is None else values[rows[span][place]]
            yield place, piece.astype(self.bound.dtype, copy=False)

    def _find_terms(self) -> tuple[Array, Array]:
        terms = np.empty(self.count, self.bound.dtype)
        for place, piece in self._pieces(slice(0, self.count)) if self.count else ():
            terms[place] = self.bound.terms(piece)
        return terms, np.flatnonzero(np.isnan(terms))

    def _keys(self, directions: Array, span: slice) -> Array:
        """[query, row of the span]. An unsafe row's is least, and a removed row's greatest."""
        keys = np.empty((len(directions), span.stop - span.start), self.bound.dtype)
        for place, piece in self._pieces(span):
            np.matmul(directions, piece.T, out=keys[:, place])
        self.bound.combine(keys, self._terms[span], out=keys)
        if len(unsafe := self._unsafe):
            keys[:, unsafe[(span.start <= unsafe) & (unsafe < span.stop)] - span.start] = -np.inf
        if self._is_live is not None:
            floors = np.array([np.inf, -np.inf], keys.dtype).take(
                self._is_live[span].view(np.uint8)
            )
            np.maximum(keys, floors, out=keys)
        return keys

    def _pairs(self, flags: Array, asked: Array, span: slice) -> tuple[Array, Array]:
        if self._is_live is not None:
            flags = flags & self._is_live[span]
        queries, places = np.divmod(np.flatnonzero(flags), flags.shape[1])
        places += span.start
        return asked[queries], places if self._rows is None else self._rows[places]
