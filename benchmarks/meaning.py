"""Search by words, by meaning and by both, and what indexing adds to a model's own time.

The task is to find the answer to each question of the Python and Perl FAQs, among all their
answers. The questions are left out of the files. Needs Debian's python3.11-doc and perl-doc.
"""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gemini
from benchmarks.support import datasets, harness
from gemini.media import FileIndex
from gemini.media.passages import passages_of
from gemini.media.readers.documents import read_document
from gemini.models import Model
from gemini.models.model import TEXTS_A_CALL

RANKS = (1, 5, 10)
WITHOUT_A_MODEL = {
    "BM25": {},
    "TF-IDF, `--metric cosine`": {"metric": "cosine"},
    "TF-IDF, `--lsi 100`": {"lsi": 100},
}
WITH_A_MODEL = {
    "BM25 and {}": None,
    "BM25 and {}, `--weights meaning=2`": {"meaning": 2},
    "{}, `--weights words=0`": {"words": 0},
}
_RST_HEADING = re.compile(r"^(\S.*)\n(?:-{4,}|={4,})\n", re.MULTILINE)
_POD_HEADING = re.compile(r"^=head\d (.+(?:\n.+)*)\n", re.MULTILINE)


def python_manual() -> list[Path]:
    return [path for path in datasets.debian_files("python3.11-doc") if "_sources" in path.parts]


def questions_and_answers() -> Iterator[tuple[str, str]]:
    pages = [(path, _RST_HEADING) for path in python_manual() if path.parent.name == "faq"]
    perl = datasets.debian_files("perl-doc")
    pages += [(path, _POD_HEADING) for path in perl if re.fullmatch(r"perlfaq\d\.pod", path.name)]
    for path, heading in pages:
        _, *parts = heading.split(path.read_text("utf-8", "replace"))
        for title, answer in zip(parts[::2], parts[1::2], strict=True):
            # Index entries and the next section's label repeat the words of a question.
            title, answer = (re.sub(r"(?m)X<.*?>|^\.\. _.*", "", text) for text in (title, answer))
            if title.strip().endswith("?") and answer.strip():
                yield " ".join(title.split()), answer


def ranks_of_answers(
    files: FileIndex, questions: list[str], weights: dict[str, float] | None = None
) -> np.ndarray:
    """From 0, or infinite beyond `RANKS`. A question's answer is the file with its number."""
    ranks = []
    for number, question in enumerate(questions):
        matches = files.search(question, k=max(RANKS), typed=True, weights=weights)
        found = [int(Path(match.id).stem) for match in matches]
        ranks.append(found.index(number) if number in found else np.inf)
    return np.array(ranks)


def recall_table(ranks: dict[str, np.ndarray]) -> str:
    missed = np.isinf(ranks["BM25"])
    rows = [
        [label, *(f"{np.mean(own < n):.3f}" for n in RANKS), np.isfinite(own[missed]).sum()]
        for label, own in ranks.items()
    ]
    last = f"Found of the {missed.sum()} that BM25 misses at {max(RANKS)}"
    return harness.table(["Descriptor", *(f"Recall at {n}" for n in RANKS), last], rows)


def indexed(paths: list[Path], name: str, scratch: Path) -> tuple[FileIndex, list[str]]:
    """A stored collection, and a row that sets its time beside the model's on the same passages."""
    passages = [passage for path in paths for passage in passages_of(read_document(path).text)]
    model = Model(name)
    model.encode(passages[:64])  # Loading is timed on neither side.
    passages.sort(key=len)
    calls = [passages[at : at + TEXTS_A_CALL] for at in range(0, len(passages), TEXTS_A_CALL)]
    alone, _ = harness.timed(lambda: [model.encode(texts) for texts in calls])
    inside = []

    def encode(texts: list[str]) -> np.ndarray:
        seconds, vectors = harness.timed(lambda: model.encode(texts))
        inside.append(seconds)
        return vectors

    store = tempfile.mkdtemp(dir=scratch)
    whole, files = harness.timed(lambda: FileIndex.build(store, *paths, model=encode))
    shares = (f"{whole / seconds - 1:+.1%}" for seconds in (alone, sum(inside)))
    return files, [f"{len(passages):,}", *map(harness.duration, (alone, whole)), *shares]


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("--no-torch", action="store_true", help="leave out all-MiniLM-L6-v2")
    arguments = parser.parse_args()
    harness.warn_if_busy()
    step = 20 if arguments.quick else 1
    questions, answers = map(list, zip(*list(questions_and_answers())[::step], strict=True))
    models = {"wordllama": "wordllama"}
    if not arguments.no_torch:
        models["all-MiniLM-L6-v2"] = str(datasets.minilm_folder())
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        paths = [scratch / f"{number}.txt" for number in range(len(answers))]
        for path, answer in zip(paths, answers, strict=True):
            path.write_text(answer, "utf-8")
        gemini.warmup("cosine", "bm25")
        FileIndex.build(scratch / "warm", *paths, model="wordllama").close()
        ranks, times = {}, []
        for label, options in WITHOUT_A_MODEL.items():
            with FileIndex.build(None, *paths, **options) as files:
                ranks[label] = ranks_of_answers(files, questions)
        for label, model in models.items():
            files, row = indexed(paths, model, scratch)
            with files:
                for way, weights in WITH_A_MODEL.items():
                    ranks[way.format(label)] = ranks_of_answers(files, questions, weights)
            times.append([label, "FAQ answers", *row])
        files, row = indexed(python_manual()[::step], "wordllama", scratch)
        files.close()
        times.append(["wordllama", "Python manual", *row])
    print(f"{len(questions)} questions.\n")
    print(recall_table(ranks))
    header = ["Model", "Files", "Passages", "Model alone", "`build`", "Added"]
    print(harness.table([*header, "Added to the model's time within `build`"], times))


if __name__ == "__main__":
    main()
