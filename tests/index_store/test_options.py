"""What a user gives as an index's place and options is acted on or refused."""

from pathlib import Path

import pytest

from gemini import Index, SeriesIndex
from gemini.cli import main
from gemini.embeddings import LetterCounts, RandomProjection
from gemini.media import FileIndex
from index_store.storage.location import url_scheme

INEXACT = {"embedding": RandomProjection(4, scaling="jl"), "exact": False}


@pytest.mark.parametrize(
    "options",
    [
        INEXACT,
        {"metric": "levenshtein", "embedding": LetterCounts()},
        {"metric": "cosine", "tree": "rstar", "dtype": "float16"},
    ],
)
def test_open_or_create_takes_the_stored_value_of_each_option_left_out(path, options):
    with Index.open_or_create(path, **options) as index:
        expected = index.info()
    for given in {}, options, *({name: value} for name, value in options.items()):
        with Index.open_or_create(path, **given) as index:
            assert index.info() == expected


def test_open_or_create_is_exact_if_asked_and_by_default(path):
    with pytest.raises(ValueError, match="exact=False"):
        Index.open_or_create(path, embedding=INEXACT["embedding"])
    Index.open_or_create(path, **INEXACT).close()
    with pytest.raises(ValueError, match="built with exact=False, not True"):
        Index.open_or_create(path, exact=True)


@pytest.mark.parametrize(
    ("path", "scheme"),
    [
        ("S3://bucket/notes", "s3"),
        (Path("gs://bucket/notes"), "gs"),
        ("postgresql+psycopg://ann:secret@host/db#notes", "postgresql+psycopg"),
        ("simplecache::s3://bucket", "simplecache"),
        ("file:notes", "file"),
        ("C:/notes", None),
        ("C:\\notes", None),
        ("backup-12:30/notes", None),
        ("/data/s3:/notes", None),
    ],
)
def test_a_url_is_told_from_a_folder(path, scheme):
    assert url_scheme(path) == scheme


@pytest.fixture
def only_a_table(tmp_path, monkeypatch):
    """A working folder in which nothing may appear."""
    monkeypatch.chdir(tmp_path)
    Path("points.csv").write_text("x,y\n0,0\n3,4\n")
    yield
    assert [file.name for file in tmp_path.iterdir()] == ["points.csv"]


@pytest.mark.parametrize("place", ["unknown://ann:secret@/notes", ":memory:"])
@pytest.mark.parametrize(
    "call",
    [
        lambda place: Index(path=place),
        lambda place: Index.build([[0]], path=place),
        lambda place: Index.open(place),
        lambda place: Index.open_or_create(place),
        lambda place: Index().save(place),
        lambda place: Index.salvage(place, "new"),
        lambda place: SeriesIndex.build([0, 1, 4, 2], window=2, path=place),
        lambda place: FileIndex.build(place, "points.csv"),
    ],
)
def test_what_is_no_folder_is_refused_by_every_class(only_a_table, call, place):
    with pytest.raises(ValueError, match=r"not a URL|give no path") as raised:
        call(place)
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(
    "command",
    [
        "build {} points.csv",
        "info {}",
        "search {} 0,0",
        "compact {}",
        "evaluate points.csv --plots {}",
    ],
)
def test_a_url_is_refused_by_the_commands(only_a_table, command, capsys):
    try:
        status = main(command.format("unknown://ann:secret@/notes").split())
    except SystemExit as stop:
        status = stop.code
    said = capsys.readouterr().err
    assert status in (1, 2) and "not a URL" in said and "secret" not in said
