"""Files that hold arrays: NumPy's, HDF5, safetensors, and the formats of benchmarks."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gemini.extras import require
from gemini.media.readers.tables.compression import (
    check_expansion,
    content_suffix,
    is_compressed,
    open_seekable,
)
from gemini.media.readers.tables.table import (
    MAX_WIDTH,
    Parsed,
    TableOptions,
    as_ids,
    folded,
    listed,
    plain,
)
from index_store.rows import Array

BIN_TYPES = {".fbin": "<f4", ".f16bin": "<f2", ".ibin": "<i4", ".u8bin": "u1", ".i8bin": "i1"}
VECS_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
_ANN_BENCHMARKS_METRICS = {"angular": "cosine", "dot": "inner_product", "ip": "inner_product"}


def _as_rows(array: Array) -> Parsed:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"holds values of dtype {array.dtype}, not real numbers")
    if array.ndim > 2 and array.squeeze().ndim <= 2:  # As batches of one are stacked.
        array = np.atleast_2d(array.squeeze())
    if array.ndim not in (1, 2):
        raise ValueError(f"has shape {array.shape}; expected one vector per row")
    # A flat array is one vector, unless it is too long for that: then it is a series.
    rows = array[:, None] if array.ndim == 1 and len(array) > MAX_WIDTH else np.atleast_2d(array)
    return Parsed(rows, range(len(rows)), is_flat=array.ndim == 1)


def _content(path: Path) -> Array:
    """A file's bytes, mapped unless they must be unpacked."""
    if not is_compressed(path):
        return np.memmap(path, np.uint8, mode="r")
    with open_seekable(path) as file:
        return np.frombuffer(file.read(), np.uint8)


def _refuse_names(options: TableOptions) -> None:
    if options.texts:
        raise ValueError("holds numbers, and no column of text")
    if options.columns or (options.id_column is not None and not options.queries):
        raise ValueError("has no named columns, so --id-column and --columns do not apply")


def read_npy(path: Path, options: TableOptions) -> Parsed:
    """Map a `.npy` file. Pickled objects are refused."""
    _refuse_names(options)
    try:
        if is_compressed(path):
            with open_seekable(path) as file:
                array = np.lib.format.read_array(file, allow_pickle=False)
        else:
            array = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        raise ValueError(f"is cut short, or is not an npy array of numbers ({error})") from None
    return _as_rows(array)


def read_vecs(path: Path, options: TableOptions) -> Parsed:
    """Map a file in which each vector follows its length, a little-endian int32."""
    _refuse_names(options)
    content = _content(path)
    size, width = len(content), int.from_bytes(content[:4].tobytes(), "little", signed=True)
    if not 0 < width <= MAX_WIDTH:
        raise ValueError(f"row 0 claims {width:,} values; the limit is 1 to {MAX_WIDTH:,}")
    layout = np.dtype([("width", "<i4"), ("vector", VECS_TYPES[content_suffix(path)], (width,))])
    if size % layout.itemsize:
        raise ValueError(f"row {size // layout.itemsize} is cut short, or the rows differ in width")
    records = content.view(layout)
    if len(uneven := np.flatnonzero(records["width"] != width)):
        row = uneven[0]
        raise ValueError(f"row {row} claims {records['width'][row]} values, but row 0 has {width}")
    return _as_rows(records["vector"])


def read_bin(path: Path, options: TableOptions) -> Parsed:
    """Map a file of DiskANN or big-ann-benchmarks: two little-endian uint32, then the rows."""
    _refuse_names(options)
    content, dtype = _content(path), np.dtype(BIN_TYPES[content_suffix(path)])
    if len(content) < 8:
        raise ValueError("is cut short within its header")
    n_rows, width = content[:8].view("<u4").tolist()
    if len(content) != (size := 8 + n_rows * width * dtype.itemsize):
        raise ValueError(
            f"has {len(content):,} bytes, but the {n_rows:,} rows of {width:,} {dtype.name} "
            f"that its header claims take {size:,}"
        )
    return _as_rows(content[8:].view(dtype).reshape(n_rows, width))


def read_npz(path: Path, options: TableOptions) -> Parsed:
    """Read the matrix of a `.npz` file. Flat arrays of its length are ids and metadata."""
    with open_seekable(path) as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("is not an npz archive, or is cut short")
        file.seek(0)
        archive = np.load(file, allow_pickle=False)
        check_expansion(path, sum(member.file_size for member in archive.zip.infolist()))
        if {"format", "shape", "data"} <= set(archive):
            raise ValueError("holds a SciPy sparse matrix; index it in Python with gemini.Index")
        return _from_arrays(dict(archive), options)


class _Tensor:
    """A tensor that is read only if it is used, since a model's file holds hundreds."""

    dtype = np.dtype(np.float32)  # Stands for any number: the format has no other values.

    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name = file, name
        self.shape = tuple(file.get_slice(name).get_shape())
        self.ndim = len(self.shape)

    def __getitem__(self, where: slice) -> Array:
        if is_bfloat := self._file.get_slice(self._name).get_dtype() == "BF16":
            require("ml_dtypes", "tables")  # Teaches NumPy that dtype.
        values: Array = self._file.get_tensor(self._name)[where]
        return values.astype(np.float32) if is_bfloat else values


def read_safetensors(path: Path, options: TableOptions) -> Parsed:
    """Read the matrix of a safetensors file. bfloat16 becomes float32, which holds it exactly."""
    with require("safetensors", "tables").safe_open(path, framework="np") as file:
        tensors = {name: _Tensor(file, name) for name in file.keys()}  # noqa: SIM118
        return _from_arrays({name: each for name, each in tensors.items() if each.ndim}, options)


def read_hdf5(path: Path, options: TableOptions) -> Parsed:
    """Read HDF5. In the ann-benchmarks layout the objects are `train` and the queries `test`."""
    h5py = require("h5py", "tables")
    arrays = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            arrays[name] = item

    with open_seekable(path) as content, h5py.File(content, "r") as file:
        file.visititems(collect)
        # A dataset may be compressed, or have a shape and no stored values at all.
        chosen = arrays[_matrix_name(arrays, options)]
        beside = (a for a in arrays.values() if a is not chosen and a.shape == chosen.shape[:1])
        check_expansion(path, chosen.nbytes + sum(array.nbytes for array in beside))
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
    if len(candidates) == 1:  # Which may be a mask or the labels, beside the data in a stack.
        candidates += (name for name in numeric if arrays[name].ndim > 2 and name not in candidates)
    if len(candidates) != 1:
        raise ValueError(f"has the arrays {listed(arrays)}; choose the vectors with --array")
    return candidates[0]


def _from_arrays(arrays: Mapping[str, Any], options: TableOptions) -> Parsed:
    if options.columns or options.texts:
        _refuse_names(options)
    chosen = _matrix_name(arrays, options)
    parsed = _as_rows(arrays[chosen][:])
    # Beside a series, an array of its length may be its times.
    length = parsed.vectors.size if parsed.is_flat and options.series else len(parsed.vectors)
    columns = {
        name: [plain(value) for value in array[:].tolist()]
        for name, array in arrays.items()
        if name != chosen and array.shape == (length,)
    }
    ids = None
    if (wanted := options.id_column) is not None:
        spelt = {folded(name): name for name in columns}
        if (name := wanted if wanted in columns else spelt.get(folded(wanted))) is not None:
            ids = as_ids(columns.pop(name))
        elif not options.queries:
            cause = f"has no array {wanted!r} with an id for each vector"
            raise ValueError(f"{cause}; its arrays are {listed(arrays)}")
    if length != len(parsed.vectors):
        parsed = parsed._replace(vectors=parsed.vectors.T, rows=range(length))
    return parsed._replace(ids=ids, others=columns)
