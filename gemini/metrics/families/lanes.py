"""Sums in NumPy that round exactly as the compiled distance routines' do."""

import numpy as np

from index_store.native.simd import LANES
from index_store.rows import Array


def row_sums(terms: Array) -> Array:
    """The sum of each row of a float64 table.

    Column i is added to lane i % 16, the lanes are paired off in four steps, and the columns that
    do not fill the lanes are added last, one by one.
    """
    whole = terms.shape[1] - terms.shape[1] % LANES
    groups = np.ascontiguousarray(terms)[:, :whole].reshape(len(terms), whole // LANES, LANES)
    lanes = np.add.reduce(groups, axis=1)  # NumPy adds in order along any axis but the fastest.
    for half in (8, 4, 2, 1):
        lanes = lanes[:, :half] + lanes[:, half:]
    sums: Array = lanes[:, 0]
    for column in terms.T[whole:]:
        sums += column
    return sums
