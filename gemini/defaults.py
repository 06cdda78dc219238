"""Defaults that can be told from the same value given by the caller."""

from typing import TypeVar, cast

Value = TypeVar("Value")


class LeftOut:
    """Stands for an option that the caller did not give. A signature shows it as its `default`."""

    def __init__(self, default: object) -> None:
        self.default = default

    def __bool__(self) -> bool:
        return bool(self.default)

    def __repr__(self) -> str:
        return repr(self.default)


def left_out(default: Value) -> Value:
    """A `LeftOut`, which type checkers take for the default itself."""
    return cast(Value, LeftOut(default))
