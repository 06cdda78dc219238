"""Passing a named tuple to subroutines by its address.

Numba passes a tuple as all its fields and an array as seven or more, so a call with a tuple of
thirty arrays copies 250 words, and is slow to compile. From Python, each array costs an allocation.
A reference keeps no array alive, so a `kernel` may read only numbers through one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from index_store.native.jit import FixedTypes, instruction, kernel
from index_store.native.lazy import cgutils, extending, extension, types
from index_store.native.signatures import Pinned
from index_store.native.simd import address_of

ENTRY_WORDS = 256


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
        place = kind.target.fields.index(name)
        field = cgutils.gep_inbounds(builder, pointer, 0, place)
        is_nested = isinstance(kind.target[place], types.BaseNamedTuple)
        return field if is_nested else builder.load(field)

    def unbox(kind: Pointer, pinned: Any, caller: Any) -> Any:
        pointer = caller.pyapi.long_as_voidptr(pinned)
        wanted = caller.context.get_value_type(kind)
        return extending.NativeValue(caller.builder.bitcast(pointer, wanted))

    extending.register_model(Pointer)(model)
    extending.unbox(Pointer)(unbox)
    extending.infer_getattr(Fields)
    extending.lower_getattr_generic(Pointer)(read_field)
    return Pointer


@instruction
def refer_to(_: Any, fields: Any) -> Any:
    """A reference to a copy of a named tuple, valid until the calling `subroutine` returns."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return Reference(fields)(fields), emit


@instruction
def dereference(_: Any, reference: Any) -> Any:
    """A copy of the named tuple at a reference."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.load(values[0])

    return reference.target(reference), emit


@instruction
def write_entry(_: Any, table: Any, index: Any, fields: Any) -> Any:
    """Copy a tuple to the `ENTRY_WORDS` int64 that start at `table[index]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if context.get_abi_sizeof(values[2].type) > 8 * ENTRY_WORDS:
            raise TypeError(f"{fields} does not fit in an entry of a table")
        pointer = address_of(context, builder, signature.args, values)
        builder.store(values[2], builder.bitcast(pointer, values[2].type.as_pointer()))

    return types.void(table, index, fields), emit


@instruction
def read_entry(_: Any, table: Any, index: Any, alike: Any) -> Any:
    """A copy of the tuple that `write_entry` wrote there, which has the type of `alike`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = address_of(context, builder, signature.args, values)
        fields = values[2].type
        return builder.load(builder.bitcast(pointer, fields.as_pointer()), typ=fields)

    return alike(table, index, alike), emit


@kernel
def _fill_entry(table: Any, row: int, fields: Any) -> None:
    write_entry(table, (row, 0), fields)


class Tables:
    """Lays out named tuples of one type, which a kernel can then take as one number."""

    def __init__(self) -> None:
        self._fill = FixedTypes(_fill_entry)

    def of(self, entries: Sequence[tuple[Any, ...]]) -> Pinned:
        """The first of these entries. Its `table` has a row for each."""
        table = np.empty((len(entries), ENTRY_WORDS), np.int64)
        for row, fields in enumerate(entries):
            self._fill.call(table, row, fields)
        first = Pinned(table.ctypes.data)
        first.table = table
        first.entries = entries
        return first


@instruction
def table_entry(_: Any, table: Any, index: Any, alike: Any) -> Any:
    """A reference to the entry that starts at `table[index]`, of the type of reference `alike`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(address_of(context, builder, signature.args, values), values[2].type)

    return alike(table, index, alike), emit


@instruction
def reference_at(_: Any, pinned: Any, alike: Any) -> Any:
    """A reference to the entry at a `Pinned` address, of the type of reference `alike`."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], values[1].type)

    return alike(types.int64, alike), emit
