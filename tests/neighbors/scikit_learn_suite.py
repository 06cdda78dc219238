"""Run scikit-learn's own neighbour tests on `gemini.neighbors`: `make scikit-learn-suite`.

The tests ship with scikit-learn. Further arguments go to pytest.
"""

import os
import sys
from pathlib import Path

import pytest
from sklearn import neighbors as theirs

from gemini import neighbors as ours

FILES = ("test_neighbors.py", "test_lof.py", "test_graph.py", "test_neighbors_pipeline.py")
# The tests that must fail, each for one of the differences in docs/scikit-learn.md.
DELIBERATE = {
    "test_k_and_radius_neighbors_train_is_not_query": "radius results are sorted",
    "test_k_and_radius_neighbors_duplicates": "radius results are sorted",
    "test_predict_sparse_ball_kd_tree": "no tree is built, so sparse queries are answered",
    "test_auto_algorithm[X3-euclidean-None-kd_tree]": "no tree is built",
    "test_auto_algorithm[X4-seuclidean-metric_params4-ball_tree]": "no tree is built",
}


class ExpectedFailures:
    def pytest_collection_modifyitems(self, items):
        for item in items:
            if reason := DELIBERATE.get(item.name) or DELIBERATE.get(item.originalname):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True))


def main(arguments):
    os.environ["SKLEARN_RUN_FLOAT32_TESTS"] = "1"
    for name in ours.__all__:
        setattr(theirs, name, getattr(ours, name))
    folder = Path(theirs.__file__).parent / "tests"
    options = ["-q", "-p", "no:cacheprovider", "-c", os.devnull, "--rootdir", str(folder)]
    options += ["--confcutdir", str(folder.parents[1]), "--disable-warnings"]
    files = [str(folder / name) for name in FILES]
    return pytest.main([*options, *files, *arguments], [ExpectedFailures()])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
