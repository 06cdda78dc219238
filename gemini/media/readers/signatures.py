"""The real names of formats, from the first bytes of their files, for messages."""

import re
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
"""The container of the old Office formats, and of any Office file with a password."""

_SIGNATURES = {
    rb"%PDF-": "PDF",
    rb"\{\\rtf": "RTF",
    rb"%!PS|\xc5\xd0\xd3\xc6": "PostScript",
    rb"AT&TFORM": "DjVu",
    rb"\xffWPC": "WordPerfect",
    rb".{60}BOOKMOBI": "Kindle book",
    rb"ITSF\x03": "Windows help",
    rb"!BDN": "Outlook mailbox",
    rb"\xe4\x52\x5c\x7b\x8c\xd8": "OneNote",
    rb"\x78\x9f\x3e\x22": "Outlook attachment (TNEF)",
    rb"\xf7\x02": "TeX DVI",
    rb"\xff\xd8\xff": "JPEG picture",
    rb"\x89PNG": "PNG picture",
    rb"GIF8[79]a": "GIF picture",
    rb"II\*\x00|MM\x00\*": "TIFF picture",
    rb"RIFF....WEBP": "WebP picture",
    rb"....ftyp(hei|mif1|avif)": "HEIF picture",
    rb"RIFF....WAVE": "WAV sound",
    rb"ID3[\x02-\x04]": "MP3 sound",
    rb"fLaC": "FLAC sound",
    rb"OggS\x00": "Ogg sound or video",
    rb"\x00...ftyp": "MP4 sound or video",
    rb"RIFF....AVI ": "AVI video",
    rb"\x1a\x45\xdf\xa3": "Matroska video",
    rb"\x1f\x8b\x08": "gzip archive",
    rb"BZh\d1AY&SY": "bzip2 archive",
    rb"\xfd7zXZ": "xz archive",
    rb"\x28\xb5\x2f\xfd": "Zstandard archive",
    rb"7z\xbc\xaf": "7-Zip archive",
    rb"Rar!\x1a": "RAR archive",
    rb".{257}ustar[ \x00]": "tar archive",
    rb"SQLite format 3\x00": "SQLite database",
    rb"....Standard (Jet|ACE) DB": "Access database",
    rb"\x93NUMPY": "NumPy array",
    rb"\x89HDF": "HDF5",
    rb"PAR1\x15": "Parquet",
    rb"\x7fELF|MZ.\x00|\xcf\xfa\xed\xfe|\xca\xfe\xba\xbe": "program",
}
_SIGNATURE = re.compile(b"|".join(b"(?P<n%d>%b)" % each for each in enumerate(_SIGNATURES)), re.S)

# A compound file is told by the names of its streams, or else by its own name.
_STREAMS = {
    "EncryptedPackage": "Office file with a password",
    "__substg1.0_": "Outlook message",
    "WordDocument": "Word 97-2003",
    "PowerPoint Document": "PowerPoint 97-2003",
    "Workbook": "Excel 97-2003",
}
_COMPOUND_SUFFIXES = {
    **dict.fromkeys((".doc", ".dot"), "Word 97-2003"),
    **dict.fromkeys((".ppt", ".pps"), "PowerPoint 97-2003"),
    **dict.fromkeys((".docx", ".pptx", ".xlsx"), "Office file with a password"),
    ".xls": "Excel 97-2003",
    ".msg": "Outlook message",
    ".pub": "Publisher",
    ".vsd": "Visio",
    ".wps": "Works",
    ".hwp": "Hangul",
    ".msi": "Windows installer",
}
_MEMBERS = {
    "word/document": "Word",
    "ppt/presentation.xml": "PowerPoint",
    "xl/workbook.xml": "Excel",
    "xl/workbook.bin": "Excel binary",
    "META-INF/container.xml": "EPUB",
    "content.xml": "OpenDocument",
    "visio/document.xml": "Visio",
    "FixedDoc": "XPS",
    "Index/Document.iwa": "Apple Pages, Numbers or Keynote",
}
_IWORK_SUFFIXES = {".pages": "Apple Pages", ".numbers": "Apple Numbers", ".key": "Apple Keynote"}
_HEAD_BYTES = 512
_DIRECTORY_BYTES = 4096


def format_name(path: Path) -> str | None:
    """What a file is, whatever its name, if it begins as a known format other than text does."""
    with suppress(OSError):
        if not path.is_file():  # Opening a pipe would wait.
            return None
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(COMPOUND_FILE):
            return _compound_name(path, head)
        if head.startswith(b"PK\x03\x04"):
            return _archive_name(path)
        if found := _SIGNATURE.match(head):
            return list(_SIGNATURES.values())[int(str(found.lastgroup)[1:])]
    return None


def _compound_name(path: Path, head: bytes) -> str:
    sector_bytes = 4096 if head[26:28] == b"\x04\x00" else 512  # By its major version.
    first_directory_sector = int.from_bytes(head[48:52], "little")
    with path.open("rb") as file:
        file.seek((first_directory_sector + 1) * sector_bytes)
        directory = file.read(_DIRECTORY_BYTES)
    named = (name for stream, name in _STREAMS.items() if stream.encode("utf-16-le") in directory)
    by_suffix = _COMPOUND_SUFFIXES.get(path.suffix.lower())
    # A document's streams include those of what is embedded in it, so a suffix that agrees wins.
    found = list(named)
    if found and by_suffix not in found:
        return found[0]
    return by_suffix or "Office 97-2003"


def _archive_name(path: Path) -> str:
    with suppress(BadZipFile, ValueError, NotImplementedError), ZipFile(path) as archive:
        members = archive.namelist()
        for start, name in _MEMBERS.items():
            if any(member.startswith(start) for member in members):
                return _IWORK_SUFFIXES.get(path.suffix.lower(), name)
    return _IWORK_SUFFIXES.get(path.suffix.lower(), "ZIP archive")
