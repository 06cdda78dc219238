"""One string, or a batch of them, from whatever holds it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gemini.inputs.dataframes import unwrapped


def read_strings(objects: Any, first_row: int = 0) -> tuple[list[str], bool]:
    """The strings, and whether they were one and not a batch. Rows count from `first_row`."""
    if not isinstance(objects, str):
        objects = unwrapped(objects)
    if isinstance(objects, np.ndarray) and objects.ndim == 0:
        objects = objects.item()
    if isinstance(objects, str):
        return [objects], True
    if getattr(objects, "ndim", 1) != 1:
        raise ValueError(f"expected one column of strings, not shape {objects.shape}")
    if isinstance(objects, bytes | bytearray | Mapping) or not isinstance(objects, Iterable):
        raise TypeError(f"expected a string or a list of strings, not {type(objects).__name__}")
    texts = objects.tolist() if isinstance(objects, np.ndarray) else list(objects)
    for row, text in enumerate(texts, first_row):
        if not isinstance(text, str):
            raise TypeError(f"row {row} holds {text!r:.80}, not a string")
    return texts, False
