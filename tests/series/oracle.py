"""DTW and subsequence search by their definitions, in extended precision."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def _wide(values):
    return np.asarray(values).astype(np.float64).astype(np.longdouble)


def _warp(rows, query, band):
    length = len(query)
    band = length if band is None else band
    above = np.full((length + 1, len(rows)), np.inf, np.longdouble)
    above[0] = 0
    for i in range(length):
        costs = np.full_like(above, np.inf)
        for j in range(max(i - band, 0), min(i + band + 1, length)):
            best = np.minimum(np.minimum(above[j], above[j + 1]), costs[j])
            costs[j + 1] = (rows[:, i] - query[j]) ** 2 + best
        above = costs
    return np.sqrt(above[length]).astype(np.float64)


def dtw(objects, query, band):
    return _warp(_wide(objects), _wide(query), band)


def _normalised(rows):
    rows = rows - rows[..., :1]
    rows = rows - rows.mean(axis=-1, keepdims=True)
    spreads = np.sqrt(np.square(rows).mean(axis=-1, keepdims=True))
    return rows / np.where(spreads > 0, spreads, 1)


def every_window(series, query, band=0, normalize=True):
    """The distance, series and offset of every window, by series and then by offset."""
    prepare = _normalised if normalize else np.asarray
    long = [(at, _wide(each)) for at, each in enumerate(series) if len(each) >= len(query)]
    windows = np.vstack([sliding_window_view(each, len(query)) for _, each in long])
    places = [(at, offset) for at, each in long for offset in range(len(each) - len(query) + 1)]
    return _warp(prepare(windows), prepare(_wide(query)), band), *np.array(places).T


def suppressed(ranking, exclusion):
    """The ranked (distance, series, offset) that no earlier survivor is within `exclusion` of."""
    kept, taken = [], set()
    for distance, series, offset in ranking:
        if (series, offset) not in taken:
            kept.append((distance, series, offset))
            taken.update((series, offset + step) for step in range(-exclusion, exclusion + 1))
    return kept
