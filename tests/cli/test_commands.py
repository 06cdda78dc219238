"""The commands, as a user types them."""

import csv
import io
import json
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import gemini
from gemini.cli import COMMANDS, _parsers
from gemini.cli.notices import notices
from index_store.native.jit import kernel
from tests.media.samples import write_pictures, write_texts
from tests.media.stand_ins import write_pdf

ROOT = Path(gemini.__file__).parent.parent
TOWNS = "name,x,y,country\n007,0,0,UK\nKöln,3,4,DE\nBonn,6,8,DE\n"


def json_lines(printed):
    return [json.loads(line) for line in printed.out.splitlines()]


def python(*words, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
    return subprocess.Popen([sys.executable, *words], env=environment, text=True, **options)


@pytest.fixture
def towns(run, tmp_path):
    write_texts(tmp_path, {"towns.csv": TOWNS})
    printed = run("build", "towns", "towns.csv", "--id-column", "name")
    assert printed.out == "1 file added. towns holds vectors, from the columns 'x', 'y'.\n"


def test_the_life_of_a_collection(run, tmp_path):
    write_texts(write_pictures(tmp_path / "photos", 3), {"bad.jpg": "junk"})
    printed = run("build", "index", "photos", "--progress")
    assert "3 files added, 1 skipped" in printed.out
    assert "bad.jpg" in printed.err and "4/4" in printed.err
    write_pictures(tmp_path / "more", 1)
    assert "1 file added, 3 unchanged" in run("add", "index", "photos", "more").out
    paths = [str(tmp_path / folder / "0.png") for folder in ("photos", "more")]
    found = json_lines(run("search", "index", "photos/0.png", "-k", 2, "--format", "jsonl"))
    assert [(m["query"], m["id"], m["distance"]) for m in found] == [
        ("photos/0.png", path, 0) for path in paths
    ]
    groups = json_lines(run("duplicates", "index", "--format", "jsonl"))
    assert [(m["group"], m["id"]) for m in groups] == [(1, path) for path in sorted(paths)]
    assert run("remove", "index", "more/0.png").out == "1 removed.\n"
    assert (tmp_path / "more/0.png").exists()
    assert "3 objects" in run("compact", "index").out
    assert "intact" in run("verify", "index").out
    (info,) = json_lines(run("info", "index", "--format", "jsonl"))
    assert (info["kind"], info["files"], info["count"]) == ("pictures", 3, 3)
    assert re.search(r"^kind +pictures$", run("info", "index").out, re.M)


def test_the_three_formats(run, towns):
    search = ("search", "towns", "3,4", "--radius", 5, "--where", '{"country": "DE"}')
    assert run(*search).out == "query  id    distance\n3,4    Köln  0\n3,4    Bonn  5\n"
    assert list(csv.reader(io.StringIO(run(*search, "--format", "csv").out))) == [
        ["query", "id", "distance"],
        ["3,4", "Köln", "0.0"],
        ["3,4", "Bonn", "5.0"],
    ]
    last = {"query": "3,4", "id": "Bonn", "distance": 5, "metadata": {"country": "DE"}}
    assert json_lines(run(*search, "--format", "jsonl"))[1] == last


def test_a_query_may_start_with_a_minus_and_follow_options(run, towns):
    found = json_lines(run("search", "towns", "-k", 1, "-3,-4", "--format", "jsonl", "-.5,0"))
    assert [(m["id"], m["distance"]) for m in found] == [("007", 5), ("007", 0.5)]


def test_explain_keeps_out_of_output_that_programs_read(run, towns):
    assert "true distances" in run("search", "towns", "3,4", "--explain").out
    printed = run("search", "towns", "3,4", "--explain", "--format", "jsonl")
    assert len(json_lines(printed)) == 3 and "true distances" in printed.err


def test_names_stay_text_in_a_spreadsheet_and_on_a_terminal(run, tmp_path):
    names = ["=1+1", "+1", "-1", "@SUM(A1)", "a;=1", 'say "hi", twice', "two\nlines", "\x1b[31mred"]
    rows = (json.dumps({"name": name, "x": x}) for x, name in enumerate(names))
    write_texts(tmp_path, {"t.jsonl": "\n".join(rows)})
    run("build", "index", "t.jsonl", "--id-column", "name")
    assert [m["id"] for m in json_lines(run("search", "index", 0, "--format", "jsonl"))] == names
    text = run("search", "index", 0, "--format", "csv").out
    cells = [row["id"] for row in csv.DictReader(io.StringIO(text))]
    assert cells == [f"'{name}" for name in names[:4]] + names[4:]
    assert '"a;=1"' in text
    table = run("search", "index", 0).out
    assert len(table.splitlines()) == 1 + len(names) and "\x1b" not in table


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("", 2, "name a command"),
        ("serch", 2, "invalid choice"),
        ("search towns 3,4 -k 0", 2, "whole number"),
        ("search towns 3,4 -k 10 --radius 1", 2, "not allowed"),
        ("search towns 3,4 --where nonsense", 2, "expected JSON"),
        ("""search towns 3,4 --where '{"x": {"$near": 1}}'""", 1, "$near"),
        ("search towns 3,4 --radius -1", 1, "radius"),
        ("search towns 3,4,5", 1, "3 numbers"),
        ("search towns 3,nan", 1, "NaN"),
        ("search towns absent.csv", 1, "absent.csv: No such file"),
        ("search towns words", 1, "neither a file nor"),
        ("search towns 3,4 --exclusion 2", 1, "--exclusion does not apply"),
        ("search towns 3,4 --html towns.csv", 1, "not overwritten"),
        ("search towns 3,4 --html absent/page.html", 1, "No such file"),
        ("search absent 3,4", 1, "no index at"),
        ("add absent towns.csv", 1, "no index at"),
        ("build towns towns.csv", 1, "towns"),
        ("build new absent.csv", 1, "absent.csv: No such file"),
        ("build new towns.csv --metric near", 1, "unknown metric"),
        ("build new towns.csv --encoding morse", 1, "unknown encoding"),
        ("build new towns.csv --kind pictures", 1, "not a picture"),
        ("build new towns", 1, "no file of a known kind"),
        ("remove towns Paris", 1, "'Paris' is no id"),
        ("remove towns", 1, "name what to remove"),
        ("warmup nothing", 1, "choose from"),
    ],
)
def test_an_error_is_one_line(run, towns, tmp_path, command, status, cause):
    printed = run(*shlex.split(command), status=status)
    (line,) = (line for line in printed.err.splitlines() if "compiling" not in line)
    assert line.startswith("gemini-search: error: ") and cause in line
    assert not printed.out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["towns", "towns.csv"]


def test_verify_names_a_damaged_file(run, towns, tmp_path):
    run("compact", "towns")
    (segment,) = (tmp_path / "towns").glob("*.segment")
    segment.write_bytes(segment.read_bytes()[:-9])
    assert segment.name in run("verify", "towns", status=1).err


def test_a_missing_extra_stops_the_run_with_the_install_line(run, tmp_path, monkeypatch):
    write_pictures(tmp_path / "photos", 2)
    monkeypatch.setitem(sys.modules, "PIL.Image", None)
    assert re.search(r"pip install .*\[pictures\]", run("build", "new", "photos", status=1).err)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_the_help_parse(run, name):
    examples = re.findall(r"^  gemini-search (.*)", run(name, "--help").out, re.M)
    assert examples
    for example in map(shlex.split, examples):
        arguments = _parsers()[1][example[0]].parse_intermixed_args(example[1:])
        assert arguments.run is import_module(f"gemini.cli.commands.{name}").run


def test_help_loads_no_numerical_library():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    shown, imports = python("-X", "importtime", "-m", "gemini", "--help", **pipes).communicate()
    assert "examples:" in shown and "gemini.cli" in imports
    assert not re.search(r"\| +(numpy|numba|scipy|sqlalchemy)$", imports, re.M)


def test_a_reader_that_stops_early_causes_no_noise_even_in_ascii(run, towns):
    np.save("queries.npy", np.zeros((5000, 2)))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    words = ("-m", "gemini", "search", "towns", "queries.npy")
    with python(*words, env={"PYTHONIOENCODING": "ascii"}, **pipes) as process:
        assert "K\\xf6ln" in [process.stdout.readline() for _ in range(3)][2]
        process.stdout.close()
        assert [line for line in process.stderr if "compiling" not in line] == []


def test_compiling_is_announced_once_and_only_when_it_happens(capsys, empty_cache):
    first, second = kernel(lambda: 1), kernel(lambda: 2)
    for expected in (1, 0):
        with notices():
            assert first() + second() == 3
        assert capsys.readouterr().err.count("compiling") == expected


def test_warmup_leaves_nothing_for_a_later_process_to_compile(run):
    assert "euclidean: ready" in run("warmup", "euclidean").out
    np.save("walks.npy", np.random.default_rng(0).standard_normal((2000, 100)).cumsum(axis=1))
    commands = ["build i walks.npy", "search i walks.npy -k 2", "duplicates i --radius 20"]
    script = f"from gemini.cli import main\nfor words in {commands}: main(words.split())"
    with python("-c", script, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        assert process.stderr.read() == ""


def test_the_demo_prunes_and_checks_its_answers(run, monkeypatch):
    printed = run("demo", "--count", 3000).out
    assert float(re.search(r"Pruned ([\d.]+)%", printed)[1]) > 90
    assert "Speed-up" in printed
    search = gemini.Index.search
    monkeypatch.setattr(gemini.Index, "search", lambda self, q, k=10: search(self, -q, k))
    assert "differs from a scan" in run("demo", "--count", 300, status=1).err


def test_a_model_s_hits_show_their_page_and_passage(run, tmp_path):
    write_texts(tmp_path / "in", {"old.doc": "x", "draft.txt": "A telescope."})
    write_pdf(tmp_path / "in/a.pdf", ["Knead the dough.", "=The telescope shows a galaxy. " * 5])
    built = run("build", "index", "in", "--model", "wordllama", "--exclude", "draft.*").out
    assert built.startswith("1 file added, 1 excluded, 1 of other kinds ignored (1 .doc).")
    header, row = run("search", "index", "astronomy").out.splitlines()
    assert header.split() == ["query", "id", "distance", "page", "passage"]
    assert re.search(r"a\.pdf +[\d.]+ +2 +=The telescope.*\.\.\.$", row)
    assert ",2,\"'=The telescope" in run("search", "index", "astronomy", "--format", "csv").out
    assert "a.pdf" in run("search", "index", "in/a.pdf", "--stored").out
    assert "law: nothing matches" in run("search", "index", "law", "--radius", "0.1").err
