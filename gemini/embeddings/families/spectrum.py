"""The leading singular values and axes of a table."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from gemini.embeddings.families.tables import Centred
from index_store.native.threads import spans
from index_store.rows import Array

_OVERSAMPLING, _FEWEST_BLOCKS, _MOST_BLOCKS = 10, 5, 7
_DROPPED_BLOCKS = 2  # The first add little to the span, whose cost grows as its square.
_SETTLED = 0.01  # No further block is added once the last eigenvalue grows by less than this share.
_SMALL = 512  # A table with no more rows or columns than this is decomposed exactly.
_SPARSE_COST = 8  # A multiplication in a sparse product takes as long as this many dense ones.


class Spectrum(NamedTuple):
    """Singular values, largest first, and their right singular vectors as rows."""

    values: Array
    axes: Array


def orthonormal(columns: Array, roughly: bool = False) -> Array:
    """Orthonormal columns of which the first j span what the first j given do, for every j."""
    gram = (columns.T @ columns).astype(np.float64)
    lengths, count = np.sqrt(gram.diagonal()), len(gram)
    # Cholesky is much the quicker, but leaves the columns off by about u * |inverse|^2.
    allowed_sq = 1e-3 / np.finfo(columns.dtype).eps if roughly else 2 * count
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        inverse = np.linalg.inv(np.linalg.cholesky(gram / np.outer(lengths, lengths)).T)
        if np.square(inverse).sum() < allowed_sq and lengths.min() > 1e-7 * lengths.max():
            mixing = (inverse / lengths[:, None]).astype(columns.dtype)
            basis = np.empty_like(columns)
            for span in spans(count, 64):  # The mixing is triangular.
                np.matmul(columns[:, : span.stop], mixing[: span.stop, span], out=basis[:, span])
            return basis
    basis, triangle = np.linalg.qr(columns)
    return np.asarray(basis * np.where(triangle.diagonal() < 0, -1, 1).astype(basis.dtype))


def _largest_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """At least `count` eigenvalues of a symmetric matrix, largest first, and their vectors."""
    size, matrix = len(matrix), matrix.astype(np.float64, copy=False)
    # SciPy can find just a few, but its BLAS's threads first wait out those of NumPy's.
    if size > 1024 and count < size // 6:
        wanted = size - count, size - 1
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=wanted, check_finite=False)
        if len(values) == count:  # LAPACK may find fewer among equal eigenvalues.
            return values[::-1], vectors[:, ::-1]
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def _krylov(
    gram_times: Callable[[Array], Array], start: Array, count: int, patient: bool
) -> tuple[Array, Array]:
    """The best eigenpairs of G within the span of S, GS, GGS, ... (randomised block Krylov)."""
    most_blocks = _MOST_BLOCKS if patient else _FEWEST_BLOCKS - _DROPPED_BLOCKS
    for _ in range(0 if patient else _DROPPED_BLOCKS):
        start = orthonormal(gram_times(start), roughly=True)
    room = start.shape[1] * most_blocks
    basis, within = np.empty((len(start), room), start.dtype, "F"), np.zeros((room, room))
    block, filled, before = orthonormal(start), 0, -np.inf
    for blocks in range(1, most_blocks + 1):
        new, filled = slice(filled, filled + block.shape[1]), filled + block.shape[1]
        basis[:, new] = block
        known, block = basis[:, :filled], gram_times(block)
        within[:filled, new] = overlaps = known.T @ block
        if blocks == most_blocks:
            break
        if patient and blocks >= _FEWEST_BLOCKS - 1:
            last = np.linalg.eigvalsh(within[:filled, :filled], "U")[-count]
            if last - before <= _SETTLED * last:
                break
            before = last
        # In exact arithmetic only the last two blocks overlap the new one.
        recent = slice(max(filled - 2 * start.shape[1], 0), filled)
        block = orthonormal(block - known[:, recent] @ overlaps[recent], roughly=True)
        # Now all, for what rounding left. A direction that shrinks here was nothing but rounding.
        block -= known @ (known.T @ block)
        lengths_sq, turns = np.linalg.eigh(block.T @ block)
        is_new = lengths_sq > 0.25
        if not is_new.any():
            break
        block = block @ (turns[:, is_new] / np.sqrt(lengths_sq[is_new]))
    upper = np.triu(within[:filled, :filled])
    values, vectors = _largest_eigenpairs(upper + np.triu(upper, 1).T, count)
    return values[:count], basis[:, :filled] @ vectors[:, :count].astype(basis.dtype)


def _is_exact_affordable(table: Centred, count: int) -> bool:
    """Whether the whole Gram matrix costs little, or less than the randomised method."""
    short, long = sorted(table.shape)
    block = count + _OVERSAMPLING
    room = block * _MOST_BLOCKS
    if short <= max(_SMALL, room) or short <= min(2 * _SMALL, long // 10):
        return True
    if scipy.sparse.issparse(table.values):
        numbers = table.values.nnz * _SPARSE_COST
        gram = numbers * numbers / long
    else:
        numbers, gram = short * long, short * short * long
    randomised = 4 * _FEWEST_BLOCKS * numbers * (block + 16) + 4 * (short + room) * room**2
    return bool(gram + 8 * short**3 < randomised)


def leading_spectrum(
    table: Centred, count: int, seed: int | None, patient: bool = False
) -> Spectrum:
    """The first `count` singular values and axes, or all there are; more if they come free.

    The values are in the table's unit. Each axis's largest entry is positive. Where the randomised
    method is used, `patient` lets it go on longer if the values lie close together.
    """
    rows, width = table.shape
    count, is_tall = min(count, rows, width), width <= rows
    if _is_exact_affordable(table, count):
        squares, vectors = _largest_eigenpairs(table.gram(), count)
    else:
        inward, outward = table.times, table.transposed_times
        if not is_tall:
            inward, outward = outward, inward
        shape = min(rows, width), count + _OVERSAMPLING
        start = np.random.default_rng(seed).standard_normal(shape, np.float32)
        start = start.astype(table.values.dtype, copy=False)
        squares, vectors = _krylov(lambda block: outward(inward(block)), start, count, patient)
    if not is_tall:  # The vectors say how to mix the rows into the axes.
        squares, vectors = squares[:count], orthonormal(table.transposed_times(vectors[:, :count]))
    axes = vectors.T.astype(table.values.dtype, copy=False)
    signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])
    return Spectrum(np.sqrt(squares.clip(0)), axes * signs[:, None])
