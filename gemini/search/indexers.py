"""The indexer that a collection's settings call for."""

from collections.abc import Mapping
from typing import Any, cast

from gemini.fields.schema import Schema
from gemini.models import Model
from gemini.search.fields.indexer import FieldsIndexer, OwnCode, summary_of_field
from gemini.search.planner import SegmentIndexer
from index_store.snapshot import Snapshot

AnyIndexer = SegmentIndexer | FieldsIndexer


def open_indexer(
    settings: dict[str, Any],
    metric: Any = None,
    embedding: Any = None,
    model: Model | None = None,
    fields: Mapping[str | None, OwnCode] | None = None,
) -> AnyIndexer:
    """The indexer for stored settings. The rest is what the user gave, which must agree."""
    if settings.get("metric", {}).get("name") == Schema.name:
        unnamed = {"metric": metric, "embedding": embedding, "model": model}
        is_given = any(option is not None for option in unnamed.values())
        return FieldsIndexer(settings, {**(fields or {}), **({None: unnamed} if is_given else {})})
    indexer = SegmentIndexer(settings, metric, embedding)
    if fields is not None or model is not None:
        missing = "a model" if fields is None else "`fields`"
        raise ValueError(f"this index was built without {missing}")
    return indexer


def options_of(snapshot: Snapshot) -> dict[str, Any]:
    """An index's options, as `Index.info` shows them."""
    indexer = cast(AnyIndexer, snapshot.indexer)
    if isinstance(indexer, FieldsIndexer):
        return indexer.summary()
    return summary_of_field(indexer, snapshot.settings)
