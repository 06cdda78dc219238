"""Passing a named tuple to subroutines by its address.

Numba passes a tuple as all its fields and an array as seven or more, so a call with a tuple of
thirty arrays copies 250 words, and is slow to compile.
"""

from typing import Any

from index_store.native.jit import instruction
from index_store.native.lazy import cgutils, extending, extension, types


@extension
def Reference() -> Any:
    """The Numba type of a pointer to a named tuple. Its attributes are the tuple's."""
    from numba.core.typing.templates import AttributeTemplate

    class Pointer(types.Type):  # type: ignore[misc]
        def __init__(self, target: Any) -> None:
            self.target = target
            super().__init__(name=f"Reference({target})")

        def field_type(self, name: str) -> Any:
            # A field that is itself a named tuple is given by reference too.
            kind = self.target[self.target.fields.index(name)]
            return Pointer(kind) if isinstance(kind, types.BaseNamedTuple) else kind

    class Fields(AttributeTemplate):  # type: ignore[misc]
        key = Pointer

        def generic_resolve(self, kind: Pointer, name: str) -> Any:
            return kind.field_type(name) if name in kind.target.fields else None

    def model(manager: Any, kind: Pointer) -> Any:
        pointer = manager.lookup(kind.target).get_value_type().as_pointer()
        return extending.models.PrimitiveModel(manager, kind, pointer)

    def read_field(context: Any, builder: Any, kind: Pointer, pointer: Any, name: str) -> Any:
        field = cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name))
        return field if isinstance(kind.field_type(name), Pointer) else builder.load(field)

    extending.register_model(Pointer)(model)
    extending.infer_getattr(Fields)
    extending.lower_getattr_generic(Pointer)(read_field)
    return Pointer


@instruction
def refer_to(_: Any, fields: Any) -> Any:
    """A reference to a copy of a named tuple, valid until the calling `subroutine` returns.

    It keeps no array alive, so a `kernel` must not call this itself.
    """

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return Reference(fields)(fields), emit
