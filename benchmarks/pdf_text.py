"""How many of the words that Poppler reads in real PDFs are read here too.

Needs Debian's poppler-utils. Without folders it fetches and unpacks a few of Debian's packages,
which it does not install. Poppler is a second opinion and no ground truth: it leaves footnote marks
on their words, and reverses the letters of Arabic ligatures.
"""

import subprocess
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.support import harness
from gemini.media import UnreadableFileError
from gemini.media.readers import documents
from gemini.media.readers.documents import legacy
from gemini.media.readers.documents.cleaning import other_readings
from gemini.media.readers.documents.pdf.direction import RIGHT_TO_LEFT
from gemini.media.terms import terms_of

PACKAGES = (
    "debian-reference-de",
    "debian-reference-en",
    "debian-reference-ja",
    "developers-reference",
    "forensics-samples-files",
    "texlive-lang-arabic",
)
READERS = {"Now": documents.read_document, "Release 0.2.0": legacy.read_document}


def unpacked(package: str, scratch: Path) -> Path:
    subprocess.run(["apt-get", "download", "-qq", package], cwd=scratch, check=True)
    subprocess.run(
        ["dpkg", "-x", next(scratch.glob(f"{package}_*")), scratch / package], check=True
    )
    return scratch / package


def words_by_page(pages: list[str]) -> Counter[tuple[int, str]]:
    """How often each page has each word, as a search would compare them."""
    return Counter(
        (number, term)
        for number, page in enumerate(pages)
        for text in (page, *other_readings(page))
        for term in terms_of(text)
        if not term.isdecimal()
    )


def tally(path: Path, totals: dict[str, Counter[str]]) -> None:
    """Add a file's words, and those of them that each reader finds, to its scripts' totals."""
    poppler = subprocess.run(["pdftotext", path, "-"], capture_output=True, check=False)
    if poppler.returncode:  # It has a password.
        return
    counts = {"Poppler": words_by_page(poppler.stdout.decode(errors="replace").split("\f"))}
    for label, read in READERS.items():
        try:
            counts[label] = words_by_page(read(path).pages) & counts["Poppler"]
        except UnreadableFileError:
            counts[label] = Counter()
    for label, words in counts.items():
        for (_, word), count in words.items():
            totals["Right to left" if RIGHT_TO_LEFT.search(word) else "Others"][label] += count


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="folders of PDFs of your own")
    arguments = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for folder in arguments.folders or [unpacked(name, Path(scratch)) for name in PACKAGES]:
            paths = sorted({path.resolve() for path in folder.rglob("*.pdf") if path.is_file()})
            paths = paths[:: 10 if arguments.quick else 1]
            totals: dict[str, Counter[str]] = defaultdict(Counter)
            for path in paths:
                tally(path, totals)
            for script, found in sorted(totals.items()):
                recalls = (f"{found[label] / found['Poppler']:.2%}" for label in READERS)
                rows.append([folder.name, len(paths), script, f"{found['Poppler']:,}", *recalls])
    print(harness.table(["Source", "Files", "Scripts", "Poppler's words", *READERS], rows))


if __name__ == "__main__":
    main()
