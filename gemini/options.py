"""The options of an index as a user gives them: checked, and turned into its stored settings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from gemini.arguments import adapted_chunks, with_dtype
from gemini.defaults import LeftOut, left_out
from gemini.fields.field import Field
from gemini.fields.field_type import FieldType
from gemini.fields.schema import Schema
from gemini.inputs.stored_type import dtype_name
from gemini.metrics.base import Distance
from gemini.metrics.bm25 import BM25
from gemini.metrics.families.dense import VectorMetric
from gemini.metrics.registry import resolve_metric
from gemini.models import Model
from gemini.search.planner import settings_for
from index_store.cache import cached_property
from index_store.rows import Rows

EUCLIDEAN_UNLESS_IMPLIED = left_out("euclidean")  # `fields` and `model` imply other metrics.


@dataclass(frozen=True)
class IndexOptions:
    """The options that were given. `None` stands for one that was left out.

    `unnamed` holds those of an index without `fields`, whose metric may be `None` too.
    """

    unnamed: Field
    fields: dict[str, Field] | None
    exact: bool | None

    @classmethod
    def checked(
        cls,
        metric: Any = None,
        embedding: Any = None,
        tree: Any = None,
        exact: Any = None,
        dtype: Any = None,
        model: Any = None,
        fields: Any = None,
    ) -> "IndexOptions":
        """The options that a call's arguments make."""
        metric = None if isinstance(metric, LeftOut) else metric
        exact = None if exact is None or isinstance(exact, LeftOut) else bool(exact)
        if isinstance(metric, Mapping | Field):
            raise TypeError(f"metric cannot be {metric!r:.80}; fields are given as fields={{...}}")
        unnamed = _with_loader(Field(metric, model, embedding, tree, dtype))
        if fields is None:
            return cls(unnamed, None, exact)
        for name, value in vars(unnamed).items():
            if value is not None:
                raise ValueError(f"`fields` excludes `{name}`; give that in a gemini.Field")
        if not isinstance(fields, Mapping):
            raise TypeError(f"fields must be a dict from names to metrics, not {fields!r:.80}")
        if not fields:
            raise ValueError("fields must name at least one field")
        for name in fields:
            if not isinstance(name, str) or not name:
                raise TypeError(f"a field's name must be a string that is not empty, not {name!r}")
        named = {
            name: _with_loader(field if isinstance(field, Field) else Field(field))
            for name, field in fields.items()
        }
        return cls(unnamed, named, exact)

    @property
    def own_code(self) -> dict[str, Any]:
        """The arguments of `open_indexer`: what cannot be stored, or must agree with what is."""
        own_code = _own_code(self.unnamed)
        if self.fields is not None:
            own_code["fields"] = {name: _own_code(field) for name, field in self.fields.items()}
        return own_code

    def settings(self) -> dict[str, Any]:
        """What a new, empty index stores."""
        return self._settings(self.new_metric)

    def with_objects(self, objects: Any) -> tuple[dict[str, Any], Iterator[Rows]]:
        """What a new index of these objects stores, and the objects in checked chunks."""
        metric = self.new_metric
        dtype = None if isinstance(metric, Schema) else self.unnamed.dtype
        adapted, chunks = adapted_chunks(metric, objects, dtype)
        return self._settings(adapted), chunks

    @cached_property
    def new_metric(self) -> Distance:
        """The metric of a new index. Finding it runs the models, to record them."""
        exact = self.exact is not False
        if self.fields is not None:
            return Schema([_field_type(name, field, exact) for name, field in self.fields.items()])
        field = self.unnamed
        if field.metric is None:
            field = replace(field, metric="euclidean" if field.model is None else "cosine")
        metric = resolve_metric(field.metric)
        # Only a schema keeps texts beside the values that are searched.
        takes_text = field.model is not None or isinstance(metric, BM25)
        return Schema([_field_type(None, field, exact)]) if takes_text else metric

    def _settings(self, metric: Distance) -> dict[str, Any]:
        field = Field(metric) if isinstance(metric, Schema) else self.unnamed
        return _settings_of(metric, field, self.exact is not False)

    def expect_same(self, stored: dict[str, Any]) -> None:
        """Raise `ValueError` unless the index with this `info` has the options that were given."""
        if self.exact and not stored["exact"]:
            raise ValueError("this index was built with exact=False, not True")
        if self.fields is None:
            _expect_same("", self.unnamed, stored)
            return
        if sorted(self.fields) != sorted(stored["fields"]):
            raise ValueError(
                f"this index was built with the fields {list(stored['fields'])}, "
                f"not {list(self.fields)}"
            )
        for name, field in self.fields.items():
            _expect_same(f"in the field {name!r}, ", field, stored["fields"][name])


def as_arguments(own_code: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `open` that give this `IndexOptions.own_code` again."""
    if "fields" not in own_code:
        return own_code
    return {"fields": {name: Field(**field) for name, field in own_code["fields"].items()}}


def _with_loader(field: Field) -> Field:
    """The field with a `Model` in place of the model's name, so that it is loaded only once."""
    model: Any = field.model
    if model is not None and not isinstance(model, Model):
        model = Model(model)
    return replace(field, model=model)


def _own_code(field: Field) -> dict[str, Any]:
    model = {} if field.model is None else {"model": field.model}
    return {"metric": field.metric, "embedding": field.embedding, **model}


def _settings_of(metric: Distance, field: Field, exact: bool) -> dict[str, Any]:
    return with_dtype(settings_for(metric, field.embedding, field.tree, exact), metric, field.dtype)


def _field_type(name: str | None, field: Field, exact: bool) -> FieldType:
    try:
        metric = resolve_metric(field.metric)
        model: Any = field.model
        record = None
        if model is not None:
            if not isinstance(metric, VectorMetric):
                raise ValueError(
                    f"a model gives vectors, which the metric {metric!r} does not take"
                )
            record = model.record()
            model.is_verified = False  # An index that is already there may have another record.
            metric = metric.adapted_to(record.probe_vectors)
        options = _settings_of(metric, field, exact)
    except (TypeError, ValueError) as error:
        if name is None:
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in the field {name!r}, {error}") from error
    return FieldType(name, metric, options, model, record)


def _expect_same(place: str, field: Field, stored: dict[str, Any]) -> None:
    given = {"tree": field.tree, "dtype": None if field.dtype is None else dtype_name(field.dtype)}
    for name, value in given.items():
        if value not in (None, stored.get(name)):
            raise ValueError(
                f"{place}this index was built with {name}={stored.get(name)!r}, not {value!r}"
            )
