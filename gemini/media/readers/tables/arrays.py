"""Files that hold arrays: NumPy's, the TEXMEX `vecs` formats and HDF5."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gemini.extras import require
from gemini.media.readers.tables.table import (
    MAX_WIDTH,
    Table,
    TableOptions,
    as_ids,
    as_metadata,
    folded,
    listed,
    plain,
)
from index_store.rows import Array

_VECS_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
_ANN_BENCHMARKS_METRICS = {"angular": "cosine", "dot": "inner_product", "ip": "inner_product"}


def _as_rows(array: Array) -> Array:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"holds values of dtype {array.dtype}, not real numbers")
    if array.ndim not in (1, 2):
        raise ValueError(f"has shape {array.shape}; expected one vector a row")
    # A flat array is one vector, unless it is too long for that: then it is a series.
    return array[:, None] if array.ndim == 1 and len(array) > MAX_WIDTH else np.atleast_2d(array)


def _refuse_names(options: TableOptions) -> None:
    if options.columns or (options.id_column is not None and not options.queries):
        raise ValueError("has no named columns, so --id-column and --columns do not apply")


def read_npy(path: Path, options: TableOptions) -> Table:
    """Map a `.npy` file. Pickled objects are refused."""
    _refuse_names(options)
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        raise ValueError(f"is cut short, or is not an npy array of numbers ({error})") from None
    return Table(_as_rows(array))


def read_vecs(path: Path, options: TableOptions) -> Table:
    """Map a file in which each vector follows its length, a little-endian int32."""
    _refuse_names(options)
    size = path.stat().st_size
    with path.open("rb") as file:
        width = int.from_bytes(file.read(4), "little", signed=True)
    if not 0 < width <= MAX_WIDTH:
        raise ValueError(f"row 0 claims {width:,} values; the limit is 1 to {MAX_WIDTH:,}")
    layout = np.dtype([("width", "<i4"), ("vector", _VECS_TYPES[path.suffix.lower()], (width,))])
    if size % layout.itemsize:
        raise ValueError(f"row {size // layout.itemsize} is cut short, or the rows differ in width")
    records = np.memmap(path, layout, mode="r")
    if len(uneven := np.flatnonzero(records["width"] != width)):
        row = uneven[0]
        raise ValueError(f"row {row} claims {records['width'][row]} values, but row 0 has {width}")
    return Table(records["vector"])


def read_npz(path: Path, options: TableOptions) -> Table:
    """Read the matrix of a `.npz` file. Flat arrays of its length are ids and metadata."""
    if not zipfile.is_zipfile(path):
        raise ValueError("is not an npz archive, or is cut short")
    with np.load(path, allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive):
            raise ValueError("holds a SciPy sparse matrix; index it in Python with gemini.Index")
        return _from_arrays(dict(archive), options)


def read_hdf5(path: Path, options: TableOptions) -> Table:
    """Read HDF5. In the ann-benchmarks layout the objects are `train` and the queries `test`."""
    h5py = require("h5py", "tables")
    arrays = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            arrays[name] = item

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        return _from_arrays(arrays, options)


def declared_metric(path: Path) -> str | None:
    """The metric that an ann-benchmarks file says its vectors are meant for."""
    if path.suffix.lower() not in (".hdf5", ".h5"):
        return None
    try:
        with require("h5py", "tables").File(path, "r") as file:
            name = plain(file.attrs.get("distance"))
    except OSError:  # Reported when the vectors are read.
        return None
    return _ANN_BENCHMARKS_METRICS.get(name, name) if name else None


def _matrix_name(arrays: Mapping[str, Any], options: TableOptions) -> str:
    if options.sheet is not None:
        if options.sheet not in arrays:
            raise ValueError(f"has no array {options.sheet!r}; its arrays are {listed(arrays)}")
        return options.sheet
    if (usual := "test" if options.queries else "train") in arrays:
        return usual
    numeric = [name for name, array in arrays.items() if array.dtype.kind in "biuf"]
    candidates = [name for name in numeric if arrays[name].ndim == 2] or numeric
    if len(candidates) != 1:
        raise ValueError(f"has the arrays {listed(arrays)}; choose the vectors with --array")
    return candidates[0]


def _from_arrays(arrays: Mapping[str, Any], options: TableOptions) -> Table:
    if options.columns:
        _refuse_names(options)
    chosen = _matrix_name(arrays, options)
    vectors = _as_rows(np.asarray(arrays[chosen]))
    columns = {
        name: [plain(value) for value in array[:].tolist()]
        for name, array in arrays.items()
        if name != chosen and array.shape == (len(vectors),)
    }
    ids = None
    if (wanted := options.id_column) is not None:
        spelt = {folded(name): name for name in columns}
        if (name := wanted if wanted in columns else spelt.get(folded(wanted))) is not None:
            ids = as_ids(columns.pop(name), range(len(vectors)))
        elif not options.queries:
            cause = f"has no array {wanted!r} with an id for each vector"
            raise ValueError(f"{cause}; its arrays are {listed(arrays)}")
    return Table(vectors, ids, as_metadata(columns))
