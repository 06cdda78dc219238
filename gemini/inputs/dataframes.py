"""pandas, Polars, Arrow and torch objects as NumPy arrays, known by their methods alone."""

from typing import Any

import numpy as np

from index_store.rows import Array

_NUMPY_FLOATS = ("torch.float16", "torch.float32", "torch.float64")


def unwrapped(objects: Any) -> Any:
    """A tensor, frame or column as an array, sharing its memory if it can. All else is left as is.

    Nothing is checked here: a missing value becomes NaN or an object, and the caller names its row.
    """
    if isinstance(objects, np.ndarray):
        return objects
    if isinstance(objects, list | tuple):
        is_foreign = objects and (_is_tensor(objects[0]) or _is_arrow_list(objects[0]))
        return [unwrapped(item) for item in objects] if is_foreign else objects
    if _is_tensor(objects):
        return _from_tensor(objects)
    if _is_arrow_list(objects):
        return np.asarray(objects.values)
    if not hasattr(objects, "__array__") or isinstance(objects, np.generic):
        return objects
    if hasattr(objects, "columns"):
        return _from_frame(objects)
    return _from_column(objects)


def _is_tensor(value: Any) -> bool:
    return hasattr(value, "detach") and hasattr(value, "device")


def _is_arrow_list(value: Any) -> bool:
    """Whether it is one cell of an Arrow column of lists."""
    return hasattr(value, "as_py") and getattr(value, "values", None) is not None


def _from_tensor(tensor: Any) -> Array:
    if tensor.device.type != "cpu":
        raise TypeError(f"the tensor is on {tensor.device}; call .cpu() on it first")
    tensor = tensor.detach()
    if tensor.is_floating_point() and str(tensor.dtype) not in _NUMPY_FLOATS:
        tensor = tensor.float()  # It holds every value of bfloat16 and the 8-bit floats.
    return np.asarray(tensor.numpy(force=True))


def _from_frame(frame: Any) -> Array:
    if hasattr(frame, "iloc"):  # pandas makes objects of nullable columns and of mixed bools.
        if frame.shape[1] == 0 or all(_is_plain(dtype) for dtype in frame.dtypes):
            return np.asarray(frame)
        columns = [column for _, column in frame.items()]
    elif hasattr(frame, "get_columns"):  # Polars makes numbers of dates that are among numbers.
        if all(dtype.is_integer() or dtype.is_float() for dtype in frame.dtypes):
            return np.asarray(frame)
        columns = frame.get_columns()
    elif hasattr(frame, "num_columns") and frame.num_columns:
        columns = frame.columns
    else:
        return np.asarray(frame)
    arrays = [_from_column(column) for column in columns]
    if len(arrays) == 1 and (arrays[0].ndim > 1 or any(map(np.ndim, arrays[0][:1]))):
        return arrays[0]  # Its one column holds the vectors.
    if all(array.ndim == 1 and array.dtype.kind in "biuf" for array in arrays):
        return np.stack(arrays, axis=1)
    cells = np.empty((len(arrays[0]), len(arrays)), object)
    for place, array in enumerate(arrays):
        cells[:, place] = np.fromiter(array, object, len(array))
    return cells


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def _from_column(column: Any) -> Array:
    width = getattr(getattr(column, "type", None), "list_size", None)
    if width and not column.null_count:  # Arrow's lists of one size lie end to end.
        whole = column
        if hasattr(column, "chunks"):
            whole = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        values = _from_column(whole.flatten())
        return values.reshape(len(column), width, *values.shape[1:])
    plain: Array = np.asanyarray(column)
    return plain
