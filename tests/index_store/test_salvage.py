"""Damage stays in its segment, and `salvage` copies out exactly what is whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from gemini import DamagedStoreError, Index, StoreError
from index_store.write import merge_policy
from tests.index_store import frozen
from tests.index_store.model import Model, points, put
from tests.index_store.test_damage import execute, flip
from tests.index_store.test_merges import Gate, wait_for_merges

SIZES = 1300, 300, 3, 3, 3  # Two segments, and a tail of three records.


@pytest.fixture
def model(path, monkeypatch):
    monkeypatch.setattr(merge_policy, "SMALL_ROWS", 0)
    model, first = Model(), 0
    with Index(path=path) as index:
        for target in index, model:
            for first, size in zip(np.cumsum([0, *SIZES]).tolist(), SIZES, strict=False):
                ids = [f"#{number}" for number in range(first, first + size)]
                target.add(points(size, first), ids, [{"own": id_} for id_ in ids])
            target.remove(["#7", "#1301", "#1601", "#1607"])
        index.update(["#8", "#1608"], {"new": True})
    for id_ in "#8", "#1608":
        model.entries[id_][1]["new"] = True
    return model


def manifests(path):
    """The segment files, the larger first."""
    found = execute(path, "SELECT name, content FROM segments ORDER BY generation")
    return [(path / f"{name}.segment", json.loads(content)) for name, content in found]


def salvaged(path, model):
    """The report and the ids that are missing, having checked all that is not."""
    before, new = {file: file.read_bytes() for file in path.iterdir()}, path.with_name("new")
    shutil.rmtree(new, ignore_errors=True)
    report = Index.salvage(path, new)
    assert all(file.read_bytes() == content for file, content in before.items())
    with Index.open(new) as index:
        index.verify()
        missing, rest = set(model.ids()) - set(index.ids().tolist()), model.copy()
        rest.remove(missing)
        rest.check(index)
        assert report.count == len(index)
    return report, missing


def test_a_whole_index_is_copied_whole(path, model):
    report, missing = salvaged(path, model)
    assert (report[1:], missing) == ((0, [], []), set())


def test_a_flipped_byte_costs_only_the_rows_near_it(path, model):
    file, manifest = manifests(path)[1]
    for name, (dtype, shape, start) in manifest["arrays"].items():
        size = np.dtype(dtype).itemsize * int(np.prod(shape))
        if name.startswith("searcher") and size < 2000:
            continue
        flip(file, start + size // 2)
        report, missing = salvaged(path, model)
        flip(file, start + size // 2)
        assert [file.name in problem for problem in report.problems] == [True]
        assert report.lost_count == len(missing) <= 130, name
        assert set(report.lost_ids) <= missing
        if name in ("objects.values", "metadata.field0"):
            assert set(report.lost_ids) == missing != set()
        if name.startswith("searcher"):
            assert not missing


@pytest.mark.parametrize("harm", ["missing", "empty", "halved", "footer cut"])
def test_a_broken_file_costs_only_its_own_rows(path, model, harm):
    file, _ = manifests(path)[1]
    content = file.read_bytes()
    file.write_bytes(content[: {"halved": len(content) // 2, "footer cut": -9}.get(harm, 0)])
    if harm == "missing":
        file.unlink()
    report, missing = salvaged(path, model)
    own = {f"#{number}" for number in range(1300, 1600)} - {"#1301"}
    assert missing == (set() if harm == "footer cut" else own)
    assert (report.lost_count, file.name in report.problems[0]) == (len(missing), True)
    assert set(report.lost_ids) == (own | {"#1301"} if harm == "halved" else set())


def test_a_damaged_record_of_the_tail_costs_only_its_own_rows(path, model):
    [_, (middle,), _] = execute(path, "SELECT name FROM fresh ORDER BY generation")
    execute(path, "UPDATE fresh SET checksum = 0 WHERE name = ?", middle)
    report, missing = salvaged(path, model)
    assert (missing, report.lost_count) == ({"#1603", "#1604", "#1605"}, 3)


@pytest.mark.parametrize("table", ["head", "settings", "segments"])
def test_what_the_files_repeat_can_be_lost_from_the_catalog(path, model, table):
    execute(path, f"UPDATE {table} SET checksum = 0")
    report, missing = salvaged(path, model)
    assert not missing
    assert f"{table!r} records are damaged" in report.problems[0]


@pytest.mark.parametrize(
    ("statement", "warning", "count"),
    [
        ("DELETE FROM removals", "may be back", sum(SIZES)),
        ("DELETE FROM updates", "outdated metadata", sum(SIZES) - 4),
        (None, "removed objects may be back", sum(SIZES[:2])),
    ],
)
def test_what_cannot_be_known_is_said(path, model, statement, warning, count):
    if statement is None:
        (path / "catalog.sqlite").write_text("something else entirely\n" * 100)
    else:
        execute(path, statement)
    report = Index.salvage(path, path.with_name("new"))
    assert report.count == count
    assert any(warning in problem for problem in report.problems)


def test_a_segment_of_format_1_is_whole_or_lost(tmp_path):
    path, model = tmp_path / "old", Model()
    shutil.copytree(Path(__file__).parent / "format-1" / "vectors", path)
    frozen.write_vectors(model)
    assert salvaged(path, model)[1] == set()
    file, manifest = manifests(path)[0]
    flip(file, manifest["arrays"]["objects.values"][2])
    report, missing = salvaged(path, model)
    assert (report.count, set(report.lost_ids)) == (5, missing)


def test_salvage_needs_an_index_and_a_free_path(path, model, tmp_path):
    with pytest.raises(StoreError, match="no index at"):
        Index.salvage(tmp_path / "absent", tmp_path / "new")
    with pytest.raises(StoreError, match="already exists"):
        Index.salvage(path, path)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("narrow_bytes", [1 << 10, 0], ids=["inline", "in the background"])
def test_writes_go_round_a_damaged_segment(path, model, caplog, monkeypatch, narrow_bytes):
    monkeypatch.setattr(merge_policy, "NARROW_BYTES", narrow_bytes)
    file, _ = manifests(path)[1]
    flip(file, file.stat().st_size - 1)
    with Index.open(path) as index:
        for round_ in range(6):
            for target in index, model:
                target.add(points(300, round_), [f"{round_}.{row}" for row in range(300)])
    assert [file.name in message for message in caplog.messages] == [True]
    with Index.open(path) as index:
        model.check(index)
        assert index.info()["segments"] <= 4
        for whole in index.verify, index.compact:
            with pytest.raises(DamagedStoreError, match=f"{file.name}.*salvage"):
                whole()


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM settings",
        "DELETE FROM segments",
        "DELETE FROM fresh WHERE generation = (SELECT min(generation) FROM fresh)",
        "DELETE FROM fresh",
        "PRAGMA application_id = 0",
        "CREATE TRIGGER t AFTER INSERT ON head BEGIN DELETE FROM fresh; END",
    ],
)
def test_whatever_stops_an_index_from_opening_is_in_the_report(path, model, statement):
    execute(path, statement)
    report = Index.salvage(path, path.with_name("new"))
    assert any("catalog.sqlite" in problem for problem in report.problems)
    assert report.count >= sum(SIZES[:2]) - 2
    if "DELETE FROM fresh" not in statement.partition("BEGIN")[0]:
        assert report.count == len(model.entries)


@pytest.mark.parametrize("marker", ["kept", "deleted", "as old as the catalog"])
def test_a_merge_whose_commit_is_lost_stands_in_for_its_sources(path, monkeypatch, marker):
    monkeypatch.setattr(merge_policy, "NARROW_BYTES", 0)
    gate, model, live = Gate(monkeypatch), Model(), path.with_name("live")
    with Index(path=live) as index:
        put(300, 0, index, model)
        gate.wait()
        for target in index, model:
            target.remove([3])
            target.update([4], [{"late": True}])
        put(2, 5, index, model)
        earlier = shutil.copytree(live, path.with_name("earlier"))
        gate.is_open = True
        wait_for_merges()
        with index.transaction():
            merged = set(live.glob("*.segment"))
            if marker == "kept":
                put(300, 1000, index)
            uncommitted = set(live.glob("*.segment")) - merged
            shutil.copytree(live, path, ignore=shutil.ignore_patterns("*-shm"))
    shutil.copy(earlier / "catalog.sqlite-wal", path)
    if marker == "deleted":
        (path / "last-commit").unlink()
    elif marker != "kept":
        shutil.copy(earlier / "last-commit", path)
    report, missing = salvaged(path, model)
    assert (missing, report.lost_count) == (set(), 0)
    for file in merged | uncommitted:
        assert any(file.name in problem for problem in report.problems)


def test_a_copy_without_the_log_or_the_marker_gives_up_its_newer_segments(path):
    model, live = Model(), path.with_name("live")
    with Index(path=live) as index:
        put(2000, 0, index, model)
    with Index.open(live) as index:
        put(300, 2000, index, model)
        shutil.copytree(live, path, ignore=shutil.ignore_patterns("*-shm", "*-wal", "last-commit"))
    report, missing = salvaged(path, model)
    assert (missing, report.lost_count) == (set(), 0)
    assert "may have lost the commits" in report.problems[0]
