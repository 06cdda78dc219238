"""The types by which a type checker tells one query or id from a batch of them.

A string is also a sequence of strings, so the overloads overlap; the one for a string comes first.
"""

from collections.abc import Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any, Never, TypeAlias
from uuid import UUID

import numpy as np

from gemini.search.results import Hit

Id: TypeAlias = str | int | np.integer[Any] | UUID

_Number: TypeAlias = np.number[Any] | np.bool_
Vector: TypeAlias = Sequence[float | _Number] | np.ndarray[tuple[int], np.dtype[_Number]]
Matrix: TypeAlias = np.ndarray[tuple[int, int], np.dtype[_Number]]
_Object: TypeAlias = str | bytes | Set[Any] | Vector
OneQuery: TypeAlias = _Object | Mapping[str, _Object]
QueryBatch: TypeAlias = Sequence[OneQuery] | Matrix | Mapping[str, Sequence[Vector] | Matrix]
Weights: TypeAlias = Mapping[str, float] | None

# No array has this shape, so it matches only one whose shape the checker does not know. Its
# overload comes first, or such an array would pass for one query even if it is a batch.
UnshapedArray: TypeAlias = np.ndarray[tuple[Never, Never, Never], np.dtype[Any]]

if TYPE_CHECKING:

    class _HitOrHits(list[Hit], Hit):  # type: ignore[misc]
        """What may be used either as a hit or as a list of hits."""

    # With `Any` in the union, a list of these passes for `list[Hit]` and for `list[list[Hit]]`.
    HitOrHits: TypeAlias = _HitOrHits | Any
else:
    HitOrHits = Hit | list[Hit]
