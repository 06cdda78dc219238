"""Users' series and options, checked once on their way in."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from gemini.arguments import check_count
from gemini.inputs.arrays import LARGEST_VALUE, as_real_array
from gemini.metrics.dtw import DTW
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.registry import resolve_metric
from gemini.series.trails import WindowMetric
from index_store.native.dtypes import KINDS
from index_store.rows import Array, Ragged, offsets_of

MOST_STEPS = 1 << 34  # A segment's tree numbers its trails, of 16 windows each, in int32.


def as_window_metric(window: Any, metric: Any, normalize: Any) -> WindowMetric:
    """A user's options for comparing windows."""
    if not isinstance(normalize, bool | np.bool_):
        raise TypeError(f"normalize must be True or False, not {normalize!r}")
    return WindowMetric(check_count("window", window), _as_warping(metric), bool(normalize))


def _as_warping(metric: Any) -> DTW:
    """A user's `metric=`. Euclidean distance is warping that cannot leave the diagonal."""
    resolved = resolve_metric(metric)
    if isinstance(resolved, Euclidean):
        return DTW(0)
    if not isinstance(resolved, DTW):
        raise ValueError(f'subsequences are compared by "euclidean" or DTW(window), not {metric!r}')
    return DTW(resolved.window)


def check_exclusion(exclusion: Any, window: int) -> int:
    """A number of steps; by default the greatest at which two windows overlap."""
    if exclusion is None:
        return window - 1
    if isinstance(exclusion, bool) or not isinstance(exclusion, Integral):
        raise TypeError(f"exclusion must be a whole number of steps or None, not {exclusion!r}")
    if int(exclusion) < 0:
        raise ValueError(f"exclusion must be at least 0, not {exclusion}")
    return int(exclusion)


def read_series(given: Any, window: int) -> tuple[Ragged, Array]:
    """The series that hold a window, and their numbers among those given."""
    listed = [_checked(number, series) for number, series in enumerate(_listed(given))]
    lengths = np.array([len(series) for series in listed], np.int64)
    numbers = np.flatnonzero(lengths >= window)
    if not len(numbers):
        hint = " (a 2-D array is read as one series per row)" if len(listed) > 1 else ""
        raise ValueError(
            f"the window of {window} steps is longer than the longest series, "
            f"which has {lengths.max(initial=0)}{hint}"
        )
    dtype = np.result_type(*{listed[number].dtype for number in numbers}).newbyteorder("=")
    kept = [listed[number] for number in numbers]
    values = np.concatenate(kept, dtype=dtype if dtype in KINDS else np.float64)
    return Ragged(offsets_of(lengths[numbers]), values), numbers


def _listed(given: Any) -> Sequence[Any]:
    """One series or many, as a sequence of them."""
    if isinstance(given, Iterator):
        given = list(given)
    elif not isinstance(given, Sequence | np.ndarray) and hasattr(given, "__array__"):
        given = np.asarray(given)
    is_listing = isinstance(given, Sequence) or (isinstance(given, np.ndarray) and given.ndim)
    return given if is_listing and len(given) and np.ndim(given[0]) else [given]


def _checked(number: int, series: Any) -> Array:
    if np.ma.is_masked(series):
        offset = np.flatnonzero(series.mask)[0]
        raise ValueError(f"series {number} is masked at offset {offset}; fill the gap or split it")
    values = as_real_array(series, number)
    if values.ndim != 1:
        raise ValueError(f"series {number} must be 1-D, but has the shape {values.shape}")
    if len(values) > MOST_STEPS:
        raise ValueError(
            f"series {number} has {len(values):,} steps, but the most is {MOST_STEPS:,}; "
            "split it into series that overlap by a window"
        )
    if values.dtype.kind == "f":
        is_usable = np.abs(values) <= min(LARGEST_VALUE, float(np.finfo(values.dtype).max))
        if not is_usable.all():
            offset = int(np.argmin(is_usable))
            raise ValueError(
                f"series {number} holds {str(values[offset]).replace('nan', 'NaN')} at offset "
                f"{offset}; values must be finite and at most {LARGEST_VALUE:g} in magnitude"
            )
    return values
