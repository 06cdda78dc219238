"""A small cache that threads share without a lock."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Keeps the `capacity` values that were computed last."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: OrderedDict[Hashable, Value] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The value for `key`. Threads that miss together may each compute it."""
        value = self._values.get(key)
        if value is None:
            value = self._values.setdefault(key, compute())
            if len(self._values) > self._capacity:
                with suppress(KeyError):  # Other threads emptied it meanwhile.
                    self._values.popitem(last=False)
        return value
