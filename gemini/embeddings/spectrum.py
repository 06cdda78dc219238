"""The leading singular values and axes of a table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from gemini.embeddings.tables import Centred
from index_store.rows import Array

_OVERSAMPLING, _KRYLOV_BLOCKS = 10, 5
_SMALL = 512  # A table with no more rows or columns than this is decomposed exactly.
_SPARSE_COST = 10  # A multiplication in a sparse product takes as long as this many dense ones.


class Spectrum(NamedTuple):
    """Singular values, largest first, and their right singular vectors as rows."""

    values: Array
    axes: Array


def orthonormal(columns: Array) -> Array:
    """Orthonormal columns of which the first j span what the first j given do, for every j."""
    gram = (columns.T @ columns).astype(np.float64)
    lengths = np.sqrt(gram.diagonal())
    if lengths.min() > 1e-4 * lengths.max():
        # Cholesky is much the quicker, and as accurate while the columns are far from dependent.
        factor, failed = scipy.linalg.lapack.dpotrf(gram / np.outer(lengths, lengths))
        if not failed and factor.diagonal().min() > 0.7:
            inverse = scipy.linalg.lapack.dtrtri(factor)[0]
            if np.square(inverse).sum() < 2 * len(inverse):
                return np.asarray(columns @ (inverse / lengths[:, None]).astype(columns.dtype))
    basis, triangle = scipy.linalg.qr(columns, mode="economic", check_finite=False)
    return np.asarray(basis * np.where(triangle.diagonal() < 0, -1, 1).astype(basis.dtype))


def _largest_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """At least `count` eigenvalues of a symmetric matrix, largest first, and their vectors."""
    size, matrix = len(matrix), matrix.astype(np.float64, copy=False)
    if size > 256 and count < size // 6:
        wanted = size - count, size - 1
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=wanted, check_finite=False)
        if len(values) == count:  # LAPACK may find fewer among equal eigenvalues.
            return values[::-1], vectors[:, ::-1]
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def _krylov(gram_times: Callable[[Array], Array], start: Array, count: int) -> tuple[Array, Array]:
    """The best eigenpairs of G within the span of S, GS, GGS, ... (randomised block Krylov)."""
    room = start.shape[1] * _KRYLOV_BLOCKS
    basis, within = np.empty((len(start), room), start.dtype, "F"), np.zeros((room, room))
    block, filled = orthonormal(start), 0
    for step in range(_KRYLOV_BLOCKS):
        new, filled = slice(filled, filled + block.shape[1]), filled + block.shape[1]
        basis[:, new] = block
        known, block = basis[:, :filled], gram_times(block)
        within[:filled, new] = overlaps = known.T @ block
        if step == _KRYLOV_BLOCKS - 1:
            break
        block = orthonormal(block - known @ overlaps)
        # Once more, for what rounding left. A direction that now shrinks was nothing but rounding.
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
    room = block * _KRYLOV_BLOCKS
    if short <= max(_SMALL, room) or short <= min(2 * _SMALL, long // 10):
        return True
    if scipy.sparse.issparse(table.values):
        numbers = table.values.nnz * _SPARSE_COST
        gram = numbers * numbers / long
    else:
        numbers, gram = short * long, short * short * long
    randomised = 4 * _KRYLOV_BLOCKS * numbers * (block + 16) + 10 * (short + room) * room**2
    return bool(gram + 8 * short**3 < randomised)


def leading_spectrum(table: Centred, count: int, seed: int | None) -> Spectrum:
    """The first `count` singular values and axes, or all there are; more if they come free.

    The values are in the table's unit. Each axis's largest entry is positive.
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
        squares, vectors = _krylov(lambda block: outward(inward(block)), start, count)
    if not is_tall:  # The vectors say how to mix the rows into the axes.
        squares, vectors = squares[:count], orthonormal(table.transposed_times(vectors[:, :count]))
    axes = vectors.T.astype(table.values.dtype, copy=False)
    signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])
    return Spectrum(np.sqrt(squares.clip(0)), axes * signs[:, None])
