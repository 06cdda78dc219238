"""A `Database` or its URL is taken wherever a path is."""

import pickle
import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import create_engine, event
from sqlalchemy.pool import StaticPool

import gemini
from gemini import Database, Index, SeriesIndex, StoreError
from tests.database.support import POINTS, add, expect, named_segments, sql, stored_segments
from tests.support.databases import PASSWORD, free_port


def test_another_machine_sees_each_commit_and_no_garbage_stays(
    machine, engine, files, small_segments
):
    with Index(path=machine(files=files)) as writer, Index.open(machine(), True) as reader:
        for start in range(0, 60, 10):
            add(writer, range(start, start + 10))
            expect(reader, range(start + 10))
        frozen = reader.snapshot()
        writer.remove(range(30))
        writer.compact()
        expect(reader, range(30, 60))
        expect(frozen, range(60))
        reader.verify()
    assert stored_segments(engine, files) == named_segments(engine) != set()
    machine().drop()
    assert not stored_segments(engine, files)


def test_names_are_data_and_a_drop_spares_the_rest(url, engine):
    sql(engine, "CREATE TABLE notes (body TEXT)")
    names = ["notes", "Notes", "no%", "a'; DROP TABLE notes; --", "../é #1@b"]
    for number, name in enumerate(names):
        with Index(path=Database(url, name)) as index:
            add(index, [number])
    dropped = Index.open(f"{url}#notes")
    Database(url, "notes").drop()
    for number, name in list(enumerate(names))[1:]:
        with Index.open(
            str(Database(url, name)).replace("postgres@", f"postgres:{PASSWORD}@")
        ) as x:
            expect(x, [number])
    assert sql(engine, "SELECT body FROM notes") == []
    with pytest.raises(FileNotFoundError):
        Database(url, "notes").drop()
    Index(path=f"{url}#notes").close()
    for call in len, lambda index: add(index, [9]):
        with pytest.raises(StoreError, match="replaced or deleted"):
            call(dropped)


def test_save_copies_either_way_and_never_writes_over(machine, tmp_path):
    source = Index(path=tmp_path / "first")
    add(source, range(50))
    source.save(machine())
    with pytest.raises(FileExistsError):
        source.save(machine())
    with Index.open(machine()) as stored:
        stored.save(tmp_path / "second")
    expect(Index.open(tmp_path / "second"), range(50))


def test_a_failed_build_leaves_nothing(machine, engine):
    with pytest.raises(ValueError, match="row"):
        Index.build(iter([POINTS, [[np.nan] * 6]]), path=machine())
    with pytest.raises(FileNotFoundError):
        Index.open(machine())
    assert not stored_segments(engine, None)


def test_series_and_fields(machine):
    series = SeriesIndex.build([0, 1, 4, 2, 9, 3], window=3, normalize=False, path=machine())
    assert pickle.loads(pickle.dumps(series)).search([4, 2, 9], k=1).distances.tolist() == [0]
    with Index(fields={"words": "bm25"}, path=machine(name="texts")) as index:
        index.add(["red shoes", "blue hat"])
    assert [hit.id for hit in Index.open(machine(name="texts")).query("hats")] == [1]


def test_a_query_takes_one_statement_or_none_within_max_staleness(engine):
    writer = Index(path=Database(engine))
    add(writer, range(5))
    fresh = Index.open(Database(engine))
    stale = Index.open(Database(engine, max_staleness=3600))
    assert len(stale) == 5
    add(writer, [5])
    assert len(fresh) == 6
    statements = []
    event.listen(engine, "before_cursor_execute", lambda *call: statements.append(call[2]))
    assert len(stale.query(POINTS[0])) == 5
    assert not statements
    assert len(fresh.query(POINTS[0], where={"n": {"$gte": 0}})) == 6
    assert len(statements) == 1
    add(stale, [6])  # A write is never stale.
    expect(stale, range(7))


def test_no_password_is_shown_or_pickled(postgresql):
    url = postgresql.url(postgresql.new_database())
    index = Index.build([[0]], path=url)
    assert len(pickle.loads(pickle.dumps(index))) == 1
    shown = [repr(index), str(index.path), repr(index.path), repr(pickle.dumps(index))]
    closed = f"127.0.0.1:{free_port()}"
    for bad in (
        f"{url}#missing",
        url.replace(PASSWORD, f"{PASSWORD}x"),
        f"postgresql://ann:{PASSWORD}@{closed}/shop",
        f"postgresql://ann:a#{PASSWORD}@{closed}/shop",
        f"postgresql://ann:a@{PASSWORD}@{closed}/shop",
        f"postgresql://{closed}/shop?password={PASSWORD}",
        f"postgresql://ann:{PASSWORD}",
        f"mysql://ann:{PASSWORD}@{closed}/shop",
    ):
        with pytest.raises((StoreError, ValueError)) as raised:
            Index.open(bad)
        shown += traceback.format_exception(raised.value)
    assert PASSWORD not in "".join(shown)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"url_or_engine": "mysql:///shop"}, "PostgreSQL or SQLite"),
        ({"url_or_engine": "sqlite://"}, "must be a file"),
        ({"url_or_engine": "user=ann password=b"}, "key=value"),
        ({"url_or_engine": create_engine("sqlite:///a.db", poolclass=StaticPool)}, "StaticPool"),
        ({"url_or_engine": 3}, "not int"),
        ({"url_or_engine": "sqlite:///a.db#one", "name": "two"}, "'one'"),
        ({"name": ""}, "printable"),
        ({"name": "a\0"}, "printable"),
        ({"files": "gs://bucket"}, "s3://bucket/prefix"),
        ({"files": "s3://key:secret@bucket"}, "no keys"),
        ({"max_staleness": -1}, "at least 0"),
    ],
)
def test_bad_options(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Database(**{"url_or_engine": "sqlite:///a.db"} | arguments)


def test_opening_makes_no_file_and_other_files_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError):
        Index.open(Database(tmp_path / "app.db"))
    assert not list(tmp_path.iterdir())
    Index(path=Database(tmp_path / "app.db")).close()
    with pytest.raises(ValueError, match="keeps its segments in the database"):
        Index.open(Database(tmp_path / "app.db", files=tmp_path / "files"))


def test_a_newer_format_is_left_alone(machine, engine):
    index = Index(path=machine())
    sql(engine, "UPDATE gemini_indexes SET format = 99")
    for call in lambda: Index.open(machine()), lambda: len(index), lambda: add(index, [0]):
        with pytest.raises(gemini.NewerFormatError):
            call()


def test_a_folder_does_not_load_sqlalchemy(tmp_path):
    program = (
        "import sys, gemini; gemini.Index(path=sys.argv[1]).close(); gemini.Database;"
        "gemini.Index.open(sys.argv[1]); assert 'sqlalchemy' not in sys.modules"
    )
    root = Path(gemini.__file__).parents[1]
    subprocess.run([sys.executable, "-c", program, tmp_path / "x"], check=True, cwd=root)


def test_an_ordinary_role_with_a_schema_of_its_own(postgresql, tmp_path):
    name = postgresql.new_database()
    postgresql.execute(
        f"CREATE ROLE {name} LOGIN PASSWORD 'other'",
        f"CREATE SCHEMA search AUTHORIZATION {name}",
        database=name,
    )
    url = f"postgresql+psycopg://{name}:other@127.0.0.1:{postgresql.port}/{name}"
    engine = create_engine(url, execution_options={"schema_translate_map": {None: "search"}})
    with Index(path=Database(engine, files=tmp_path / "files")) as index:
        add(index, range(9))
        index.compact()
    expect(Index.open(Database(engine, cache=tmp_path / "empty")), range(9))
    assert sql(engine, "SELECT name FROM search.gemini_indexes") == ["default"]
    engine.dispose()
