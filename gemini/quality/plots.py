"""Matplotlib figures. None opens a window: call `savefig`, or let a notebook show it."""

from collections import Counter
from collections.abc import Hashable, Iterable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gemini.extras import require
from gemini.inputs.arrays import as_matrix
from gemini.quality.comparison import Comparison, Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COLOURS, _LONGEST_LABEL = 20, 40
_GREY = "0.8"


def _figure(width: float, height: float) -> "Figure":
    figure: type[Figure] = require("matplotlib.figure", "plots").Figure
    return figure(figsize=(width, height), dpi=120, layout="constrained")


def _by_method(comparison: Comparison) -> dict[str, list[Trial]]:
    if not comparison.trials:
        raise ValueError("the comparison holds no trials to plot")
    methods: dict[str, list[Trial]] = {}
    for trial in comparison.trials:
        methods.setdefault(trial.method, []).append(trial)
    return methods


def plot_distortion(comparison: Comparison) -> "Figure":
    """Draw a panel for each method, with a histogram of its distance ratios at each dimension.

    Parameters
    ----------
    comparison : Comparison
        What `compare` gave.

    Returns
    -------
    matplotlib.figure.Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    ValueError
        If the comparison holds no trials.
    ModuleNotFoundError
        If the `plots` extra is not installed.

    Examples
    --------
    >>> from gemini.embeddings import DCT, PCA
    >>> from gemini.quality import compare
    >>> comparison = compare(np.tri(20), [PCA(), DCT()], [2, 4])
    >>> [panel.get_title() for panel in plot_distortion(comparison).axes]
    ['PCA', 'DCT']
    """
    methods = _by_method(comparison)
    columns = min(len(methods), 3)
    rows = -(-len(methods) // columns)
    figure = _figure(4.2 * columns + 1, 2.8 * rows + 0.4)
    widest = max(np.quantile(trial.quality.ratios, 0.995) for trial in comparison.trials)
    edges = np.linspace(0, 1.05 * max(widest, 1), 106)
    dimensions = sorted({trial.dimension for trial in comparison.trials})
    palette = require("matplotlib", "plots").colormaps["viridis"]
    colours = dict(zip(dimensions, palette(np.linspace(0, 0.9, len(dimensions))), strict=True))
    outlines = {}
    for at, (name, trials) in enumerate(methods.items(), 1):
        panel = figure.add_subplot(rows, columns, at)
        for trial in trials:
            ratios, colour = trial.quality.ratios, colours[trial.dimension]
            shares = np.histogram(ratios, edges)[0] / len(ratios)
            outlines[trial.dimension] = panel.stairs(shares, edges, color=colour)
        panel.axvline(1, color="0.4", linestyle=":")
        panel.set_title(name, fontsize=10, parse_math=False)
        panel.set(xlabel="reduced distance / true distance", ylabel="share of pairs")
    shown = [outlines[dimension] for dimension in dimensions]
    figure.legend(shown, list(map(str, dimensions)), title="dimension", loc="outside right upper")
    return figure


def plot_candidates(comparison: Comparison) -> "Figure":
    """Draw the share of objects that a query refines against the dimension, for each method.

    Parameters
    ----------
    comparison : Comparison
        What `compare` gave.

    Returns
    -------
    matplotlib.figure.Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    ValueError
        If the comparison holds no trials.
    ModuleNotFoundError
        If the `plots` extra is not installed.

    Examples
    --------
    >>> from gemini.embeddings import DCT, PCA
    >>> from gemini.quality import compare
    >>> comparison = compare(np.tri(20), [PCA(), DCT()], [2, 4])
    >>> plot_candidates(comparison).savefig("candidates.png")
    """
    figure = _figure(9, 4.8)
    panel = figure.add_subplot()
    for name, trials in _by_method(comparison).items():
        is_sound = trials[0].contractive
        points = [(trial.dimension, 100 * trial.quality.refined) for trial in trials]
        label = name if is_sound else f"{name}, may miss"
        panel.plot(*zip(*points, strict=True), "o-" if is_sound else "x--", label=label)
    if best := comparison.recommended:
        ring: dict[str, Any] = {"markersize": 14, "fillstyle": "none", "label": "recommended"}
        panel.plot(best.dimension, 100 * best.quality.refined, "ko", **ring)
    panel.set_xscale("log", base=2)
    panel.set(yscale="log", xlabel="dimension")
    panel.set_ylabel(f"% of objects refined for the {comparison.k} nearest")
    for axis in panel.xaxis, panel.yaxis:
        axis.set_major_formatter("{x:g}")
    panel.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=9)
    return figure


def _is_missing(label: object) -> bool:
    return label is None or (isinstance(label, Real) and not np.isfinite(float(label)))


def _shortened(label: object) -> str:
    text = " ".join(str(label).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def plot_map(
    coordinates: ArrayLike, labels: Iterable[Hashable] | None = None, title: str | None = None
) -> "Figure":
    """Draw a scatter plot of the first two coordinates, coloured by a label.

    Parameters
    ----------
    coordinates : array_like
        One row per object.
    labels : sequence, optional
        One per row. More than 20 different numbers get a colour scale. Otherwise the 20
        commonest labels get a colour each, and the rest are grey.
    title : str, optional
        Shown above the plot.

    Returns
    -------
    matplotlib.figure.Figure
        Call its `savefig`, or let a notebook show it.

    Raises
    ------
    ValueError
        If the numbers of rows and labels differ.
    ModuleNotFoundError
        If the `plots` extra is not installed.

    Examples
    --------
    >>> plot_map([[0, 0], [1, 2], [3, 1]], ["red", "white", "red"]).savefig("map.png")
    """
    points = as_matrix(coordinates)[0]
    x, y = points[:, 0], points[:, 1] if points.shape[1] > 1 else np.zeros(len(points))
    labels = labels.tolist() if labels is not None and hasattr(labels, "tolist") else labels
    labels = None if labels is None else [None if _is_missing(each) else each for each in labels]
    if labels is not None and len(labels) != len(points):
        raise ValueError(f"there are {len(points)} rows of coordinates but {len(labels)} labels")
    figure = _figure(9, 7)
    panel = figure.add_subplot()
    panel.set_aspect("equal", "datalim")
    panel.set_title(title or "", parse_math=False)
    dots: dict[str, Any] = {"s": min(max(20_000 / max(len(points), 1), 3), 36), "linewidths": 0}
    counts = Counter(label for label in labels or () if label is not None)
    is_numeric = all(isinstance(label, Real) for label in counts)
    if labels is None:
        panel.scatter(x, y, **dots)
    elif is_numeric and len(counts) > MOST_COLOURS:
        scale = require("matplotlib", "plots").colormaps["viridis"].with_extremes(bad=_GREY)
        values = np.array(labels, float)
        bar = figure.colorbar(panel.scatter(x, y, c=values, cmap=scale, plotnonfinite=True, **dots))
        if all(isinstance(label, Integral) for label in counts):
            bar.locator.set_params(integer=True)  # type: ignore[call-arg]
    else:
        common = [label for label, _ in counts.most_common(MOST_COLOURS)]
        _colour_by_class(panel, x, y, labels, sorted(common, key=None if is_numeric else str), dots)
    return figure


def _colour_by_class(
    panel: Any, x: Any, y: Any, labels: list[Any], classes: list[Any], dots: dict[str, Any]
) -> None:
    palette = require("matplotlib", "plots").colormaps["tab20"].colors
    colours = dict(zip(classes, palette[::2] + palette[1::2], strict=False))
    order = np.random.default_rng(0).permutation(len(x))  # Or the last class would hide the others.
    panel.scatter(
        x[order], y[order], color=[colours.get(labels[at], _GREY) for at in order], **dots
    )
    keys = [(_shortened(label), colour) for label, colour in colours.items()]
    if any(label not in colours for label in labels):
        keys.append(("other or none", _GREY))
    marks = [panel.plot([], [], "o", color=colour)[0] for _, colour in keys]
    legend = panel.figure.legend(marks, ["label"] * len(keys), loc="outside right upper")
    # Set afterwards, as Matplotlib would drop a name that starts with _ and typeset one with $.
    for text, (name, _) in zip(legend.get_texts(), keys, strict=True):
        text.set(text=name, parse_math=False)
