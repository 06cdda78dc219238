"""Writes across shards: check, note the intent in the manifest, change the shards, commit.

`folder_store` and `database_store` say what becomes of a write that is interrupted.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from gemini.cluster import changes
from gemini.cluster.changes import Labels, Run
from gemini.cluster.manifest import ADD, REMOVE, UNDO, UPDATE, UPSERT, Manifest
from gemini.cluster.queries import expect_all, ids_matching, places_held
from gemini.cluster.replacement import Replacement
from gemini.cluster.shard import Shard
from gemini.cluster.shard_state import stamp_of
from gemini.cluster.staging import Block, StagingArea, stage
from gemini.cluster.workers import Tasks
from gemini.metrics.base import Distance
from gemini.metrics.registry import metric_to_json
from gemini.search.indexers import open_indexer
from index_store.columns.ids import Ids, read_known_ids, read_sought_ids
from index_store.columns.metadata import read_metadata
from index_store.rows import Array
from index_store.snapshot import Snapshot
from index_store.write import batching, edits

LEAST_RUN = 4096  # An addition is not split into runs shorter than this.


def _places_taken(labels: Labels, shard: Shard) -> Array:
    return places_held(labels.given_ids(), shard)


def _overlaps(blocks: list[Block], span: slice) -> Iterator[tuple[Block, slice]]:
    """The blocks that hold a span of all their objects, each with its own part of that."""
    starts = accumulate((block.size for block in blocks), initial=0)
    for block, start in zip(blocks, starts, strict=False):
        own = slice(max(span.start - start, 0), min(span.stop - start, block.size))
        if own.start < own.stop:
            yield block, own


class Writer(ABC):
    """Writes on behalf of the holder of the writer's lock. `manifest` is the last recorded."""

    def __init__(self, manifest: Manifest, client: Any, own_code: dict[str, Any]) -> None:
        self.manifest = manifest
        self._client = client
        self._own_code = own_code

    @abstractmethod
    def _shards(self) -> Sequence[Shard]:
        """The shards as `manifest` describes them."""

    @abstractmethod
    def _record(self, manifest: Manifest) -> None:
        """Note an intent or, with a manifest that has nothing pending, commit."""

    @abstractmethod
    def _apply(self, tasks: Tasks, name: str, jobs: dict[int, Any]) -> dict[int, int]:
        """Change some shards, and return how many objects each then holds."""

    @abstractmethod
    def _rehearse(self, tasks: Tasks, jobs: dict[int, Any]) -> None:
        """Give the shards their last chance to refuse a write that cannot be undone."""

    @abstractmethod
    def _finish(self, write: str) -> None:
        """Carry out the intent that has just been recorded."""

    @abstractmethod
    def _staging(self) -> AbstractContextManager[StagingArea]:
        """Somewhere for the objects of an addition, which is tidied up after it."""

    @abstractmethod
    def _keep_replacement(self, new: Replacement, area: StagingArea, metric: Distance) -> None:
        """Keep an upsert's objects for as long as its intent."""

    @abstractmethod
    def _kept_replacement(self) -> Replacement:
        """The objects of the pending upsert."""

    @abstractmethod
    def _spread(self, tasks: Tasks, runs: dict[int, Run], settings: Any) -> dict[int, int]:
        """Add runs, like `_apply`. The first write also makes the shards."""

    def _tasks(self) -> AbstractContextManager[Tasks]:
        return Tasks.on(self._client, self._shards())

    def recover(self) -> None:
        """Finish or undo the pending write, if there is one."""
        if self.manifest.pending == ADD:
            self._record(replace(self.manifest, pending=UNDO))  # Its late tasks now do nothing.
        if self.manifest.pending == UPSERT:
            self._finish_upsert()
        elif self.manifest.pending == UPDATE:
            with self._tasks() as tasks:
                counts = self._apply(tasks, UPDATE, _update_jobs(changes.update, self.manifest))
            self._record(self.manifest.settled(counts))
        elif self.manifest.pending is not None:
            is_undoing = self.manifest.pending == UNDO
            jobs: dict[int, Any] = {
                number: changes.undo if is_undoing else partial(changes.remove, ids)
                for number, ids in self.manifest.targets or ()
            }
            with self._tasks() as tasks:
                counts = self._apply(tasks, self.manifest.pending, jobs)
            self._record(self.manifest.settled(counts))

    def _finish_upsert(self) -> None:
        start, (blocks, labels) = self.manifest, self._kept_replacement()
        doomed, runs = dict(start.targets or ()), self._deal(blocks, labels)
        jobs: dict[int, Any] = {
            number: partial(
                changes.upsert, doomed.get(number, []), runs.get(number), start.settings
            )
            for number in sorted(doomed.keys() | runs.keys())
        }
        with self._tasks() as tasks:
            counts = self._apply(tasks, UPSERT, jobs)
        self._record(start.settled(counts, **_numbering(start, labels.given_ids(), range(0))))

    def remove(self, given: Any, where: Any, missing_ok: bool) -> int:
        """Remove the objects that have these ids and pass `where`, and say how many went."""
        edits.check_removal(given, where)
        ids = None
        if given is not None:
            kind = self.manifest.id_kind
            ids = read_sought_ids(given, kind) if missing_ok else read_known_ids(given)
        with self._tasks() as tasks:
            if ids is not None and not missing_ok:
                expect_all(ids, tasks.ask_all("find", partial(places_held, ids)))
            doomed = tasks.ask_all("find", partial(ids_matching, where, ids))
        if targets := [(number, own) for number, own in enumerate(doomed) if own]:
            self._record(replace(self.manifest, pending=REMOVE, targets=targets))
            self._finish("removal")
        return sum(map(len, doomed))

    def update(self, given: Any, metadata: Any, drop: Any, where: Any) -> int:
        """Change the metadata of the objects with these ids that pass `where`; say how many."""
        edits.check_update(given, metadata, where)
        ids = None if given is None else read_known_ids(given)
        dropped = edits.read_dropped(drop)
        metadata_for = _read_update(ids, metadata)
        with self._tasks() as tasks:
            if ids is not None:
                expect_all(ids, tasks.ask_all("find", partial(places_held, ids)))
            chosen = tasks.ask_all("find", partial(ids_matching, where, ids))
            targets = [(number, own) for number, own in enumerate(chosen) if own]
            if not targets:
                return 0
            updates = [(metadata_for(own), dropped) for _, own in targets]
            intent = replace(self.manifest, pending=UPDATE, targets=targets, updates=updates)
            # Once it is recorded it can only be finished, so no shard may refuse it then.
            self._rehearse(tasks, _update_jobs(changes.rehearse_update, intent))
        self._record(intent)
        self._finish("update")
        return sum(map(len, chosen))

    def add(
        self, metric: Distance, objects: Any, ids: Any, metadata: Any, replaces: bool = False
    ) -> Ids | range:
        """Add objects and return their ids. The first write is the build, and makes the shards."""
        with self._staging() as area:
            with self._tasks() as tasks:
                added = self._add(tasks, area, metric, objects, ids, metadata, replaces)
            if self.manifest.pending == UPSERT:
                self._finish("upsert")
        return added

    def _add(
        self,
        tasks: Tasks,
        area: StagingArea,
        metric: Distance,
        objects: Any,
        ids: Any,
        metadata: Any,
        replaces: bool,
    ) -> Ids | range:
        start = self.manifest
        indexer = open_indexer(start.settings, **self._own_code)
        state = Snapshot(start.settings, indexer, id_kind=start.id_kind, next_id=start.next_id)
        given = None if ids is None else batching.read_new_ids(ids, state)
        dicts = None if metadata is None else read_metadata(metadata)
        metric, blocks = stage(tasks, area, metric, objects)
        size = sum(block.size for block in blocks)
        batching.BatchLabeller(given, dicts).expect(size)
        automatic = _automatic_ids(state, size if given is None else 0)
        labels = Labels(
            size,
            automatic if given is None else area.keep(given.to_arrays()),
            None if dicts is None else area.keep(dicts.to_arrays()),
        )
        settings = start.settings | {"metric": metric_to_json(metric)}
        if given is not None and any(start.counts):
            held = tasks.ask_all("find", partial(_places_taken, labels))
            if replaces and any(map(len, held)):
                self._begin_upsert(tasks, area, settings, Replacement(blocks, labels), held)
                return given
            _refuse_taken(given, held)
        counts = self._spread(tasks, self._deal(blocks, labels), settings)
        numbering = _numbering(start, given, automatic) if size else {}
        self._record(self.manifest.settled(counts, settings=settings, **numbering))
        return automatic if given is None else given

    def _begin_upsert(
        self,
        tasks: Tasks,
        area: StagingArea,
        settings: dict[str, Any],
        new: Replacement,
        held: list[Array],
    ) -> None:
        """Record an upsert. From then on it can only be finished, so nothing may refuse it."""
        indexer = open_indexer(settings, **self._own_code)
        if not indexer.compiled:
            runs = self._deal(*new).items()
            self._rehearse(
                tasks, {at: partial(changes.rehearse, run, settings) for at, run in runs}
            )
        self._keep_replacement(new, area, indexer.metric)
        ids = new.labels.given_ids()
        targets = [(number, ids.at(own).tolist()) for number, own in enumerate(held) if len(own)]
        self._record(replace(self.manifest, settings=settings, pending=UPSERT, targets=targets))

    def _deal(self, blocks: list[Block], labels: Labels) -> dict[int, Run]:
        """Equal runs for the emptiest shards; in the build, for all."""
        counts, write, size = self.manifest.counts, self.manifest.writes + 1, labels.size
        takers = min(len(counts), size if write == 1 else -(-size // LEAST_RUN))
        emptiest = sorted(range(len(counts)), key=counts.__getitem__)
        cuts = pairwise(size * place // max(takers, 1) for place in range(takers + 1))
        return {
            emptiest[place]: Run(stamp_of(write, place), span, [*_overlaps(blocks, span)], labels)
            for place, span in enumerate(slice(*cut) for cut in cuts)
        }


def _read_update(ids: Ids | None, metadata: Any) -> Callable[[list[Any]], Any]:
    """Check an update. The result gives, for some of its ids, their one dict or a dict for each."""
    if ids is not None:
        ids.refuse_repeats()
    if ids is None or edits.is_shared(metadata):
        (shared,) = edits.read_changes(metadata, 1)
        return lambda _: shared
    by_id = dict(zip(ids.to_array().tolist(), edits.read_changes(metadata, len(ids)), strict=True))
    return lambda some: [by_id[id_] for id_ in some]


def _update_jobs(action: Callable[..., Any], intent: Manifest) -> dict[int, Any]:
    """For each shard that a pending update concerns, the action with that shard's arguments."""
    return {
        number: partial(action, ids, *update)
        for (number, ids), update in zip(intent.targets or (), intent.updates or (), strict=True)
    }


def _automatic_ids(state: Snapshot, size: int) -> range:
    if size:  # Raises if the last of them cannot be given.
        batching.counted_ids(replace(state, next_id=state.next_id + size - 1), 1)
    return range(state.next_id, state.next_id + size)


def _numbering(start: Manifest, given: Ids | None, automatic: range) -> dict[str, Any]:
    """The kind of the ids and the next automatic one, once some objects have been added."""
    if given is None:
        return {"id_kind": "integer", "next_id": automatic.stop}
    greatest = int(given.keys.max()) if given.kind == "integer" else -1
    return {"id_kind": given.kind, "next_id": max(start.next_id, greatest + 1)}


def _refuse_taken(ids: Ids, held: list[Array]) -> None:
    if len(rows := np.sort(np.concatenate(held))):
        raise ValueError(
            f"row {rows[0]} has an id that is already in the index: {ids.describe(rows)}; "
            "use `upsert` to replace objects"
        )
