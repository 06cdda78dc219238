"""A new embedding is one class and one entry in `gemini.embeddings`."""

import json

import numpy as np
import pytest

import gemini
from gemini import quality
from gemini.embeddings.families.linear import LinearEmbedding
from tests.cli.conftest import run  # noqa: F401

ROWS = np.random.default_rng(0).normal(size=(80, 12)) * ([0.01] * 10 + [5, 9])


class LastColumns(LinearEmbedding):
    def __init__(self, n_components=None):
        self.n_components = n_components

    def _axes(self, values, count):
        return np.eye(values.shape[1])[::-1][:count]


@pytest.fixture
def registration(monkeypatch):
    monkeypatch.setattr(gemini.embeddings, "LastColumns", LastColumns, raising=False)
    monkeypatch.setattr(gemini.embeddings, "__all__", [*gemini.embeddings.__all__, "LastColumns"])


def test_without_it_the_class_is_unknown():
    with pytest.raises(TypeError, match=r"neither one of gemini\.embeddings"):
        gemini.Index.build(ROWS, embedding=LastColumns(2))


def test_an_index_stores_it_and_is_exact(registration, tmp_path):
    gemini.Index.build(ROWS, embedding=LastColumns(2), path=tmp_path / "index").close()
    with gemini.Index.open(tmp_path / "index") as index:
        assert "LastColumns" in str(index.info())
        nearest = np.linalg.norm(ROWS - ROWS[0], axis=1).argsort()[:5]
        assert index.search(ROWS[0], 5).ids.tolist() == nearest.tolist()


def test_a_comparison_tries_it_where_it_is_contractive(registration):
    def tried(metric):
        return {trial.method for trial in quality.compare(ROWS, None, [2], metric).trials}

    quick = {"PCA", "DCT", "PAA", "RandomProjection", "RandomProjection(scaling='jl')"}
    assert tried("euclidean") == {"LastColumns", "FastMap", "KLandmarks", *quick}
    assert tried("manhattan") == {"GroupSums", "Pivots", "FastMap", "KLandmarks"}


def test_the_command_line_takes_its_name(registration, request):
    say = request.getfixturevalue("run")
    np.save("rows.npy", ROWS)
    assert "LastColumns of 80 objects" in say("map", "rows.npy", "--method", "last-columns").out
    options = "--methods", "last-columns,mds", "--dimensions", 2, "--format", "jsonl"
    records = list(map(json.loads, say("evaluate", "rows.npy", *options).out.splitlines()))
    found = [(record["method"], record["recommended"]) for record in records]
    assert found == [("LastColumns", True), ("MDS", False)]
