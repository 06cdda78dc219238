"""Damaged and hostile folders give a `StoreError` that names the file, and never a crash."""

import json
import shutil
import sqlite3
import zlib
from contextlib import closing, suppress

import numpy as np
import pytest

from gemini import Index, StoreError
from tests.index_store import processes
from tests.index_store.model import Model, points

IDS = [f"#{number}" for number in range(304)]
CATALOG = "catalog.sqlite"


@pytest.fixture
def model(path):
    model, metadata = Model(), [{"group": number % 3} for number in range(304)]
    with Index(path=path) as index:
        for target in index, model:
            target.add(points(300), IDS[:300], metadata[:300])
            target.add(points(4, seed=1), IDS[300:], metadata[300:])
            target.remove(["#7", "#301"])
        model.check(index)
    return model


@pytest.fixture
def segment(path, model):
    return processes.segment_files(path)[0]


def execute(path, statement, *values):
    with closing(sqlite3.connect(path / CATALOG)) as catalog, catalog:
        return catalog.execute(statement, values).fetchall()


def rewrite(path, table, edit):
    """Change a record and give it a valid checksum, following docs/format.md."""
    [(name, generation, content, _)] = execute(path, f"SELECT * FROM {table}")
    name, content = edit(name, content)
    checksum = zlib.crc32(f"{table} {name} {generation}\n".encode() + content)
    execute(path, f"UPDATE {table} SET name=?, content=?, checksum=?", name, content, checksum)


def flip(file, place, bits=0xFF):
    with file.open("r+b") as opened:
        opened.seek(place)
        byte = opened.read(1)[0]
        opened.seek(place)
        opened.write(bytes([byte ^ bits]))


def link_to_a_copy(file):
    file.symlink_to(file.rename(file.parent.parent / "outside"))


HARMS = {
    "missing": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "halved": lambda file: file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]),
    "text": lambda file: file.write_text("something else entirely\n" * 100),
    "a folder": lambda file: (file.unlink(), file.mkdir()),
    "a link": link_to_a_copy,
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("victim", ["segment", "catalog"])
def test_a_broken_file_is_named_at_open(path, segment, victim, harm):
    file = segment if victim == "segment" else path / CATALOG
    HARMS[harm](file)
    with pytest.raises(StoreError, match=file.name):
        Index.open(path)


@pytest.mark.parametrize("harm", ["missing", "halved"])
def test_verify_notices_harm_done_after_opening(path, segment, harm):
    index = Index.open(path)
    HARMS[harm](segment)
    with pytest.raises(StoreError, match=segment.name):
        index.verify()


def test_every_array_has_its_form_checked_at_open(path, segment):
    [(stored,)] = execute(path, "SELECT content FROM segments")
    for array, (dtype, shape, start) in json.loads(stored)["arrays"].items():
        for wrong in [dtype, [*shape, 1, 1], start], ["|O", shape, start], [dtype, shape, 2**40]:
            manifest = json.loads(stored)
            manifest["arrays"][array] = wrong
            content = json.dumps(manifest).encode()
            rewrite(path, "segments", lambda name, _, content=content: (name, content))
            with pytest.raises(StoreError, match=segment.name):
                Index.open(path)
    rewrite(path, "segments", lambda name, _: (name, stored))
    Index.open(path).verify()


def test_a_name_cannot_lead_out_of_the_folder(path, segment):
    shutil.copy(segment, path.parent)
    outside = f"../{segment.stem}"
    rewrite(path, "segments", lambda _, content: (outside, content))
    rewrite(
        path, "head", lambda name, x: (name, x.replace(segment.stem.encode(), outside.encode()))
    )
    with pytest.raises(StoreError, match="not the name of a segment"):
        Index.open(path)


@pytest.mark.parametrize(
    "statement",
    [
        *(
            f"DELETE FROM {table}"
            for table in ("head", "settings", "segments", "fresh", "removals")
        ),
        "DROP TABLE notes",
        "UPDATE fresh SET content = 'text'",
        "UPDATE removals SET generation = generation + 1",
        "CREATE TRIGGER t AFTER INSERT ON head BEGIN DELETE FROM fresh; END",
        "PRAGMA application_id = 0",
    ],
)
def test_an_altered_catalog_is_named_at_open(path, model, statement):
    execute(path, statement)
    with pytest.raises(StoreError, match=CATALOG):
        Index.open(path)


def test_a_newer_format_is_refused(path, model):
    execute(path, "PRAGMA user_version = 4")
    with pytest.raises(StoreError, match=r"format version 4, newer than 3.*upgrade"):
        Index.open(path)


def test_damage_is_not_given_a_new_checksum(path, segment, tmp_path):
    flip(segment, segment.stat().st_size // 2)
    index = Index.open(path)
    for copying in index.compact, lambda: index.save(tmp_path / "copy"):
        with pytest.raises(StoreError, match=segment.name):
            copying()


def test_a_flipped_byte_in_a_segment_is_found_and_crashes_nothing(path, segment):
    arrays = json.loads(execute(path, "SELECT content FROM segments")[0][0])["arrays"]
    places = {segment.stat().st_size - 1}
    for dtype, shape, start in arrays.values():
        size, count = np.dtype(dtype).itemsize, int(np.prod(shape))
        for item in {0, count // 2, count - 1} if count else ():
            places |= {start + item * size, start + item * size + size - 1}
    query = points(1)[0]
    uses = [
        lambda index: index.search(query, 400),
        lambda index: index.search(points(3), 5),
        lambda index: index.range_search(query, 10, where={"group": 1}),
        lambda index: index.search(query, among=IDS),
        lambda index: (index.get(IDS[8:300]), index.metadata(IDS[8:300])),
    ]

    def use_each():
        for place in sorted(places):
            flip(segment, place)
            with pytest.raises(StoreError, match=segment.name), Index.open(path) as index:
                for use in uses:
                    with suppress(StoreError, KeyError), np.errstate(all="ignore"):
                        use(index)
                index.verify()
            flip(segment, place)

    with Index.open(path) as index:
        for use in uses:
            use(index)
    assert processes.run(use_each) == 0


def test_a_flipped_byte_in_the_catalog_is_found_or_harmless(path, model):
    catalog = path / CATALOG
    original, found = catalog.read_bytes(), 0
    in_use = np.flatnonzero(np.frombuffer(original, np.uint8))
    for place in np.random.default_rng(0).choice(in_use, 150, replace=False).tolist():
        flip(catalog, place, 1 << place % 8)
        try:
            with Index.open(path) as index:
                index.verify()
                model.check(index)
        except StoreError as error:
            assert CATALOG in str(error)
            found += 1
        catalog.write_bytes(original)
    assert found > 50
