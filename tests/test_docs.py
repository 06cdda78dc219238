"""The examples in the docs and docstrings run, and give what they show."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block of Python, and what it prints if a block marked `output` follows it.
EXAMPLE = re.compile(r"^```python\n(.*?)^```$(?:\n+```output\n(.*?)^```$)?", re.M | re.DOTALL)
MODULES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for package in ("gemini", "index_store")
    for path in (ROOT / package).rglob("*.py")
    if ">>>" in path.read_text("utf-8")
)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    text = page.read_text("utf-8")
    examples = EXAMPLE.findall(text)
    assert sum(bool(output) for _, output in examples) == text.count("```output")
    for example, output in examples:
        exec(compile(example, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if output:
            assert printed == output


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(importlib.import_module(name)):
        if ".ShardedIndex." not in test.name:  # `cluster/test_examples.py` gives those a cluster.
            runner.run(test)
    failed, attempted = runner.summarize(verbose=False)
    assert attempted
    assert not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_files_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
