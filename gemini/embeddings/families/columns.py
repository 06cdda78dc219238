"""The names of a data frame's columns, which must not change between `fit` and `transform`."""

from collections.abc import Hashable, Sequence

_MOST_SHOWN = 5


def column_names(objects: object) -> list[Hashable]:
    """The column labels of a pandas, Polars or Arrow table; none for anything else."""
    for attribute in "column_names", "columns":  # Arrow's `columns` holds the values.
        if hasattr(type(objects), attribute):
            return list(getattr(objects, attribute))
    return []


def check_columns(objects: object, fitted: Sequence[Hashable]) -> None:
    """Refuse labelled columns that are not the fitted ones, in scikit-learn's words.

    Columns without labels count by position.
    """
    is_one_row = hasattr(objects, "iloc") and getattr(objects, "ndim", 2) == 1
    given = list(objects.index) if is_one_row else column_names(objects)  # type: ignore[attr-defined]
    if not given or not fitted or given == list(fitted):
        return
    unseen, missing = set(given) - set(fitted), set(fitted) - set(given)
    if (unseen or missing) and (is_one_row or _are_positions(given) or _are_positions(fitted)):
        return
    lines = ["The feature names should match those that were passed during fit."]
    for title, names in (
        ("unseen at fit time", unseen),
        ("seen at fit time, yet now missing", missing),
    ):
        if names:
            shown = [f"- {name}" for name in sorted(map(str, names))[:_MOST_SHOWN]]
            lines += [f"Feature names {title}:", *shown, *["- ..."] * (len(names) > _MOST_SHOWN)]
    if not unseen and not missing:
        lines.append("Feature names must be in the same order as they were in fit.")
    raise ValueError("\n".join(lines) + "\n")


def _are_positions(names: Sequence[Hashable]) -> bool:
    """Whether these are the labels that pandas gives to columns that have none."""
    return list(names) == list(range(len(names)))
