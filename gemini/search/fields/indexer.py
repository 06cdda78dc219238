"""Building and loading the segments of an index with fields, each field by its own indexer."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from gemini.fields.field_type import FieldType, record_from_json
from gemini.fields.inputs import expect_known
from gemini.fields.rows import FieldRows
from gemini.fields.schema import Schema
from gemini.models import Model
from gemini.search.fields.salvage import salvage_objects
from gemini.search.fields.segments import FieldSegments
from gemini.search.planner import SegmentIndexer
from gemini.search.searchers.base import Searcher
from index_store.rows import Array, Arrays, Rows, add_prefix, strip_prefix
from index_store.segment import Indexed
from index_store.workspace import Workspace

OwnCode = Mapping[str, Any]  # What the user gave for one field: `metric`, `embedding` and `model`.
_OPTIONS = "embedding", "tree", "exact", "dtype"


class FieldsIndexer:
    """The indexer of a `Schema`. Objects keep their order, and each field takes its own."""

    def __init__(self, settings: dict[str, Any], own_code: Mapping[str | None, OwnCode]) -> None:
        stored = settings["metric"]["fields"]
        _expect_same_kind(own_code, [field["name"] for field in stored])
        self.indexers: list[SegmentIndexer] = []
        fields = []
        for field in stored:
            try:
                indexer, field_type = _open_field(field, **own_code.get(field["name"], {}))
            except ValueError as error:
                if field["name"] is None:
                    raise
                raise ValueError(f"in the field {field['name']!r}, {error}") from error
            self.indexers.append(indexer)
            fields.append(field_type)
        self.metric = Schema(fields)
        self.exact = all(indexer.exact for indexer in self.indexers)
        self.compiled = all(indexer.compiled for indexer in self.indexers)
        self.salvage_objects = partial(salvage_objects, self.metric)
        self.either_path = self.indexers[0].either_path

    def summary(self) -> dict[str, Any]:
        """The options, as `Index.info` shows them."""
        by_name = {}
        for field, indexer in zip(self.metric.fields, self.indexers, strict=True):
            model = {} if field.record is None else {"model": field.record.name}
            by_name[field.name] = summary_of_field(indexer, field.options) | model
        if not self.metric.is_named:
            return by_name[None]
        whole = {"metric": repr(self.metric), "width": None, "embedding": None, "tree": None}
        return whole | {"exact": self.exact, "fields": by_name}

    def load_objects(self, arrays: Arrays) -> Rows:
        """Stored objects in the schema's form."""
        return self.metric.load(arrays)

    def _values(self, objects: Rows) -> list[tuple[SegmentIndexer, Rows]]:
        columns = zip(self.indexers, cast(FieldRows, objects).columns, strict=True)
        return [(indexer, each.values) for indexer, each in columns if each.values is not None]

    def _may_postpone(self, objects: Rows) -> bool:
        return all(indexer.may_postpone(values) for indexer, values in self._values(objects))

    def postpones(self, objects: Rows) -> bool:
        """Whether `index` is known to give `None` for these objects at present."""
        is_blocked = any(indexer.postpones(values) for indexer, values in self._values(objects))
        return is_blocked and self._may_postpone(objects)

    def index(
        self, objects: Rows, workspace: Workspace, earlier: Sequence[FieldSegments] = ()
    ) -> Indexed | None:
        """Index every field that has values, or none if all are small and one lacks its kernels."""
        if self.postpones(objects):
            return None
        may_postpone = self._may_postpone(objects)
        rows = cast(FieldRows, objects)
        columns = list(rows.columns)
        recipes: list[dict[str, Any] | None] = [None] * len(columns)
        arrays: dict[str, Array] = {}
        for field, indexer in enumerate(self.indexers):
            if (values := columns[field].values) is None:
                continue
            alike = [own.searcher for each in earlier if (own := each[field]) and own.searcher]
            index = indexer.index if may_postpone else indexer.index_now
            if (indexed := index(values, workspace, alike)) is None:
                return None
            columns[field] = columns[field].rearranged(indexed.objects, indexed.order)
            recipes[field] = indexed.recipe
            arrays |= add_prefix(str(field), indexed.arrays)
        order = np.arange(len(rows), dtype=np.int32)
        return Indexed(order, FieldRows(columns, rows.texts), {"fields": recipes}, arrays)

    def load_searcher(self, recipe: dict[str, Any], objects: Rows, arrays: Arrays) -> FieldSegments:
        """Each field's searcher, for what `index` gave."""
        rows = cast(FieldRows, objects)
        searchers: list[Searcher | None] = []
        for field, (own, column) in enumerate(zip(recipe["fields"], rows.columns, strict=True)):
            if own is None or column.values is None:
                searchers.append(None)
            else:
                own_arrays = strip_prefix(str(field), arrays)
                searchers.append(self.indexers[field].load_searcher(own, column.values, own_arrays))
        return FieldSegments.of(rows, searchers)


def summary_of_field(indexer: SegmentIndexer, settings: dict[str, Any]) -> dict[str, Any]:
    """The options of one field, named or not, as `Index.info` shows them."""
    metric, embedding, tree = indexer.plan
    return {
        "metric": repr(metric),
        "width": getattr(metric, "width", None),
        **({"dtype": settings["dtype"]} if "dtype" in settings else {}),
        "embedding": None if embedding is None else repr(embedding),
        "tree": tree,
        "exact": indexer.exact,
    }


def _expect_same_kind(own_code: Mapping[str | None, OwnCode], names: list[str | None]) -> None:
    if names[0] is None and any(name is not None for name in own_code):
        raise ValueError("this index was built without `fields`")
    if names[0] is not None:
        if None in own_code:
            listed = ", ".join(map(repr, names))
            raise ValueError(f"this index has the fields {listed}; give their options in `fields`")
        expect_known(own_code, names)


def _open_field(
    stored: dict[str, Any], metric: Any = None, embedding: Any = None, model: Model | None = None
) -> tuple[SegmentIndexer, FieldType]:
    indexer = SegmentIndexer(stored, metric, embedding)
    options = {name: stored[name] for name in _OPTIONS if name in stored}
    if "model" not in stored:
        if model is not None:
            raise ValueError(f"this index was built without a model, not with {model.name}")
        return indexer, FieldType(stored["name"], indexer.metric, options)
    record = record_from_json(stored["model"])
    if model is None:
        model = Model.recorded(record.name)
    elif model.name != record.name:  # Say so at once if it is another model, and not a moved one.
        model.verify(record)
    return indexer, FieldType(stored["name"], indexer.metric, options, model, record)
