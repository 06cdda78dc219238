"""Keeping Ctrl-C from leaving a lock held or a transaction open."""

import traceback
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def interruptible(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make sure that the function's generator-based `with` blocks end, even on Ctrl-C.

    An interrupt that lands inside `__enter__` or `__exit__` leaves the generator suspended for as
    long as the traceback lives, and a notebook keeps the last one. Later writes would join a
    transaction that never commits. Clearing the traceback's frames closes the generator.
    """

    @wraps(function)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **options)
        except KeyboardInterrupt as interrupt:
            traceback.clear_frames(interrupt.__traceback__)
            raise

    return guarded
