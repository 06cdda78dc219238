"""Every call and command line that a release took is still taken."""

import json
from pkgutil import resolve_name

import pytest

from tests.release import surface
from tests.release.questions import RELEASES


def frozen_in(folder):
    """A release's signatures, with any that were frozen later from the code of that release."""
    parts = {"names": {}, "commands": {}}
    for path in sorted(folder.glob("*signatures.json")):
        for part, described in json.loads(path.read_text()).items():
            parts[part] |= described
    return parts


RELEASED = {release: frozen_in(folder) for release, folder in RELEASES.items()}


def released(part):
    return [(release, name) for release, parts in RELEASED.items() for name in parts[part]]


@pytest.mark.parametrize(("release", "path"), released("names"))
def test_a_released_name_is_compatible(release, path):
    old = RELEASED[release]["names"][path]
    new = surface.describe(resolve_name(":".join(path.rsplit(".", 1))), old.get("members", ()))
    assert list(surface.name_breaks(old, new)) == []


@pytest.mark.parametrize(("release", "command"), released("commands"))
def test_a_released_command_is_compatible(release, command):
    old, new = RELEASED[release]["commands"][command], surface.describe_commands()[command]
    assert list(surface.command_breaks(old, new)) == []


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, d=3, c=2, **more: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, d=3, b=1, *, c=2: 0, ["b moved"]),
        (lambda a, *, b=1, c=2: 0, ["b became keyword_only"]),
        (lambda a, /, b=1, *, c=2: 0, ["a became positional_only"]),
        (lambda a, b=5, *, c=2: 0, ["b no longer defaults to 1"]),
        (lambda a, b, *, c=2: 0, ["b no longer defaults to 1"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_a_changed_function_is_judged(later, breaks):
    old = surface.describe(lambda a, b=1, *, c=2: 0)
    assert list(surface.name_breaks(old, surface.describe(later))) == breaks


def test_a_lost_method_or_field_is_a_break():
    names = RELEASED["0.1.0"]["names"]
    index = names["gemini.Index"]
    assert "search is gone" in surface.name_breaks(index, index | {"members": {}})
    pairs = names["gemini.Pairs"]
    assert list(surface.name_breaks(pairs, pairs | {"tuple": pairs["tuple"][::-1]}))


def test_a_changed_command_is_judged():
    kind = {"nargs": None, "required": False, "default": None, "choices": ["a", "b"]}

    def breaks(flags):
        old, new = ({"positionals": [], "flags": each} for each in ({"--kind": kind}, flags))
        return list(surface.command_breaks(old, new))

    assert breaks({"--kind": kind | {"choices": ["a", "b", "c"]}, "--new": kind}) == []
    assert breaks({}) == ["--kind is gone"]
    assert breaks({"--kind": kind | {"choices": ["a"]}}) == ["--kind lost choices"]
    assert breaks({"--kind": kind, "-n": kind | {"required": True}}) == ["-n is new and required"]
