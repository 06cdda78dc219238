"""Every public class and call has a NumPy-style docstring. `test_docs.py` runs the examples."""

import dataclasses
import inspect
import re
from functools import cached_property
from importlib import import_module
from pkgutil import resolve_name

import pytest
from langchain_core.vectorstores import VectorStore

from tests.release.surface import NOT_CALLED, OPAQUE, is_ours

# A module stands for all the names that it exports.
DOCUMENTED = [
    "gemini",
    "gemini.cluster",
    "gemini.embeddings",
    "gemini.integrations.langchain",
    "gemini.media",
    "gemini.metrics",
    "gemini.neighbors",
    "gemini.quality",
    "gemini.series",
    "gemini.server",
]
HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
ENTRY = re.compile(r"^(\S[^:\n]*?)(?: :.*)?\n +\S", re.MULTILINE)  # A name, then its description.


def exported(path):
    value = resolve_name(path)
    return [f"{path}.{name}" for name in value.__all__] if inspect.ismodule(value) else [path]


def described(section):
    return {name.strip(" *\\") for names in ENTRY.findall(section) for name in names.split(",")}


def is_record(value):
    return dataclasses.is_dataclass(value) or hasattr(value, "_fields")


def faults(value, text):
    """What the docstring `text` of a class or a call lacks."""
    summary, *parts = HEADING.split((text or "") + "\n")
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if not summary.strip():
        yield "no summary"
    is_class = inspect.isclass(value)
    if not callable(value) or (is_class and issubclass(value, BaseException)):
        return
    if ">>>" not in sections.get("Examples", ""):
        yield "no example"
    if "+SKIP" in sections.get("Examples", ""):
        yield "an example is never run"
    if value.__name__ in NOT_CALLED:
        return
    signature = inspect.signature(value)
    names = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
    listed = described(sections.get("Parameters", ""))
    yield from (f"{name} is no parameter" for name in sorted(listed - names))
    if is_record(value):
        listed |= described(sections.get("Attributes", ""))
    yield from (f"{name} is not described" for name in sorted(names - listed))
    gives_result = not is_class and signature.return_annotation not in (None, "None")
    if gives_result and not sections.keys() & {"Returns", "Yields"}:
        yield "no Returns"
    code = value.__init__ if is_class else value
    is_written = inspect.isroutine(code) and not is_record(value) and code is not object.__init__
    raises = is_written and re.search(r"^ +raise \w", inspect.getsource(code), re.MULTILINE)
    if raises and "Raises" not in sections:
        yield "no Raises"


def members(cls):
    """The public methods and properties that this library, and no other, gives the class."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        value = getattr(cls, name, None)
        is_call = inspect.isroutine(value) or isinstance(value, property | cached_property)
        is_generated = re.fullmatch(r"set_\w+_request", name)  # By scikit-learn, in each subclass.
        if is_ours(owner) and is_call and not (name.startswith("_") or is_generated):
            yield name, value


def is_langchains(cls, member):
    """Whether it is a method of LangChain's interface, whose arguments LangChain documents."""
    return issubclass(cls, VectorStore) and hasattr(VectorStore, member)


@pytest.mark.parametrize("path", sorted({name for each in DOCUMENTED for name in exported(each)}))
def test_a_public_name_is_documented(path):
    module, _, name = path.rpartition(".")
    value = getattr(import_module(module), name)
    found = list(faults(value, inspect.cleandoc(value.__doc__ or "")))
    if inspect.isclass(value) and name not in OPAQUE:
        for member, each in members(value):
            if is_langchains(value, member):
                found += [] if each.__doc__ else [f"{member}: no summary"]
                continue
            found += (f"{member}: {fault}" for fault in faults(each, inspect.getdoc(each)))
    assert found == []


WHOLE = """Halve a number.

Parameters
----------
number : int
    An even one.
*more, flag
    Ignored.

Returns
-------
int
    The half.

Raises
------
ValueError
    If it is odd.

Examples
--------
>>> halve(2)
1"""


def halve(number, *more, flag=False) -> int:
    if number % 2:
        raise ValueError("odd")
    return number // 2


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", []),
        ("Halve a number.", "", ["no summary"]),
        ("    An even one.\n", "", ["number is not described"]),
        ("flag", "flags", ["flags is no parameter", "flag is not described"]),
        ("Returns", "Notes", ["no Returns"]),
        ("Raises", "Notes", ["no Raises"]),
        (">>> ", "", ["no example"]),
        ("halve(2)", "halve(2)  # doctest: +SKIP", ["an example is never run"]),
    ],
)
def test_what_a_docstring_lacks_is_noticed(old, new, expected):
    assert list(faults(halve, WHOLE.replace(old, new))) == expected
