"""Results that threads share: caches, and a lock for what is too expensive to compute twice."""

import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Generic, TypeVar

Value = TypeVar("Value")

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Without the lock that Python 3.11 takes, which a forked child may find held for good."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


class Cache(Generic[Value]):
    """Keeps the `capacity` values that were computed last."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: OrderedDict[Hashable, Value] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[..., Value], *arguments: object) -> Value:
        """The value for `key`, or `compute(*arguments)`. Threads may each compute it at once."""
        value = self._values.get(key)
        if value is None:
            value = self._values.setdefault(key, compute(*arguments))
            if len(self._values) > self._capacity:
                with suppress(KeyError):  # Other threads emptied it meanwhile.
                    self._values.popitem(last=False)
        return value


class RepeatCache(Cache[Value]):
    """A `Cache` that keeps a value only from the second time that its key is asked for.

    Keeping every value of a stream of new keys would have each computed in cold memory.
    """

    _MOST_SEEN = 1024

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._seen: set[int] = set()

    def get(self, key: Hashable, compute: Callable[..., Value], *arguments: object) -> Value:
        digest = hash(key)
        if digest in self._seen:
            return super().get(key, compute, *arguments)
        if len(self._seen) >= self._MOST_SEEN:
            self._seen.clear()
        self._seen.add(digest)
        return compute(*arguments)


_lock = threading.RLock()


def one_at_a_time() -> AbstractContextManager[bool]:
    """A lock for slow work that holds the GIL anyway. A forked child finds it free."""
    return _lock


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
