"""Numba's names, imported only when something is compiled: a cached kernel runs without them."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from index_store.cache import cached_property


class Lazy:
    """Stands for the module or class that `make` returns, and calls `make` when first used."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.make = make

    @cached_property
    def made(self) -> Any:
        """The module or class itself."""
        return self.make()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools that inspect every object must not cause imports.
            raise AttributeError(name)
        return getattr(self.made, name)

    def __call__(self, *arguments: Any) -> Any:
        return self.made(*arguments)

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value, self.made)


EXTENSIONS: list[Lazy] = []


def extension(register: Callable[[], Any]) -> Any:
    """The class that `register` defines and tells Numba of. It runs before anything is compiled."""
    EXTENSIONS.append(Lazy(register))
    return EXTENSIONS[-1]


types: Any = Lazy(lambda: import_module("numba.core.types"))
cgutils: Any = Lazy(lambda: import_module("numba.core.cgutils"))
extending: Any = Lazy(lambda: import_module("numba.extending"))
