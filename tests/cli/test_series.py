"""Long series from the shell, against a scan of every window."""

import json

import numpy as np
import pytest

import gemini
from gemini.media import FileIndex
from tests.series.oracle import every_window, suppressed

WINDOW = 24
WALKS = np.random.default_rng(0).standard_normal((4, 700)).cumsum(axis=1)
QUERY = np.random.default_rng(1).standard_normal(WINDOW).cumsum()


def found(run, *words):
    lines = run("search", "index", "query.npy", "--format", "jsonl", *words).out.splitlines()
    return [(m["distance"], m["id"], m["offset"]) for m in map(json.loads, lines)]


def expected(series, k=10, exclusion=WINDOW - 1, **comparison):
    ranking = sorted(zip(*every_window(series.values(), QUERY, **comparison), strict=True))
    ids = [str(id_) if not isinstance(id_, int) else id_ for id_ in series]
    best = suppressed(ranking, exclusion)[:k]
    return [(pytest.approx(distance, rel=1e-9), ids[at], offset) for distance, at, offset in best]


def write_csv(path, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows]))


@pytest.fixture(autouse=True)
def query(tmp_path):
    np.save(tmp_path / "query.npy", QUERY)


@pytest.mark.parametrize(
    ("flags", "comparison"),
    [((), {}), (("--dtw", 3), {"band": 3}), (("--no-normalize",), {"normalize": False})],
)
def test_matches_are_a_scan_s(run, tmp_path, flags, comparison):
    write_csv(tmp_path / "a.csv", "value", WALKS[0])
    assert "holds series" in run("build", "index", "a.csv", "--window", WINDOW, *flags).out
    series = {tmp_path / "a.csv": WALKS[0]}
    assert found(run) == expected(series, **comparison)
    crowded = found(run, "-k", 7, "--exclusion", 0)
    assert crowded == expected(series, 7, 0, **comparison)
    assert found(run, "--radius", repr(crowded[3][0]), "--exclusion", 0) == crowded[:4]


def test_series_come_and_go_with_their_files(run, tmp_path):
    (folder := tmp_path / "logs").mkdir()
    series = {folder / f"{number}.npy": walk for number, walk in enumerate(WALKS)}
    series[folder / "3.npy"] = (WALKS[3] * 10).astype(np.int16)
    for path in list(series)[:3]:
        np.save(path, series[path])
    np.save(folder / "short.npy", WALKS[0, :9])
    printed = run("build", "index", "logs", "--window", WINDOW)
    assert "3 files added, 1 skipped" in printed.out and "9 points" in printed.err
    np.save(folder / "3.npy", series[folder / "3.npy"])
    assert "1 file added, 3 unchanged" in run("add", "index", "logs").out
    assert found(run, "-k", 30) == expected(series, 30)
    only = {folder / "2.npy": WALKS[2]}
    assert found(run, "-k", 99, "--where", '{"name": "2.npy"}') == expected(only, 99)
    assert found(run, "--where", '{"name": "none"}') == []

    run("remove", "index", "logs/1.npy")
    del series[folder / "1.npy"]
    assert found(run, "-k", 30) == expected(series, 30)
    with gemini.SeriesIndex.open("index") as index:
        assert index.search(QUERY, 1).series[0] == expected(series, 1)[0][1]
    series[folder / "0.npy"] = WALKS[1, :500]
    np.save(folder / "0.npy", WALKS[1, :500])
    assert "1 updated" in run("add", "index", "logs/0.npy").out
    run("compact", "index")
    assert found(run, "-k", 30) == expected(series, 30)
    assert "intact" in run("verify", "index").out
    run("remove", "index", "logs")
    assert found(run) == [] and run("search", "index", "query.npy", "--explain")


def test_each_column_is_a_series_but_time_is_not(run, tmp_path):
    path = tmp_path / "a.csv"
    write_csv(path, "left,t,note,right", WALKS[0], np.arange(700) / 8, ["x"] * 700, WALKS[1])
    assert "'t' only rises" in run("build", "index", path, "--window", WINDOW).err
    series = {f"{path}#left": WALKS[0], f"{path}#right": WALKS[1]}
    assert found(run) == expected(series)
    assert found(run, "--where", '{"series": "left"}') == expected({f"{path}#left": WALKS[0]})


def test_a_gap_in_a_series_is_reported(run, tmp_path):
    write_csv(tmp_path / "a.csv", "value", [*WALKS[0, :5], '""', *WALKS[0, 5:], "", ""])
    assert "empty rows (1, from row 7)" in run("build", "index", "a.csv", "--window", WINDOW).err
    assert found(run) == expected({tmp_path / "a.csv": WALKS[0]})


def test_chosen_columns_are_remembered_and_a_query_needs_no_header(run, tmp_path):
    write_csv(tmp_path / "a.csv", "left,right", WALKS[0], WALKS[1])
    write_csv(tmp_path / "b.csv", "Right,left", WALKS[2], WALKS[3])
    run("build", "index", "a.csv", "--window", WINDOW, "--columns", "right")
    run("add", "index", "b.csv")
    assert found(run) == expected({tmp_path / "a.csv": WALKS[1], tmp_path / "b.csv": WALKS[2]})


@pytest.mark.parametrize(("matrix", "first"), [(WALKS, 0), (WALKS.T, 1)])
def test_a_matrix_s_series_run_the_way_that_holds_a_window(run, tmp_path, matrix, first):
    np.save("a.npy", matrix)
    run("build", "index", "a.npy", "--window", WINDOW)
    ids = (f"{tmp_path / 'a.npy'}#{number}" for number in range(first, first + 4))
    assert found(run) == expected(dict(zip(ids, WALKS, strict=True)))


def test_rows_with_ids_are_series(run, tmp_path):
    header = ",".join(["name", *(f"day {day}" for day in range(700))])
    write_csv(tmp_path / "a.csv", header, "abcd", *WALKS.T)
    run("build", "index", "a.csv", "--window", WINDOW, "--id-column", "name")
    assert found(run) == expected(dict(zip("abcd", WALKS, strict=True)))


def test_a_newest_first_file_is_searched_from_its_oldest_point(run, tmp_path):
    days = np.datetime64("2020-01-01") + np.arange(700)
    write_csv(tmp_path / "a.csv", "date,value", days[::-1], WALKS[0, ::-1])
    assert "newest to oldest" in run("build", "index", "a.csv", "--window", WINDOW).err
    assert found(run) == expected({tmp_path / "a.csv": WALKS[0]})
    run("remove", "index", "a.csv")
    assert "newest" not in run("add", "index", "a.csv", "--order", "file").err
    assert found(run) == expected({tmp_path / "a.csv": WALKS[0, ::-1]})


def test_an_index_built_in_python_is_searched_from_the_shell(run):
    gemini.SeriesIndex.build(WALKS, WINDOW, path="index").close()
    assert found(run) == expected(dict(enumerate(WALKS)))
    (info,) = map(json.loads, run("info", "index", "--format", "jsonl").out.splitlines())
    assert (info["kind"], info["count"], info["windows"]) == ("series", 4, 4 * (701 - WINDOW))


def test_explain_counts_the_windows_that_each_stage_left(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(2).standard_normal(50_000).cumsum())
    files = FileIndex.build(None, tmp_path / "a.npy", window=WINDOW)
    ((_, explanation),) = files.explain(tmp_path / "query.npy", k=3)
    tree, means, refining = explanation.stages
    assert tree.examined == explanation.total == 50_001 - WINDOW
    assert tree.left == means.examined >= means.left == explanation.refined > refining.left == 3
    assert explanation.refined < explanation.total / 2


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("build new a.npy --kind series", "need --window"),
        ("build new a.npy --window 701", "a.npy: its series have 700 points"),
        ("build new a.npy --window 8 --metric cosine", "euclidean"),
        ("build new a.npy --window 8 --kind vectors", "--window does not apply"),
        ("build new a.npy --no-normalize", "--no-normalize does not apply"),
        ("search index a.npy", "a.npy: a query has 700 points, but the window is 24"),
        ("search index 1,2,3", "3 points"),
        ("search index query.npy --exclusion -1", "at least 0"),
        ("duplicates index", "no duplicates"),
    ],
)
def test_errors(run, tmp_path, command, cause):
    np.save("a.npy", WALKS[0])
    run("build", "index", "a.npy", "--window", WINDOW)
    assert cause in run(*command.split(), status=1).err
    assert not (tmp_path / "new").exists()
