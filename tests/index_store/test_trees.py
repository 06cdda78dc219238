"""Both trees against a scan of their boxes."""

import numpy as np
import pytest

from index_store.trees import TREES


@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("norm", [1, 2, 3, np.inf])
@pytest.mark.parametrize(
    ("count", "axes", "scale"), [(1, 1, 1), (300, 1, 1e-200), (5000, 3, 1), (700, 8, 1e200)]
)
def test_within_misses_nothing_and_nearest_gives_enough(name, norm, count, axes, scale):
    kind, rng = TREES[name], np.random.default_rng(0)
    points = rng.standard_normal((count, axes))
    order = kind.arrange(points * scale)
    assert sorted(order) == list(range(count))
    points = points[order]
    tree = kind.build(points * scale, points * scale)
    tree = kind.from_arrays(tree.to_arrays(), count, axes)
    for query in rng.standard_normal((5, axes)):
        gaps = np.linalg.norm(points - query, norm, axis=1)
        radius, box = np.quantile(gaps, 0.01), (query * scale, query * scale)
        found = tree.within(*box, radius * (1 + 1e-9) * scale, norm).tolist()
        assert set(np.flatnonzero(gaps <= radius)) <= set(found)
        assert len(set(found)) == len(found)
        if count == 5000:
            assert len(found) < count / 4
        assert len(set(tree.nearest(*box, 20, norm).tolist())) >= min(20, count)
