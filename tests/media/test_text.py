"""Documents and word lists."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics.pairwise import cosine_distances

from gemini.media import FileIndex, ReadingWarning, UnreadableFileError
from gemini.media.file_index import searcher_of
from gemini.media.kinds import term_vectors
from gemini.media.terms import terms_of, terms_v1
from tests.media.samples import write_texts
from tests.media.stand_ins import word_counts

TEXTS = {
    "bread.txt": "Knead the dough, then bake the bread. Bread needs flour and water.",
    "cake.md": "Bake the cake with flour, sugar and eggs.",
    "stars.txt": "The telescope shows stars and a distant galaxy.",
    "moon.txt": "The moon outshines the stars; the telescope shows craters.",
    "café.txt": "Un café crème à Besançon.",
}


def distances_by_name(matches):
    return {Path(match.id).name: match.distance for match in matches}


@pytest.mark.parametrize("lsi", [None, 2, 50])
def test_distances_are_those_of_scikit_learn(tmp_path, lsi):
    texts = dict(list(TEXTS.items())[:4])
    options = {"lsi": lsi} if lsi else {"metric": "cosine"}
    FileIndex.build(tmp_path / "index", write_texts(tmp_path / "texts", texts), **options).close()
    weigher = TfidfVectorizer(sublinear_tf=True, token_pattern=r"\w+")
    matrix = weigher.fit_transform(texts.values()).toarray()
    axes = np.linalg.svd(matrix, full_matrices=False)[2][:lsi].T if lsi else np.eye(matrix.shape[1])
    words = "BAKE bread, bread and unheard-of stars"
    with FileIndex.open(tmp_path / "index") as files:
        for query, text in [(words, words), (tmp_path / "texts/moon.txt", texts["moon.txt"])]:
            expected = cosine_distances(weigher.transform([text]) @ axes, matrix @ axes)[0]
            found = distances_by_name(files.search(query))
            assert found == pytest.approx(dict(zip(texts, expected, strict=True)), abs=1e-6)


def test_words_that_a_later_file_brings_are_found_by_an_open_reader(tmp_path):
    texts = write_texts(tmp_path / "texts", TEXTS)
    with FileIndex.build(tmp_path / "i", texts) as writer, FileIndex.open(tmp_path / "i") as reader:
        before = reader.search("bread", k=1)
        writer.add(write_texts(texts, {"zoo.txt": "The okapi is shy."}))
        assert reader.search("bread", k=1) == before
        assert distances_by_name(reader.search("okapi", radius=0.9)).keys() == {"zoo.txt"}


def test_the_vocabulary_is_not_parsed_again_for_each_search(tmp_path):
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS), metric="cosine")
    assert searcher_of(files).kind._columns is searcher_of(files).kind._columns


def test_terms_beyond_the_width_are_still_found(tmp_path, monkeypatch):
    monkeypatch.setattr(term_vectors, "_WIDTH", 29)
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS), metric="cosine")
    files.add(write_texts(tmp_path, {"zoo.txt": "okapi zebra giraffe"}))
    assert files.info()["terms"] == 29
    assert files.search("giraffe okapi zebra")[0].distance == 0


@pytest.mark.filterwarnings("ignore::gemini.media.ReadingWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_document_reads_alike_however_it_was_saved(tmp_path, encoding):
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS))
    (tmp_path / "query").write_bytes(TEXTS["café.txt"].replace(" ", "\r\n").encode(encoding))
    assert distances_by_name(files.search(tmp_path / "query", k=1)) == {"café.txt": 0}


def test_a_long_text_in_another_code_page_is_recognised(tmp_path):
    text = "Вчера вечером мы долго гуляли по старому городу и смотрели на реку. " * 5
    (write_texts(tmp_path, TEXTS) / "walk.txt").write_bytes(text.encode("cp1251"))
    with pytest.warns(ReadingWarning, match="cp1251"):
        files = FileIndex.build(None, tmp_path)
    assert distances_by_name(files.search(text, k=1)) == {"walk.txt": 0}


def test_terms():
    text = "Stra\xdfe STRASSE cafe\u0301 \ufb01ne soft\xadhyphen snake_case हिन्दी 東京"
    assert " ".join(terms_v1(text)) == "strasse strasse café fine softhyphen snake case हिन्दी 東 京"
    expected = "strasse strasse cafe fine softhyphen snake case हिन्दी 東 京 東京"
    assert " ".join(terms_of(text)) == expected


WORDS = {
    "thai": ("ฉันจะไปตลาดซื้อผลไม้", "ตลาด", "ตลาด"),
    "lao": ("ຂ້ອຍໄປໂຮງຮຽນທຸກມື້", "ໂຮງຮຽນ", "ໂຮງຮຽນ"),
    "khmer": ("ខ្ញុំទៅសាលារៀន", "សាលា", "សាលា"),
    "korean": ("나는 학교에서 친구를 만났다", "학교", "학교"),
    "japanese": ("駅で\uff8a\uff9f\uff9dを買う", "パン", "\uff8a\uff9f\uff9d"),
    "chinese": ("我们明天去北京开会", "北京", "北京"),
    "turkish": ("İstanbul çok güzel", "istanbul", "İstanbul"),
    "dotless": ("Diyarbak\u0131r yolu", "DIYARBAKIR", "Diyarbak\u0131r"),
    "arabic": ("ذَهَبَ إلى المَدْرَسَةِ", "المدرسة", "المَدْرَسَةِ"),
    "digits": ("رقم \u0662\u0660\u0664", "204", "\u0662\u0660\u0664"),
    "hebrew": ("שָׁלוֹם לכם", "שלום", "שָׁלוֹם"),
    "german": ("Un été à Zürich", "zurich", "Zürich"),
    "polish": ("Jedziemy do Łodzi", "lodzi", "Łodzi"),
    "greek": ("οδός εδώ", "ΟΔΟΣ", "οδός"),
    "vietnamese": ("Đường phố", "duong", "Đường"),
    "hindi": ("वह काम करता है", "काम", "काम"),
    "other hindi": ("पानी कम था", "कम", "कम"),
}


def test_words_are_found_and_marked_however_they_are_typed(tmp_path):
    write_texts(tmp_path / "in", {f"{name}.txt": text for name, (text, _, _) in WORDS.items()})
    files = FileIndex.build(None, tmp_path / "in")
    for name, (_, typed, marked) in WORDS.items():
        found = files.search(typed, radius=0.99, html=tmp_path / "page.html")
        assert [Path(match.id).stem for match in found] == [name]
        assert f"<mark>{marked}</mark>" in (tmp_path / "page.html").read_text("utf-8")


TERMS = " ".join(f"Clause {word} binds both parties." for word in TEXTS["bread.txt"].split() * 9)


def stems(groups):
    return [[Path(member.id).name for member in group] for group in groups]


@pytest.mark.parametrize("model", [None, word_counts])
def test_only_documents_of_the_same_wording_are_duplicates(tmp_path, model):
    texts = {
        "invoice.txt": f"Invoice for Ann Lee, in a well-known form: $1.50\n\n{TERMS}",
        "invoice.html": f"<p>Invoice for Ann&nbsp;Lee, in a\nwell-known form: $1.50</p>{TERMS}",
        "capitals.html": f"<h1>INVOICE for Ann&nbsp;Lee in a well-\nknown form $1.50</h1>{TERMS}",
        "amount.txt": f"Invoice for Ann Lee, in a well-known form: $15.0\n\n{TERMS}",
        "credit.txt": f"Invoice for Ann Lee, in a well-known form: $-1.50\n\n{TERMS}",
        "euros.txt": f"Invoice for Ann Lee, in a well-known form: €1.50\n\n{TERMS}",
        "name.txt": f"Invoice for Bob Lee, in a well-known form: $1.50\n\n{TERMS}",
        "shuffled.txt": " ".join(sorted(TERMS.split())),
    }
    texts["longer.txt"] = texts["invoice.txt"] * 2 + " ".join(TEXTS.values()) * 5
    files = FileIndex.build(None, write_texts(tmp_path, texts), model=model)
    assert stems(files.duplicates()) == [["invoice.html", "invoice.txt"]]
    assert stems(files.duplicates(0.1)) == [sorted(texts.keys() - {"shuffled.txt", "longer.txt"})]


def test_only_the_visible_text_of_a_web_page_counts(tmp_path):
    page = "<style>p {}</style><p>c<b>af</b>&eacute;</p><p>noir<script>hidden()</script>"
    files = FileIndex.build(None, write_texts(tmp_path, {"page.html": page}))
    assert files.search("café noir")[0].distance == 0


def test_queries_that_cannot_be_meant(tmp_path):
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS))
    with pytest.raises(UnreadableFileError, match=r"bred\.txt: No such file"):
        files.search("bred.txt")
    with pytest.warns(ReadingWarning, match="no word"):
        assert files.search("bred.rst2", typed=True) == []


def test_word_lists(tmp_path):
    (tmp_path / "a.txt").write_bytes(
        "receive\r\n\r\n relieve \r\ncafe\u0301\r\nreceive".encode("utf-16")
    )
    (tmp_path / "b.txt").write_text("receive\nrecipe\n")
    files = FileIndex.build(None, tmp_path, metric="levenshtein")
    found = [match[1:3] for match in files.search("recieve", "café", radius=2)]
    assert found == [("relieve", 1), ("receive", 2), ("recipe", 2), ("café", 0)]
    files.remove(tmp_path / "a.txt")
    assert files.index.ids().tolist() == ["receive", "recipe"]


@pytest.mark.parametrize(
    ("label", "encoding", "word"), [("GB2312", "gbk", "昂"), ("koi8-r", "koi8-r", "чай")]
)
def test_a_web_page_is_read_in_the_code_page_that_it_declares(tmp_path, label, encoding, word):
    (tmp_path / "a.html").write_bytes(f'<meta charset="{label}"><p>{word}</p>'.encode(encoding))
    assert FileIndex.build(None, tmp_path / "a.html").search(word)[0].distance == pytest.approx(0)
