"""No small file can take the process down."""

import gzip
import os
import struct
import sys
import zlib
from zipfile import ZIP_DEFLATED, ZipFile

import h5py
import numpy as np
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest
import soundfile
from PIL import Image

from gemini.media import FileIndex, ReadingWarning, UnreadableFileError, read_picture, read_table
from gemini.media.readers import image, isolation, samples
from gemini.media.readers.documents import legacy, read_document
from gemini.media.readers.tables import compression
from tests.media.documents.writing import write, write_odf
from tests.media.stand_ins import write_pdf

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a child's memory")


def crash(_path):
    os._exit(1)


def allocate(_path):
    return bytearray(2 << 30)


@on_linux
@pytest.mark.parametrize("read", [crash, allocate])
def test_a_reader_that_fails_costs_only_its_file(tmp_path, read):
    path = write_pdf(tmp_path / "a.pdf", ["text"])
    with pytest.raises(ValueError, match="limit of 1,024 MiB of memory"):
        isolation.isolated(read, path)
    assert read_document(path).text == "text"


@on_linux
def test_a_reader_that_never_ends_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "LEAST_SECONDS", 1)
    with pytest.raises(ValueError, match="limit of 1 seconds"):
        isolation.isolated(spin, write(tmp_path / "a", "x"))


def spin(_path):
    while True:
        pass


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_has_a_reader_of_its_own(tmp_path):
    path = write_pdf(tmp_path / "a.pdf", ["text"])
    parents = isolation.isolated(process_id, path)
    if (child := os.fork()) == 0:
        try:
            os._exit(int(isolation.isolated(process_id, path) == parents))
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    assert isolation.isolated(process_id, path) == parents != os.getpid()


def process_id(_path):
    return os.getpid()


@on_linux
def test_a_workbook_with_a_far_cell_is_skipped(tmp_path):
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    rows = (
        f"<table:table-row>{cell}</table:table-row>"
        '<table:table-row table:number-rows-repeated="1000000"><table:table-cell/>'
        "</table:table-row>"
        f'<table:table-row><table:table-cell table:number-columns-repeated="70"/>{cell}'
        "</table:table-row>"
    )
    path = write_odf(tmp_path / "a.ods", f'<table:table table:name="S">{rows}</table:table>')
    with ZipFile(path, "a") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
    write(tmp_path / "b.csv", "1,2\n3,5\n")
    with pytest.warns(ReadingWarning, match=r"a\.ods: needs more than the limit"):
        assert FileIndex.build(None, tmp_path).summary.added == 1


@pytest.mark.parametrize("read", [read_document, legacy.read_document])
def test_an_archive_is_refused_by_what_it_would_unpack_to(tmp_path, read):
    with ZipFile(tmp_path / "a.docx", "w", ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("word/document.xml", bytes(65 << 20))
    with pytest.raises(UnreadableFileError, match=r"a\.docx: .*limit of 64 MiB"):
        read(tmp_path / "a.docx")


def test_tables_are_refused_by_what_they_would_unpack_to(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**9, 100), "f4", chunks=(100, 100))
    with pytest.raises(UnreadableFileError, match="limit of 256 MiB"):
        read_table(tmp_path / "a.h5")
    monkeypatch.setattr(compression, "allowance", lambda path, least: 1 << 20)
    zeros = np.zeros(200_000)
    np.savez_compressed(tmp_path / "a.npz", zeros)
    pyarrow.parquet.write_table(pyarrow.table({"x": zeros}), tmp_path / "a.parquet")
    pyarrow.feather.write_feather(pyarrow.table({"x": zeros}), tmp_path / "a.feather")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 300_000))
    (tmp_path / "a.vec.gz").write_bytes(gzip.compress(b"word 0.1 0.2 0.3 0.4\n" * 60_000))
    repeats = pyarrow.table(
        {"x": zeros[:99], "s": pyarrow.array(["a" * 20_000] * 99).dictionary_encode()}
    )
    pyarrow.parquet.write_table(repeats, tmp_path / "b.parquet", store_schema=False)
    pyarrow.feather.write_feather(repeats, tmp_path / "b.feather")
    for name in {path.name for path in tmp_path.iterdir()} - {"a.h5"}:
        with pytest.raises(UnreadableFileError, match=f"{name}: unpacks to more than the limit"):
            read_table(tmp_path / name)


def test_a_small_video_with_huge_frames_is_refused(tmp_path):
    (tmp_path / "a.y4m").write_bytes(b"YUV4MPEG2 W9000 H9000 F25:1 C420\nFRAME\n")
    with pytest.raises(UnreadableFileError, match="frames unpack to more than the limit"):
        FileIndex.build(None, tmp_path / "a.y4m")


def test_endless_silence_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(samples, "LEAST_SECONDS", 36)
    soundfile.write(tmp_path / "a.flac", np.zeros(8000 * 100, "i2"), 8000)
    with pytest.raises(UnreadableFileError, match=r"limit of 0\.01 hours"):
        FileIndex.build(None, tmp_path / "a.flac")


@pytest.mark.filterwarnings("error")
def test_a_photograph_of_200_megapixels_is_read_quietly(tmp_path):
    Image.new("L", (16320, 12240), 90).save(tmp_path / "a.jpg")
    assert read_picture(tmp_path / "a.jpg", 64).getpixel((0, 0)) == (90, 90, 90)


@pytest.mark.parametrize("size", [(16000, 15000), (100_000_000, 1)])
def test_a_small_picture_that_unpacks_too_far_is_refused_unread(tmp_path, size):
    Image.new("RGB", (1, 1)).save(tmp_path / "a.png")
    whole = (tmp_path / "a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", *size) + whole[24:29]
    checksum = struct.pack(">I", zlib.crc32(header))
    (tmp_path / "a.png").write_bytes(whole[:12] + header + checksum + whole[33:])
    with pytest.raises(UnreadableFileError, match="limit of 800 MiB"):
        read_picture(tmp_path / "a.png", 64)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P", "I;16", "F"])
def test_a_picture_is_the_same_when_converted_in_bands(tmp_path, monkeypatch, mode):
    pixels = np.random.default_rng(0).integers(0, 256, (101, 67, 4), np.uint8)
    source = Image.fromarray(pixels)
    source = source.convert("L").convert(mode) if mode in ("I;16", "F") else source.convert(mode)
    source.save(tmp_path / "a.tif")
    whole = read_picture(tmp_path / "a.tif", 20)
    monkeypatch.setattr(image, "_BAND_PIXELS", 500)
    assert read_picture(tmp_path / "a.tif", 20).tobytes() == whole.tobytes()
