"""What a write does to one shard. Each is one transaction, which a second try does not repeat."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

from gemini.cluster.manifest import ADD, REMOVE, UNDO, UPDATE, UPSERT
from gemini.cluster.shard import Change, Shard
from gemini.cluster.shard_state import ShardState
from gemini.cluster.staging import Block, StagedArrays, staged_metadata
from gemini.search.indexers import open_indexer
from gemini.search.query import metric_of
from index_store.collection import Collection
from index_store.columns.ids import Ids
from index_store.rows import Array
from index_store.workspace import Workspace
from index_store.write import edits


class Labels(NamedTuple):
    """The ids and metadata of all the objects of a write. Automatic ids are a range."""

    size: int
    ids: StagedArrays | range
    metadata: StagedArrays | None

    def given_ids(self) -> Ids:
        """The ids, which must not be automatic."""
        staged = cast(StagedArrays, self.ids)
        return Ids.from_arrays(staged.read(), self.size, str(staged.path))


class Run(NamedTuple):
    """The objects that a write gives to one shard: `span` of them all, from parts of blocks."""

    stamp: int
    span: slice
    blocks: list[tuple[Block, slice]]
    labels: Labels

    def ids(self) -> Array | range:
        """The objects' ids."""
        if isinstance(self.labels.ids, range):
            return self.labels.ids[self.span]
        return self.labels.given_ids().part(self.span).to_array()

    def metadata(self) -> Iterator[dict[str, Any] | None] | None:
        """The objects' dicts: those given, or else those from their files."""
        if self.labels.metadata is not None:
            return staged_metadata(self.labels.metadata, self.span)
        if all(block.metadata is None for block, _ in self.blocks):
            return None
        return (row for block, own in self.blocks for row in staged_metadata(block.metadata, own))


def _with_run(
    collection: Collection, state: ShardState, run: Run, settings: dict[str, Any]
) -> ShardState:
    collection.set_settings(settings)  # A metric learns the form of its objects from the first.
    if not len(collection.snapshot()):
        collection.forget_id_kind()  # An undone write may have left it with another.
    metric = metric_of(collection.snapshot())
    first, *others = (block.rows(metric, own) for block, own in run.blocks)
    rows = first.concat(others, Workspace(collection.scratch).allocate) if others else first
    collection.add([rows], run.ids(), run.metadata())
    return state.with_run(run.stamp, len(rows))


def _change(ids: list[Any], run: Run | None, settings: dict[str, Any], shard: Shard) -> Change:
    """Remove the objects with these ids, and then add the run."""

    def change(collection: Collection, state: ShardState) -> ShardState:
        if state.last_write > shard.writes:
            return state
        if ids:
            state = replace(
                state.without(collection.snapshot(), ids), last_removal=shard.writes + 1
            )
            collection.remove(ids)
        return state if run is None else _with_run(collection, state, run, settings)

    return change


def add(run: Run, settings: dict[str, Any], shard: Shard) -> Any:
    """Add a run. Queries do not see it until the manifest commits the write."""
    return shard.apply(ADD, _change([], run, settings, shard))


def remove(ids: list[Any], shard: Shard) -> Any:
    """Remove objects that the shard is known to hold."""
    return shard.apply(REMOVE, _change(ids, None, {}, shard))


def upsert(ids: list[Any], run: Run | None, settings: dict[str, Any], shard: Shard) -> Any:
    """Remove the objects that the shard holds of those replaced, and add its run of the new."""
    return shard.apply(UPSERT, _change(ids, run, settings, shard))


def update(ids: list[Any], metadata: Any, drop: list[str], shard: Shard) -> Any:
    """Change the metadata of objects that the shard is known to hold."""

    def change(collection: Collection, state: ShardState) -> ShardState:
        if state.last_write > shard.writes:
            return state
        collection.update(ids, metadata, drop)
        # The old values are gone, so it overtakes an earlier query as a removal does.
        return replace(state, last_removal=shard.writes + 1)

    return shard.apply(UPDATE, change)


def rehearse_update(ids: list[Any], metadata: Any, drop: list[str], shard: Shard) -> None:
    """Work out an update and forget it, to see whether some object's metadata refuses it."""
    with shard.reading() as shard_snapshot:
        edits.updated(shard_snapshot.snapshot, ids, metadata, drop)


def rehearse(run: Run, settings: dict[str, Any], shard: Shard) -> None:
    """Index a run in memory and forget it, to see whether the user's own code raises."""
    indexer = open_indexer(settings, **shard.own_code)
    first, *others = (block.rows(indexer.metric, own) for block, own in run.blocks)
    indexer.index(first.concat(others), Workspace())


def undo(shard: Shard) -> Any:
    """Take back the run of an addition that was never committed, if the shard has it."""

    def change(collection: Collection, state: ShardState) -> ShardState:
        kept = state.runs_up_to(shard.writes)
        if kept < len(state.stamps):
            collection.remove(collection.snapshot().ids()[shard.count :])
        return replace(state, stamps=state.stamps[:kept], lengths=state.lengths[:kept])

    return shard.apply(UNDO, change)
