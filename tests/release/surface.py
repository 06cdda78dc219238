"""The public names and the command line as plain data, and what would break a caller of them."""

import argparse
import dataclasses
import inspect
from importlib import import_module
from unittest import mock

from gemini.cli import main

PACKAGES = "cluster", "embeddings", "media", "metrics", "neighbors", "quality", "series", "server"
MODULES = ["gemini", *(f"gemini.{name}" for name in PACKAGES), "gemini.integrations.langchain"]
# Their members are undocumented: they are how the engine talks to a metric.
OPAQUE = {"Metric", "BM25", "DTW", "Mahalanobis", "Minkowski"}
# Users get these from `build`, `open` or a query, and never call the class.
NOT_CALLED = {"SeriesIndex", "ShardedIndex"}
POSITIONAL = ("positional_only", "positional_or_keyword")
VARIADIC = ("var_positional", "var_keyword")


def parameters(function, skip=0):
    listed = list(inspect.signature(function).parameters.values())[skip:]
    return {
        p.name: p.kind.name.lower() + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in listed
    }


def is_ours(cls):
    return cls.__module__.partition(".")[0] in ("gemini", "index_store")


def member(cls, name):
    """A method's parameters, or the word "attribute"."""
    value = getattr(cls, name)
    if not inspect.isroutine(value):
        return "attribute"
    if inspect.ismethod(value) or isinstance(inspect.getattr_static(cls, name), staticmethod):
        return {"on": "class", "parameters": parameters(value)}
    return {"on": "instance", "parameters": parameters(value, skip=1)}


def describe(value, also=()):
    """`also` names members to look for even if they are now inherited from another library."""
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    if issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__[1:-1]]}
    found = {} if value.__name__ in NOT_CALLED else {"parameters": parameters(value)}
    if dataclasses.is_dataclass(value):
        found["fields"] = [field.name for field in dataclasses.fields(value)]
    elif issubclass(value, tuple):
        found["tuple"] = list(value._fields)
    protocols = {"__len__", "__contains__", "__iter__", "__enter__", "__exit__"}
    names = {name for base in value.__mro__ if is_ours(base) for name in vars(base)}
    names = {name for name in names if name in protocols or not name.startswith("_")}
    names -= {*found.get("fields", ()), *found.get("tuple", ())}
    names = set(also) | (set() if value.__name__ in OPAQUE else names)
    found["members"] = {
        name: "attribute" if name in protocols else member(value, name)
        for name in sorted(names)
        if hasattr(value, name)
    }
    return found


def describe_names():
    modules = map(import_module, MODULES)
    return {f"{m.__name__}.{n}": describe(getattr(m, n)) for m in modules for n in m.__all__}


def parameter_breaks(old, new):
    for position, (name, form) in enumerate(old.items()):
        kind, _, default = form.partition(" = ")
        if kind in VARIADIC:  # No caller can spell its name.
            if kind not in new.values():
                yield f"*{name} is gone"
            elif kind == "var_positional" and list(new.values()).index(kind) != position:
                yield f"*{name} moved"
            continue
        if name not in new:
            yield f"{name} is gone"
            continue
        new_kind, _, new_default = new[name].partition(" = ")
        if new_kind not in (kind, "positional_or_keyword"):
            yield f"{name} became {new_kind}"
        elif kind in POSITIONAL and list(new).index(name) != position:
            yield f"{name} moved"
        if default and new_default != default:
            yield f"{name} no longer defaults to {default}"
    for name, form in new.items():
        if name not in old and form not in VARIADIC and " = " not in form:
            yield f"{name} is new and required"


def name_breaks(old, new):
    yield from parameter_breaks(old.get("parameters", {}), new.get("parameters", {}))
    for key in "bases", "fields":
        yield from (f"{name} is gone" for name in old.get(key, ()) if name not in new.get(key, ()))
    if "tuple" in old and old["tuple"] != new.get("tuple"):  # One more field breaks unpacking.
        yield "the tuple's fields changed"
    for name, was in old.get("members", {}).items():
        now = new.get("members", {}).get(name)
        if now is None:
            yield f"{name} is gone"
        elif "attribute" in (was, now):
            if was != now:
                yield f"{name} changed between method and attribute"
        elif (was["on"], now["on"]) == ("class", "instance"):
            yield f"{name} now needs an instance"
        else:
            yield from (f"{name}: {each}" for each in name_breaks(was, now))


def root_parser():
    """Caught as `main` uses it, since the function that makes it is private."""
    parser = argparse.ArgumentParser
    with mock.patch.object(parser, "parse_args", autospec=True) as parse:
        parse.side_effect = lambda *_: argparse.Namespace(version=True)
        with mock.patch("importlib.metadata.version"), mock.patch("builtins.print"):
            main(["--version"])
    return parse.call_args.args[0]


def describe_command(parser):
    found = {"positionals": [], "flags": {}}
    for action in parser._actions:
        if action.nargs == argparse.PARSER:
            continue
        facts = {"nargs": action.nargs, "required": action.required, "default": action.default}
        facts["choices"] = None if action.choices is None else list(action.choices)
        if not action.option_strings:
            # Whether argparse calls these required depends on the version of Python.
            facts["required"] = action.nargs not in ("?", "*")
            found["positionals"].append({"name": action.dest, **facts})
        found["flags"] |= dict.fromkeys(action.option_strings, facts)
    return found


def describe_commands():
    root = root_parser()
    (commands,) = (action.choices for action in root._actions if action.nargs == argparse.PARSER)
    parsers = {"gemini-search": root} | {f"gemini-search {n}": p for n, p in commands.items()}
    return {name: describe_command(parser) for name, parser in parsers.items()}


def argument_breaks(name, old, new):
    if new is None:
        yield f"{name} is gone"
        return
    wider = {None: ("?", "+", "*"), "?": ("*",), "+": ("*",)}.get(old["nargs"], ())
    # A flag that takes more values would swallow the positionals after it.
    if new["nargs"] != old["nargs"] and (name.startswith("-") or new["nargs"] not in wider):
        yield f"{name} takes another number of values"
    if new["required"] and not old["required"]:
        yield f"{name} became required"
    if not old["required"] and new["default"] != old["default"]:
        yield f"{name} no longer defaults to {old['default']}"
    if new["choices"] is not None and (
        old["choices"] is None or not set(old["choices"]) <= set(new["choices"])
    ):
        yield f"{name} lost choices"


def command_breaks(old, new):
    later = iter(new["positionals"])
    for was in old["positionals"]:
        yield from argument_breaks(was["name"], was, next(later, None))
    for flag, was in old["flags"].items():
        yield from argument_breaks(flag, was, new["flags"].get(flag))
    added = {each["name"]: each for each in later}
    added |= {flag: each for flag, each in new["flags"].items() if flag not in old["flags"]}
    yield from (f"{name} is new and required" for name, each in added.items() if each["required"])
