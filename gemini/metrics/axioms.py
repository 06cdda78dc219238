"""Spot checks of what a user has declared about a distance. They can refute it, not prove it."""

from typing import Any, NamedTuple

import numpy as np

from gemini.metrics.base import Distance
from index_store.native.rounding import ROUNDOFF_64
from index_store.rows import Array, Rows

_POOL, _ANCHORS, _NEIGHBOURS, _STRANGERS = 256, 4, 6, 16
# A distance from an object to itself is taken for rounding up to this share of the largest one.
_NEAR_ZERO = 1e-3


class Sample(NamedTuple):
    """A few objects and all their distances."""

    rows: Rows
    objects: Any
    distances: Array  # [query, object]


def show(value: Any) -> str:
    """An object on one short line, for a message."""
    with np.printoptions(threshold=12, precision=6):
        text = " ".join(line.strip() for line in repr(value).splitlines())
    return text if len(text) <= 160 else f"{text[:157]}..."


def all_distances(metric: Distance, queries: Rows, objects: Rows) -> Array:
    """The matrix [query, object]."""
    everyone, distances = np.arange(len(objects)), np.empty((len(queries), len(objects)))
    for query in range(len(queries)):
        distances[query] = metric.distances(queries, query, objects, everyone)
    return distances


def spot_sample(metric: Distance, objects: Rows) -> Sample:
    """Objects at random and some near neighbours, among which most violations are."""
    rows = objects.sample(_POOL)
    if len(rows) > _STRANGERS + _ANCHORS * _NEIGHBOURS:
        strangers = np.random.default_rng(0).choice(len(rows), _STRANGERS, replace=False)
        from_anchors = all_distances(metric, rows.take(strangers[:_ANCHORS]), rows)
        near = np.argsort(from_anchors, kind="stable")[:, : _NEIGHBOURS + 1]
        rows = rows.take(np.union1d(strangers, near))
    return Sample(rows, metric.export(rows), all_distances(metric, rows, rows))


def worst(excesses: Array) -> tuple[int, ...] | None:
    """Where the largest of the excesses is, if it is positive. NaN counts as none."""
    excesses = np.where(excesses > 0, excesses, 0)
    if not excesses.any():
        return None
    return tuple(map(int, np.unravel_index(excesses.argmax(), excesses.shape)))


def refusal(claim: str, sample: Sample, rows: Any, advice: str) -> ValueError:
    """An error that shows the objects of `rows` as a, b, c and so on."""
    names = (chr(ord("a") + at) if at < 26 else f"x{at}" for at in range(len(rows)))
    shown = (
        f"  {name} = {show(sample.objects[row])}" for name, row in zip(names, rows, strict=True)
    )
    return ValueError("\n".join([f"{claim}, where", *shown, advice]))


def check_metric(metric: Distance, sample: Sample) -> None:
    """Refuse a distance that is not 0 from an object to itself, symmetric and triangular."""
    d, slack = sample.distances, 1 + 3 * metric.relative_error + 4 * ROUNDOFF_64
    with np.errstate(invalid="ignore", over="ignore"):
        # Copies of one object give no scale to judge rounding by.
        own = worst(d.diagonal() - _NEAR_ZERO * d.max()) if np.ptp(d) else None
        lopsided = worst(d - d.T * slack)
        shortcut = worst(d[:, None, :] - (d[:, :, None] + d[None]) * slack)
    if rows := own:
        fault = f"d(a, a) = {d[rows * 2]}, not 0"
    elif rows := lopsided:
        fault = f"d(a, b) = {d[rows]} but d(b, a) = {d.T[rows]}"
    elif rows := shortcut:
        a, b, c = rows
        fault = (
            f"d(a, c) = {d[a, c]} exceeds d(a, b) + d(b, c) = {d[a, b]} + {d[b, c]}, "
            "against the triangle inequality"
        )
    else:
        return
    advice = "Leave out kind to scan, or raise tolerance if this is only rounding."
    raise refusal(f"{metric!r} is not a metric: {fault}", sample, rows, advice)


def _fit_in_space(distances: Array, relative_error: float) -> bool:
    """Whether there are points so far apart: their Gram matrix has no negative eigenvalue."""
    squares = np.square(distances / (distances.max() or 1))
    centring = np.eye(len(squares)) - 1 / len(squares)
    gram = centring @ (squares + squares.T) @ centring / -4
    # Half a square is off by about `relative_error` at most, centring stretches nothing, and a
    # matrix's norm is at most its size times its largest entry.
    doubt = len(squares) * (2 * relative_error + 8 * len(squares) * ROUNDOFF_64)
    return bool(np.linalg.eigvalsh(gram)[0] >= -doubt)


def check_euclidean(metric: Distance, sample: Sample) -> None:
    """Refuse distances that no points in a Euclidean space have (Schoenberg's criterion)."""
    d, rows = sample.distances, list(range(len(sample.rows)))
    if _fit_in_space(d, metric.relative_error):
        return
    for row in list(rows):  # Leave only the objects that are needed to show it.
        others = [other for other in rows if other != row]
        if not _fit_in_space(d[np.ix_(others, others)], metric.relative_error):
            rows = others
    claim = f"{metric!r} is not Euclidean: no points are as far apart as these {len(rows)} objects"
    raise refusal(claim, sample, rows, 'Declare kind="metric" instead.')
