"""Passing a named tuple to subroutines by its address.

Numba passes a tuple as all its fields and an array as seven or more, so a call with a tuple of
thirty arrays copies 250 words, and is slow to compile.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from index_store.native.jit import instruction


class Reference(types.Type):  # type: ignore[misc]
    """The Numba type of a pointer to a named tuple. Its attributes are the tuple's."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"Reference({target})")

    def field_type(self, name: str) -> Any:
        """A field that is itself a named tuple is given by reference too."""
        kind = self.target[self.target.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


def _model(manager: Any, kind: Reference) -> Any:
    pointer = manager.lookup(kind.target).get_value_type().as_pointer()
    return models.PrimitiveModel(manager, kind, pointer)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field_type(name) if name in kind.target.fields else None


def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    field = cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name))
    return field if isinstance(kind.field_type(name), Reference) else builder.load(field)


register_model(Reference)(_model)
infer_getattr(_Fields)
lower_getattr_generic(Reference)(_read_field)


@instruction
def refer_to(_: Any, fields: Any) -> Any:
    """A reference to a copy of a named tuple, valid until the calling `subroutine` returns.

    It keeps no array alive, so a `kernel` must not call this itself.
    """

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return Reference(fields)(fields), emit
