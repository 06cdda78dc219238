"""`evaluate` and `map`, as a user types them."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy.spatial.distance import pdist

from gemini import quality
from gemini.quality import maps
from tests.cli.conftest import run  # noqa: F401
from tests.media.samples import write_pictures, write_texts, write_tunes

rng = np.random.default_rng(0)
PLANE = (rng.integers(-99, 99, (60, 2)) @ rng.integers(-9, 9, (2, 20))).astype(float)
KINDS = ["red", "white", "rosé"] * 20


@pytest.fixture
def say(request):
    """Run a command in a folder that holds the plane as an array and as a labelled table."""
    command = request.getfixturevalue("run")
    np.save("plane.npy", PLANE)
    rows = [["name", "Kind", "year", *(f"x{at}" for at in range(20))]]
    rows += ([f"n{at}", KINDS[at], 1000 * at, *row] for at, row in enumerate(PLANE))
    Path("plane.csv").write_text("\n".join(",".join(map(str, row)) for row in rows), "utf-8")
    return command


@pytest.fixture
def drawn(monkeypatch):
    """The coordinates and labels of the latest map."""
    seen, plot_map = [], quality.plot_map

    def watched(points, labels, title):
        seen[:] = points, labels
        return plot_map(points, labels, title)

    monkeypatch.setattr(quality, "plot_map", watched)
    return seen


def test_evaluate_prints_a_table_recommends_and_plots(say):
    lines = say("evaluate", "plane.npy", "--dimensions", "1,2", "--plots", "a/b").out.splitlines()
    assert " ".join(lines[2].split()) == "PCA 2 yes 0.000 1.000 1.000 0.000 1.000 0.169 1.000 0.269"
    assert "Measured on 60 objects, under euclidean distance" in "".join(lines)
    assert "Recommended: PCA(n_components=2)" in "".join(lines)
    assert [Image.open(f"a/b/{name}.png").format for name in ("distortion", "candidates")] == [
        "PNG"
    ] * 2


def test_evaluate_gives_programs_only_the_librarys_figures(say):
    trials = quality.compare(PLANE, metric="manhattan", k=3).trials
    words = "evaluate", "plane.npy", "--metric", "manhattan", "-k", 3, "--format"
    printed = say(*words, "jsonl")
    records = [json.loads(line) for line in printed.out.splitlines()]
    assert [record["refined"] for record in records] == [trial.quality.refined for trial in trials]
    assert sum(record["recommended"] for record in records) == 1 and "Recommended" in printed.err
    rows = csv.DictReader(io.StringIO(say(*words, "csv").out))
    assert [float(row["stress"]) for row in rows] == [trial.quality.stress for trial in trials]


def test_map_keeps_a_numeric_label_out_of_the_vector(say, drawn):
    printed = say("map", "plane.csv", "--label", "YEAR")
    assert printed.out == "Wrote map.png: PCA of 60 objects, coloured by year.\n"
    assert_allclose(pdist(drawn[0]), pdist(PLANE))
    assert drawn[1] == list(range(0, 60_000, 1000))
    assert Image.open("map.png").format == "PNG"


def test_map_finds_the_classes_and_a_sample_keeps_its_own(say, drawn):
    printed = say("map", "plane.csv", "--columns", "year", "--sample", 30, "-o", "years.svg")
    assert "30 of 60 objects, coloured by Kind" in printed.out
    steps = np.rint((drawn[0][:, 0] - drawn[0][0, 0]) / 1000).astype(int)
    assert drawn[1] == [KINDS[KINDS.index(drawn[1][0]) + step % 3] for step in steps]
    assert "<svg" in Path("years.svg").read_text("utf-8")


def test_standardizing_gives_columns_the_same_spread(say, drawn):
    np.save("units.npy", np.column_stack([PLANE[:, :2] * [1e-200, 1e200], np.full(60, 0.1)]))
    say("map", "units.npy", "--standardize")
    assert_allclose(pdist(drawn[0]), pdist(PLANE[:, :2] / PLANE[:, :2].std(axis=0)), atol=1e-9)


@pytest.mark.parametrize(
    "name",
    ["pca", "fastmap", "mds", "isomap", "lle", "laplacian", "mvu", "kernel-pca", "KLandmarks"],
)
def test_every_method_keeps_the_order_of_a_line(name):
    points = maps.flattened(np.outer(np.arange(25), [1, 2, 2]), "euclidean", name, 0)[1]
    assert points.shape == (25, 2)
    assert abs(np.corrcoef(points[:, 0], np.arange(25))[0, 1]) > 0.9


def test_documents_are_coloured_by_their_folders(say, drawn):
    for topic, words in ("pets", "cat dog"), ("sky", "moon star"):
        write_texts(Path("notes", topic), {f"{at}.txt": f"{words} {topic}{at}" for at in range(4)})
    say("map", "notes")
    assert drawn[1] == [str(Path("notes", topic)) for topic in ["pets"] * 4 + ["sky"] * 4]
    assert_allclose(drawn[0][:, 0] / drawn[0][0, 0], [1] * 4 + [-1] * 4, atol=1e-5)
    assert "8 objects, under cosine" in say("evaluate", "notes").out


def test_pictures_sound_and_words(say):
    write_pictures(Path("photos"), 6)
    write_tunes(Path("tunes"), 2)
    Path("words.txt").write_text("cat\ncart\ndog\ndig\nbird\n")
    assert "6 objects" in say("evaluate", "photos").out
    assert "coloured by name" in say("map", "tunes").out
    assert "LetterCounts" in say("evaluate", "words.txt", "--kind", "words").out
    assert "FastMap of 5 objects." in say("map", "words.txt", "--kind", "words").out


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("evaluate absent.csv", 1, "absent.csv: No such file"),
        ("evaluate plane.npy --dimensions 2,x", 2, "whole number from 1 up, not 'x'"),
        ("evaluate plane.npy --metric inner_product", 1, "can be negative"),
        ("evaluate plane.npy --methods pca,umap", 2, "unknown method 'umap'; choose from dct, "),
        ("map plane.npy --method chain", 2, "unknown method 'chain'"),
        ("map plane.npy --method local-pca", 1, "no coordinates that a map could show"),
        ("map plane.csv --label colour", 1, "has no column 'colour'"),
        ("map plane.npy --output plane.npy", 2, "expected a .png"),
        ("map plane.npy --metric manhattan --method pca", 1, "pca ignores manhattan"),
        ("map plane.csv --kind words --label year", 1, "no object has the label 'year'"),
        ("map plane.csv --kind words --standardize", 1, "only to dense vectors"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(say, line, status, message):
    assert message in say(*line.split(), status=status).err
    assert sorted(path.name for path in Path().iterdir()) == ["plane.csv", "plane.npy"]
