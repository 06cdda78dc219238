"""Short cuts for awkward data: rough powers, bitmaps of common terms, and rows that share none."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from gemini import Index
from gemini.metrics import Minkowski
from index_store.rows import Dense
from tests.support import oracle
from tests.support.internals import searchers_of

rng = np.random.default_rng(0)


@pytest.mark.parametrize("p", [1.001, 1.5, 7.3, 31.5])
@pytest.mark.parametrize("scale", [1e-300, 1e-4, 1, 1e4])
def test_rough_powers_drop_only_rows_beyond_the_cutoff(p, scale):
    # Equal gaps make the errors of the series add up, and 2 is at the edge of its range.
    sizes = np.r_[2.0, np.nextafter(2.0, 0), rng.uniform(0.5, 4, 60)]
    rows = Dense(scale * sizes[:, None] * np.r_[np.ones(31), 0])
    metric, query = Minkowski(p), Dense(np.zeros((1, 32)))
    for row, distance in enumerate(metric.distances(query, 0, rows, np.arange(len(rows)))):
        assert metric.distances(query, 0, rows, [row], distance) == distance
        if scale == 1:
            assert metric.distances(query, 0, rows, [row], distance * (1 - 1e-7)) == np.inf


def test_common_and_rare_members_together(tmp_path):
    marks = rng.random((700, 90)) < np.linspace(0, 0.9, 90)
    Index.build(marks[3:], "jaccard", path=tmp_path / "index").close()
    with Index.open(tmp_path / "index") as index:
        assert 0 < len(searchers_of(index)[0]._bitmaps.terms) < 90
        oracle.check_index(index, marks[:3], cdist(marks[:3], marks[3:], "jaccard"))


@pytest.mark.parametrize("metric", ["cosine", "jaccard"])
def test_rows_that_share_no_term_come_in_order_of_insertion(metric):
    marks = np.eye(400, dtype=bool)
    marks[[300, 390], 350] = True
    index = Index.build(sparse.csr_array(marks), metric)
    index.remove([1])
    found = index.search(sparse.csr_array(marks[[350]]), k=7)
    assert found.ids.ravel().tolist() == [350, 300, 390, 0, 2, 3, 4]
