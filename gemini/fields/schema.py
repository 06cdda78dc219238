"""The fields of an index as one metric, which reads, stores and returns objects field by field."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from gemini.fields.columns import ABSENT, FieldColumn
from gemini.fields.field_type import FieldType, FieldValues
from gemini.fields.inputs import expect_known, values_by_field
from gemini.fields.rows import FieldQueries, FieldRows
from gemini.fields.texts import Texts, TextTable
from gemini.metrics.base import NO_FIELDS_TO_WEIGH, Batch, Distance
from index_store.rows import Array, Arrays, Rows

Result = TypeVar("Result")


class _Prepared(dict[int, FieldValues]):
    """Objects on which the models have run, by the numbers of the fields that got values."""


class Schema(Distance):
    """The fields of an index. A single field may have no name, and then takes its values bare."""

    name = "fields"
    least = -math.inf  # The least of a query's own fields is checked when it is searched.

    def __init__(self, fields: Sequence[FieldType]) -> None:
        self.fields = tuple(fields)
        self.names = tuple(field.name for field in fields)
        self.is_named = self.names[0] is not None

    def _in_field(self, at: int, step: Callable[..., Result], *arguments: Any) -> Result:
        """`step(field, *arguments)`, whose errors name the field."""
        field = self.fields[at]
        try:
            return step(field, *arguments)
        except (TypeError, ValueError) as error:
            if not self.is_named or type(error) not in (TypeError, ValueError):
                raise
            raise type(error)(f"in the field {field.name!r}, {error}") from error

    def prepare(self, objects: Any) -> _Prepared:
        if isinstance(objects, _Prepared):
            return objects
        return _Prepared(
            (at, self._in_field(at, FieldType.prepare, values))
            for at, values in enumerate(values_by_field(objects, self.names))
            if values is not None or not self.is_named
        )

    def adapted_to(self, objects: Any) -> Distance:
        fields = list(self.fields)
        for at, values in self.prepare(objects).items():
            fields[at] = self._in_field(at, FieldType.adapted_to, values)
        return self if tuple(fields) == self.fields else Schema(fields)

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        given = self.prepare(objects)
        if not given:
            raise ValueError(f"an object needs a value in one of the fields {self._listed()}")
        read = {at: self._in_field(at, FieldType.read, given[at], first_row) for at in given}
        size, single = self._common_size(read)
        for at, (column, _) in read.items():
            if column.count and self.fields[at].adapted_to(given[at]).metric is not (
                self.fields[at].metric
            ):
                raise ValueError(
                    f"the field {self.names[at]!r} learns the form of its values from the first "
                    "batch, which had none; add the batches in separate calls"
                )
        numbers = range(len(self.fields))
        columns = [read[at][0] if at in read else FieldColumn(size, None) for at in numbers]
        texts = [_texts_by_object(given[at]) if at in given else None for at in numbers]
        return Batch(FieldRows(columns, TextTable.of(size, texts)), single)

    def _listed(self) -> str:
        return ", ".join(map(repr, self.names))

    def _common_size(self, read: Mapping[int, tuple[FieldColumn, bool]]) -> tuple[int, bool]:
        """How many objects the fields were given, and whether that was one and not a batch."""
        (first, (column, single)), *others = read.items()
        for at, (other, other_single) in others:
            if other.size != column.size:
                raise ValueError(
                    f"the field {self.names[first]!r} has {column.size} values, "
                    f"but {self.names[at]!r} has {other.size}"
                )
            single = single and other_single
        return column.size, single

    def read_queries(self, queries: Any) -> Batch:
        field = self.fields[0]
        if type(queries) is str and len(self.fields) == 1 and field.has_keywords:
            # The general way would take a quarter of the time of a short query.
            column = FieldColumn(1, field.metric.read_queries(queries).rows)
            return Batch(FieldQueries(1, {0: column}, {0: 1.0}), True)
        return self.read_weighted_queries(queries, {})

    def read_weighted_queries(self, queries: Any, weights: Any) -> Batch:
        by_field = self._checked_weights(weights)
        read = {}
        for at, values in enumerate(values_by_field(queries, self.names)):
            if by_field[at] and (values is not None or not self.is_named):
                given = self._in_field(at, FieldType.prepare, values, True)
                read[at] = self._in_field(at, FieldType.read_queries, given)
        if not read:
            raise self._no_field("the query")
        size, single = self._common_size(read)
        columns = {at: column for at, (column, _) in read.items()}
        return Batch(self._as_queries(size, columns, by_field), single)

    def queries_like(self, objects: Rows, weights: Any = None) -> Rows:
        rows = cast(FieldRows, objects)
        by_field = self._checked_weights({} if weights is None else weights)
        columns = {}
        for at, (field, column) in enumerate(zip(self.fields, rows.columns, strict=True)):
            if column.values is None or not by_field[at]:
                continue
            if field.has_keywords:
                texts = rows.texts.of_field(at)
                values = field.metric.read_queries([texts[rank] for rank in column.ranks]).rows
            else:
                values = field.metric.queries_like(column.values)
            columns[at] = column.rearranged(values, np.arange(column.count))
        return self._as_queries(len(rows), columns, by_field)

    def _as_queries(
        self, size: int, columns: dict[int, FieldColumn], weights: Sequence[float]
    ) -> FieldQueries:
        if size and not any(column.count == size for column in columns.values()):
            has_field = np.zeros(size, np.bool_)
            for column in columns.values():
                has_field[column.ranks] = True
            if not has_field.all():
                raise self._no_field(f"query {int(has_field.argmin())}")
        used = {at: column for at, column in columns.items() if column.count}
        return FieldQueries(size, used, {at: weights[at] for at in used})

    def _no_field(self, query: str) -> ValueError:
        return ValueError(
            f"{query} has no value in any field that weighs more than 0; the fields are "
            f"{self._listed()}"
        )

    def _checked_weights(self, weights: Any) -> list[float]:
        """The weight of each field."""
        if type(weights) is dict and not weights:
            return [1.0] * len(self.fields)
        if not isinstance(weights, Mapping):
            raise TypeError(f"weights must be a dict from fields to numbers, not {weights!r:.80}")
        if not self.is_named:
            raise ValueError(NO_FIELDS_TO_WEIGH)
        expect_known(weights, self.names)
        for name, weight in weights.items():
            if isinstance(weight, bool) or not isinstance(weight, Real):
                raise TypeError(f"the weight of {name!r} must be a number, not {weight!r:.80}")
            if not 0 <= float(weight) < math.inf:
                raise ValueError(
                    f"the weight of {name!r} must be finite and at least 0, not {weight}"
                )
        return [float(weights.get(name, 1)) for name in self.names]

    def load(self, arrays: Arrays) -> Rows:
        return FieldRows.from_arrays(arrays, [field.metric for field in self.fields])

    def export(self, objects: Rows) -> Any:
        rows = cast(FieldRows, objects)
        by_field = [self._export_field(rows, at) for at in range(len(self.fields))]
        if not self.is_named:
            return by_field[0]
        return [
            dict(zip(self.names, values, strict=True)) for values in zip(*by_field, strict=True)
        ]

    def _export_field(self, rows: FieldRows, at: int) -> list[Any]:
        """Each object's text if it has one, else its value or `None`."""
        field = self.fields[at]
        column = rows.columns[at]
        exported: list[Any] = rows.texts.of_field(at)
        if column.values is not None and not field.has_keywords and None in exported:
            batch = field.metric.export(column.values)
            for rank, row in enumerate(column.rows.tolist()):
                if row != ABSENT and exported[rank] is None:
                    exported[rank] = batch[row]
        return exported

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        raise TypeError("a sum of fields depends on the whole index, so only a search can give it")

    def settings(self) -> dict[str, Any]:
        return {"fields": [field.settings() for field in self.fields]}

    def agrees_with(self, other: Distance) -> bool:
        return (
            isinstance(other, Schema)
            and len(self.fields) == len(other.fields)
            and all(map(FieldType.agrees_with, self.fields, other.fields))
        )

    def __repr__(self) -> str:
        if not self.is_named:
            return repr(self.fields[0])
        return "{" + ", ".join(f"{field.name!r}: {field!r}" for field in self.fields) + "}"


def _texts_by_object(given: FieldValues) -> Texts | None:
    """A field's texts, with `None` for the objects that have no value."""
    if given.texts is None or given.is_present is None:
        return given.texts
    texts = iter(given.texts)
    return [next(texts) if flag else None for flag in given.is_present.tolist()]
