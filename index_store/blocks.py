"""`with` blocks that always clean up, wherever an exception lands.

A signal handler may raise between any two steps, also on the way into `__exit__` or halfway through
it. So `finally` is not enough, and `contextmanager` is worse: its generator stays suspended for as
long as someone keeps the traceback.

But a `with` statement holds the `__exit__` that it looked up for exactly as long as its block runs,
and no traceback refers to that object. A `GuardedBlock` watches it through a weak reference. If it
dies before it has run to its end, the block is cleaned up there and then, as the exception passes.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self


class _WatchedExit:
    def __get__(
        self, block: "GuardedBlock | None", owner: type["GuardedBlock"]
    ) -> Callable[..., None]:
        if block is None:  # `ExitStack` asks the class.
            return owner._leave
        leave = partial(owner._leave, block)
        if not block._has_begun:
            block._statement = weakref.ref(leave, block._statement_ended)
        return leave


class GuardedBlock:
    """A context manager for one use, whose `release` runs to its end at least once."""

    _has_begun = False
    _statement: weakref.ref[Any] | None = None

    def begin(self) -> None:
        """Take what the block needs, noting each thing where `release` finds it beforehand."""

    def succeed(self) -> None:
        """The block has ended without an exception."""

    def release(self) -> None:
        """Give everything back. It may run again, and after any part of `begin` or of itself."""

    @property
    def is_abandoned(self) -> bool:
        """Whether its `with` statement is over, but a second exception has stopped `release`."""
        statement = self._statement
        return statement is not None and statement() is None

    def __enter__(self) -> Self:
        if self._has_begun:
            raise RuntimeError("this block has been entered before; ask for a new one")
        self._has_begun = True
        try:
            self.begin()
        except BaseException:
            self._end()
            raise
        return self

    def _leave(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self.succeed()
        finally:
            self._end()

    def _end(self) -> None:
        self.release()
        self._statement = None

    def _statement_ended(self, _: object) -> None:
        if self._has_begun:
            self.release()
        self._statement = None

    if TYPE_CHECKING:

        def __exit__(self, *exception: object) -> None: ...

    else:
        __exit__ = _WatchedExit()


class Finally(GuardedBlock):
    """Calls `release` when the block is left. It must be safe to call more than once."""

    def __init__(self, release: Callable[[], object]) -> None:
        self._release = release

    def release(self) -> None:
        self._release()
