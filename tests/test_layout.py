"""Rules of the layout that the import contract cannot express."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = [*(ROOT / "gemini").rglob("*.py"), *(ROOT / "index_store").rglob("*.py")]
NAMED_TUPLES_OWN = {"_asdict", "_fields", "_make", "_replace"}


def package_of(path):
    top, *rest = path.relative_to(ROOT).parts
    return f"{top}.{rest[0]}" if top == "gemini" and len(rest) > 1 else top


def test_no_package_uses_anothers_underscore_names():
    defined, used = defaultdict(set), []
    for path in SOURCES:
        package = package_of(path)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name].add(package)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(package)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[node.attr].add(package)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls"):
                used.append((package, node.attr, f"{path.name}:{node.lineno}"))
    foreign = [
        (name, place)
        for package, name, place in used
        if name.startswith("_") and not name.startswith("__") and name not in NAMED_TUPLES_OWN
        if defined[name] and package not in defined[name]
    ]
    assert len(used) > 1000
    assert foreign == []


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert len(places) > 100
    assert {name: found for name, found in places.items() if len(found) > 1} == {}
