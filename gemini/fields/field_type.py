"""One field of an index: its metric and stored options, and how its values are read."""

import base64
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from gemini.fields.columns import FieldColumn
from gemini.fields.inputs import as_items, present_flags
from gemini.fields.texts import Texts
from gemini.inputs.stored_type import cast_rows
from gemini.inputs.strings import read_strings
from gemini.metrics.base import Batch, Distance
from gemini.metrics.bm25 import BM25
from gemini.metrics.registry import metric_to_json
from gemini.models import Model, ModelRecord
from index_store.rows import Dense


class FieldValues(NamedTuple):
    """What one field was given, in the form that its metric reads.

    If `is_present` is given, it says which of the objects the `values` belong to.
    """

    values: Any
    is_present: NDArray[np.bool_] | None = None
    texts: Texts | None = None  # One for each value.


def record_to_json(record: ModelRecord) -> dict[str, Any]:
    """A model's record as JSON."""
    probes = base64.b64encode(record.probe_vectors.astype("<f4").tobytes()).decode()
    return {"name": record.name, "width": record.width, "probes": probes}


def record_from_json(stored: dict[str, Any]) -> ModelRecord:
    """The inverse of `record_to_json`."""
    probes = np.frombuffer(base64.b64decode(stored["probes"]), "<f4")
    return ModelRecord(stored["name"], probes.reshape(-1, stored["width"]))


@dataclass(frozen=True, eq=False)
class FieldType:
    """A field as an index knows it. `options` are the settings of an index of this field alone."""

    name: str | None
    metric: Distance
    options: dict[str, Any]
    model: Model | None = None
    record: ModelRecord | None = None

    def settings(self) -> dict[str, Any]:
        """The field as JSON."""
        settings = self.options | {"name": self.name, "metric": metric_to_json(self.metric)}
        return (
            settings if self.record is None else settings | {"model": record_to_json(self.record)}
        )

    @property
    def has_keywords(self) -> bool:
        """Whether it is scored by BM25."""
        return isinstance(self.metric, BM25)

    def prepare(self, given: Any, are_queries: bool = False) -> FieldValues:
        """Find the objects that have no value, and run the model on the others."""
        if isinstance(given, str) and self.has_keywords:
            return FieldValues(given, None, [given])
        items = as_items(given)
        is_present = None
        if (
            items is not None
            and self.name is not None
            and not (flags := present_flags(items)).all()
        ):
            is_present = flags
            given = items = [item for item, flag in zip(items, flags, strict=True) if flag]
        if self.has_keywords:
            texts = items if items is not None else read_strings(given)[0]
            return FieldValues(texts, is_present, texts)
        if self.model is None:
            return FieldValues(given, is_present)
        if _is_model_input(given):
            vectors, texts = self._encode([given], are_queries)
            return FieldValues(vectors[0], None, texts)
        if items is None or not any(map(_is_model_input, items)):
            return FieldValues(given, is_present)
        vectors, texts = self._encode(items, are_queries)
        return FieldValues(vectors, is_present, texts)

    def _encode(self, items: list[Any], are_queries: bool) -> tuple[Any, list[str | None]]:
        """The vectors of texts, pictures and ready vectors, and the texts among them."""
        model = cast(Model, self.model)
        record = cast(ModelRecord, self.record)
        model.verify(record)
        rows = [row for row, item in enumerate(items) if _is_model_input(item)]
        inputs = [_for_model(items[row], model) for row in rows]
        encoded = model.encode_in_batches(inputs, record.width, are_queries=are_queries)
        texts = [item if isinstance(item, str) else None for item in items]
        if len(rows) == len(items):
            return encoded, texts
        vectors = list(items)
        for row, vector in zip(rows, encoded, strict=True):
            vectors[row] = vector
        return vectors, texts

    def adapted_to(self, given: FieldValues) -> "FieldType":
        """This field, with what it learns from its first values or from a model that has moved."""
        if isinstance(given.values, list | tuple) and not given.values:
            return self
        adapted = self
        if (metric := self.metric.adapted_to(given.values)) is not self.metric:
            adapted = replace(adapted, metric=metric)
        model, record = self.model, self.record
        if model and record and model.is_verified and model.has_moved_from(record):
            adapted = replace(adapted, record=record._replace(name=model.name))
        return adapted

    def read(self, given: FieldValues, first_row: int) -> tuple[FieldColumn, bool]:
        """Objects' values, checked, and whether they were one and not a batch."""
        return _as_column(self._read_stored, given, first_row)

    def read_queries(self, given: FieldValues) -> tuple[FieldColumn, bool]:
        """Like `read`, for queries."""
        return _as_column(lambda values, _: self.metric.read_queries(values), given, 0)

    def _read_stored(self, values: Any, first_row: int) -> Batch:
        batch = self.metric.read(values, first_row)
        if "dtype" not in self.options:
            return batch
        converted = cast_rows(cast(Dense, batch.rows).values, self.options["dtype"], first_row)
        return batch._replace(rows=self.metric.read(converted, first_row).rows)

    def agrees_with(self, other: "FieldType") -> bool:
        """Whether both give the same distances."""
        return (
            self.name == other.name
            and self.metric.agrees_with(other.metric)
            and (self.record and self.record.name) == (other.record and other.record.name)
        )

    def __repr__(self) -> str:
        model = "" if self.record is None else f" by {json.dumps(self.record.name)}"
        return f"{self.metric!r}{model}"


def _is_model_input(item: Any) -> bool:
    """Whether it is a text or a picture of Pillow's, and not a ready vector."""
    return isinstance(item, str) or hasattr(item, "getbands")


def _for_model(item: Any, model: Model) -> Any:
    if isinstance(item, str):
        return item.encode(errors="replace").decode()  # A lone surrogate would stop a tokenizer.
    if not model.reads_pictures:
        raise TypeError(f"{model.name} reads only text, and was given a picture")
    return item


def _as_column(
    read: Callable[[Any, int], Batch], given: FieldValues, first_row: int
) -> tuple[FieldColumn, bool]:
    values, is_present, _ = given
    if is_present is None:
        rows, single = read(values, first_row)
        return FieldColumn(len(rows), rows if len(rows) else None), single
    if not is_present.any():
        return FieldColumn(len(is_present), None), False
    try:
        rows, single = read(values, first_row)
    except (TypeError, ValueError):
        # That error counts only the rows that have values. This one names the user's row.
        for row, value in zip(np.flatnonzero(is_present).tolist(), values, strict=True):
            read([value], first_row + row)
        raise
    if single:
        raise ValueError(f"item {int(is_present.argmin())} of the value is missing")
    return FieldColumn.of_present(is_present, rows), False
