"""Files that are compressed whole, such as `table.csv.gz`."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from gemini.extras import require
from gemini.media.readers.limits import MIB, allowance, in_mib
from gemini.media.readers.tables.table import listed
from gemini.media.readers.text import MAX_LINE_LENGTH, decode_text

MAX_UNPACKED_BYTES = 4 << 30
LEAST_ARRAY_BYTES = 256 * MIB
LEAST_TEXT_BYTES = 32 * MIB  # Text takes many times its size once it is parsed.

_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
_CHUNK_BYTES = 1 << 24


def _through_arrow(codec: str) -> Callable[[IO[bytes]], Any]:
    return lambda file: io.BufferedReader(
        require("pyarrow", "tables").CompressedInputStream(file, codec)
    )


_CODECS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b\x08[\x00-\x1f]": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": _through_arrow("zstd"),
    rb"\x04\x22\x4d\x18": _through_arrow("lz4"),
}


def format_suffix(path: Path) -> str:
    """The suffix that names a file's format, whether or not one for compression follows it."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() if suffix in _SUFFIXES else suffix


def content_suffix(path: Path) -> str:
    """`format_suffix`, but of the file inside if this is a zip archive."""
    if _is_archive(path):
        with zipfile.ZipFile(path) as archive:
            return Path(_only_member(archive)).suffix.lower() or format_suffix(path)
    return format_suffix(path)


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and zipfile.is_zipfile(path)


def _only_member(archive: zipfile.ZipFile) -> str:
    names = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not Path(member.filename).name.startswith(".")
    ]
    if len(names) != 1:
        raise ValueError(f"holds {len(names)} files ({listed(names)}), not one; unpack it first")
    return names[0]


def _codec(path: Path) -> Callable[[IO[bytes]], Any] | None:
    # The first bytes decide, since browsers unpack files and Parquet writers borrow the suffixes.
    with path.open("rb") as file:
        start = file.read(10)
    return next((codec for magic, codec in _CODECS.items() if re.match(magic, start)), None)


def is_compressed(path: Path) -> bool:
    """Whether a file must be unpacked, and so cannot be mapped."""
    return _is_archive(path) or _codec(path) is not None


@contextmanager
def open_stream(path: Path) -> Iterator[IO[bytes]]:
    """A file's content, unpacked as it is read."""
    with path.open("rb") as file:
        if _is_archive(path):
            with zipfile.ZipFile(file) as archive:
                member = archive.getinfo(_only_member(archive))
                if member.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
                    check_expansion(path, member.file_size)  # These unpack more than is asked for.
                with archive.open(member) as stream:
                    yield stream
        elif codec := _codec(path):
            with codec(file) as stream:
                yield stream
        else:
            yield file


def check_expansion(path: Path, n_bytes: int, least: int = LEAST_ARRAY_BYTES) -> None:
    """Refuse a file that unpacks to more than `least`, and out of all proportion to its size."""
    if n_bytes > (limit := allowance(path, least)):
        raise ValueError(f"unpacks to more than the limit of {in_mib(limit)} for its size")


def check_unpacked_size(path: Path, n_bytes: int, least: int) -> None:
    """`check_expansion`, for a file that is also held whole in its unpacked form."""
    check_expansion(path, n_bytes, least)
    if n_bytes > MAX_UNPACKED_BYTES:
        raise ValueError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB")


def open_seekable(path: Path, least: int = LEAST_ARRAY_BYTES) -> IO[bytes]:
    """A file's content, for formats that are not read from start to end."""
    if not is_compressed(path):
        return path.open("rb")
    unpacked = io.BytesIO()
    with open_stream(path) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            check_unpacked_size(path, unpacked.tell() + len(chunk), least)
            unpacked.write(chunk)
    unpacked.seek(0)
    return unpacked


def unpacked_text(path: Path, encoding: str | None) -> str:
    """`read_text` for a file that may be compressed."""
    with open_seekable(path, LEAST_TEXT_BYTES) as file:
        return decode_text(path, file.read(), encoding)


def unpacked_lines(path: Path, stream: IO[bytes]) -> Iterator[bytes]:
    """The lines of `open_stream`, which may run to gigabytes unless the file is small."""
    n_bytes = 0
    while lines := stream.read(_CHUNK_BYTES) + stream.readline(MAX_LINE_LENGTH):
        n_bytes += len(lines)
        check_expansion(path, n_bytes, LEAST_TEXT_BYTES)
        yield from io.BytesIO(lines)
