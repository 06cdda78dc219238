"""`dtype=`: the type that an index keeps its vectors in, whatever type they come in."""

from typing import Any

import numpy as np

from index_store.native.threads import spans
from index_store.rows import CHUNK_BYTES, Array

_CHOICES = "float16, float32, float64 or an integer type"


def dtype_name(dtype: Any) -> str:
    """The name of a dtype that vectors can be kept in."""
    if "bfloat16" in str(dtype):
        raise ValueError(
            "vectors cannot be kept as bfloat16; dtype='float32' holds every such value, and "
            "'float16' takes half the space"
        )
    try:
        parsed = np.dtype(str(dtype)[6:] if str(dtype).startswith("torch.") else dtype)
    except (TypeError, ValueError):
        raise TypeError(f"dtype must be {_CHOICES}, not {dtype!r}") from None
    if parsed.kind not in "iuf" or parsed.itemsize > 8:
        raise ValueError(f"dtype must be {_CHOICES}, not {parsed}")
    return str(parsed.name)


def cast_rows(values: Array, dtype: str, first_row: int) -> Array:
    """Finite rows in the stored type. Floats are rounded to the nearest; integers must be exact."""
    if values.dtype == dtype:
        return values
    cast = np.empty(values.shape, dtype)
    for span in spans(len(values), CHUNK_BYTES // max(values[:1].nbytes, 1) + 1):
        with np.errstate(all="ignore"):
            cast[span] = values[span]
        if cast.dtype.kind == "f":
            lost, limit = np.isinf(cast[span]), f"of at most {float(np.finfo(dtype).max):g}"
        else:
            least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
            given = values[span].astype(np.float64) if values.dtype.kind in "bf" else values[span]
            lost = (cast[span] != given) | (given < least) | (given >= most + 1)
            limit = f"that are whole, from {least} to {most}"
        if lost.any():
            row, column = np.argwhere(lost)[0]
            raise ValueError(
                f"row {first_row + span.start + row} holds {values[span][row, column]} in column "
                f"{column}, but this index's dtype, {dtype}, takes only numbers {limit}"
            )
    return cast
