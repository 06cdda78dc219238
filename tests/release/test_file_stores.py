"""Collections of files that each release wrote still open, and describe new files the same way."""

from zipfile import ZipFile

import pytest

from gemini.media import FileIndex
from tests.release.questions import RELEASES, ask_files, assert_close, recorded

RECORDS = recorded("file-stores.zip")


@pytest.mark.filterwarnings("ignore:.*could not be compared")  # The recorded paths are gone.
@pytest.mark.parametrize(("release", "name"), RECORDS)
def test_a_store_answers_as_it_did_and_takes_a_new_file(release, name, tmp_path):
    with ZipFile(RELEASES[release] / "file-stores.zip") as archive:
        archive.extractall(tmp_path, [n for n in archive.namelist() if n.startswith(f"{name}/")])
    folder, record = (tmp_path / name).resolve(), RECORDS[release, name]
    with FileIndex.open(folder / "store") as files:
        files.index.verify()
        before = set(files.index.ids().tolist())
        found = ask_files(files, folder, record["texts"])
    # Descriptors are float32, and their last digits depend on the processor.
    assert_close(found, record["answers"], 1e-4)
    assert found["added"] == 1
    assert found["later"][0]["id"] not in before
    assert found["later"][0]["distance"] < 1e-3
