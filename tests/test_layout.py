"""The habits that keep the layers apart. `lint-imports` checks the imports' direction."""

import ast
import importlib
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "kshape"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
NAMED_TUPLE = {"_replace", "_fields", "_asdict", "_make"}


def nodes(kind):
    return [(path, node) for path, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_layer_reads_anothers_private_fields():
    owners = defaultdict(set)
    for path, definition in nodes(ast.ClassDef):
        for member in definition.body:
            name = getattr(member, "name", None) or getattr(getattr(member, "target", None), "id", None)
            owners[name].add(path.parts[0])
    strangers = [
        f"{path}:{node.lineno} {node.attr}"
        for path, node in nodes(ast.Attribute)
        if is_private(node.attr)
        and node.attr not in NAMED_TUPLE
        and getattr(node.value, "id", None) not in ("self", "sys")
        and path.parts[0] not in owners[node.attr]
    ]
    assert not strangers


def test_a_layer_is_used_through_what_it_offers():
    for path, node in nodes(ast.ImportFrom):
        package, *inner = node.module.split(".")
        if package != "kshape" or not inner or inner[0] == path.parts[0]:
            continue
        names = {alias.name for alias in node.names}
        assert not any(map(is_private, names)), f"{path}:{node.lineno}"
        if inner[0] in ("_fitting", "_uncertainty", "_testing"):
            assert len(inner) == 1 and names <= set(importlib.import_module(node.module).__all__), path


def test_bodies_are_short():
    def length(function):
        first = function.body[min(ast.get_docstring(function) is not None, len(function.body) - 1)]
        return function.end_lineno - first.lineno + 1

    assert not [f"{path} {node.name}" for path, node in nodes(ast.FunctionDef) if length(node) > 50]


def test_few_modules_are_loose_and_few_types_are_any():
    assert sum(len(path.parts) == 1 for path in TREES) <= 8
    assert sum(node.id == "Any" for _, node in nodes(ast.Name)) < 150
