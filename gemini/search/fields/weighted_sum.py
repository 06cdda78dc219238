"""The exact ranking by a weighted sum of fields: Fagin's threshold algorithm, in rounds.

Each field in turn gives more of its own nearest objects, and those are measured in the other
fields. An object that no field has given yet is at least as far as each field's floor. So the
search is over once the sum of the floors exceeds the cutoff.

That proof needs no rounding allowance. One expression, `_sum`, makes both the objects' distances
and the bound, and rounded sums, products by a positive weight and `scaled` never reverse an order.
The radius that a field is given only saves work: whatever it is, the field's floor is true.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gemini.search.fields.terms import KeywordTerm, SumTerm
from gemini.search.ranking import Ranking
from index_store.columns.row_set import starts_of_runs
from index_store.rows import Array
from index_store.snapshot import LiveSegment

# How deep the first round goes in a field, as (at least, for each hit wanted). Keywords are cheap,
# and the deeper they go, the smaller is the radius that the other fields are left with.
_KEYWORD_DEPTH = 256, 8
_OTHER_DEPTH = 32, 2
_GROWTH = 8
_RANGE_HITS = 32  # A range search starts as deep as a search for so many.
# A radius is widened by this share of the sum's terms, so that rounding costs no further round.
_SLACK = 2.0**-40


class WeightedSumSearch:
    """One query's search for the k nearest within the radius, or with no k for all within it.

    The `terms` are in the order of the index's fields, and `parts` hold the objects that have a
    value in each of them. `n_summed` counts the objects that were measured in all.
    """

    def __init__(
        self, terms: Sequence[SumTerm], parts: Sequence[LiveSegment], k: int | None, radius: float
    ) -> None:
        self._terms = terms
        self._parts = parts
        self._k = k
        self._cutoff = radius
        self._best = Ranking(np.empty(0), np.empty(0, np.int64), None, np.empty((0, len(terms))))
        self.n_summed = 0

    def run(self, threads: int | None) -> Ranking:
        """The hits, whose `by_field` has one column for each term."""
        with np.errstate(over="ignore", invalid="ignore"):  # A metric may give infinities.
            self._search(threads)
        return self._best

    def _search(self, threads: int | None) -> None:
        total = sum(part.count for part in self._parts)
        keywords_first = sorted(self._terms, key=lambda term: not isinstance(term, KeywordTerm))
        growth = 1
        while total and not all(term.is_exhausted for term in self._terms):
            for term in keywords_first:
                if term.is_exhausted:
                    continue
                depth = self._first_depth(term) * growth
                # A round that asks for every object has no radius, so the search always ends.
                radius = self._radius_for(term) if depth < total else math.inf
                self._offer(term.advance(depth, radius, threads), term)
                if term.n_taken == total or self._sum(self._floors()) > self._cutoff:
                    return
            growth *= _GROWTH
        self._offer_unmatched()

    def _first_depth(self, term: SumTerm) -> int:
        least, for_each_hit = _KEYWORD_DEPTH if isinstance(term, KeywordTerm) else _OTHER_DEPTH
        return max(least, for_each_hit * (self._k or _RANGE_HITS))

    def _floors(self) -> list[Any]:
        return [term.scaled(term.floor) for term in self._terms]

    def _sum(self, by_term: Sequence[Any]) -> Any:
        """The weighted sum of one distance, or one array of them, for each term."""
        total: Any = 0.0
        for term, distances in zip(self._terms, by_term, strict=True):
            total = total + term.weight * distances
        return total

    def _radius_for(self, term: SumTerm) -> float:
        """How far an object may be in this field, if it is at the floor of all the others."""
        others = [
            other.weight * floor
            for other, floor in zip(self._terms, self._floors(), strict=True)
            if other is not term
        ]
        slack = _SLACK * (abs(self._cutoff) + sum(map(abs, others)) + term.weight)
        radius = term.unscaled((self._cutoff - sum(others) + slack) / term.weight)
        return math.inf if math.isnan(radius) else max(radius, term.floor)

    def _offer(self, found: Ranking, source: SumTerm) -> None:
        """Measure the objects that one field has given in the others, unless they are too far."""
        if not len(found.distances):
            return
        own = source.scaled(found.distances)
        # A floor does not hold for an object that its field gave, but that object is settled
        # already. So each field's hits must be offered before the next field's floor rises.
        floors = zip(self._terms, self._floors(), strict=True)
        bounds = self._sum([own if term is source else floor for term, floor in floors])
        (places,) = (~(bounds > self._cutoff)).nonzero()
        places = places[found.positions[places].argsort()]
        self._keep_best(found.positions[places], {source: own[places]})

    def _offer_unmatched(self) -> None:
        """Add the objects that have none of the words. They tie, so the earliest are enough."""
        n_matched = sum(term.n_taken for term in self._terms)
        wanted = None if self._k is None else self._k + n_matched
        for part in self._parts:
            ranks = part.selection.rows[:wanted]
            self._keep_best(ranks + np.int64(part.base), {})
            if wanted is not None and (wanted := wanted - len(ranks)) <= 0:
                return

    def _keep_best(self, positions: Array, known: dict[SumTerm, Array]) -> None:
        """Rank the objects at these ascending positions with the hits so far."""
        if not len(positions):
            return
        self.n_summed += len(positions)
        by_term = [
            known[term] if term in known else term.scaled(term.distances_at(positions))
            for term in self._terms
        ]
        distances = self._sum(by_term)
        (near,) = (distances <= self._cutoff).nonzero()
        if not len(near):
            return
        best: Any = self._best
        distances = np.concatenate([best.distances, distances[near]])
        positions = np.concatenate([best.positions, positions[near]])
        by_field = np.concatenate([best.by_field, np.array(by_term).T[near]])
        order = np.lexsort((positions, distances))
        # An object that was measured twice got the same bits, so its two entries are neighbours.
        order = order[starts_of_runs(positions[order])][: self._k]
        self._best = Ranking(distances[order], positions[order], None, by_field[order])
        if len(order) == self._k:
            self._cutoff = float(distances[order[-1]])
