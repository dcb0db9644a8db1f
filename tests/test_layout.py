"""Imports run one way, and no file reaches into another's private names."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dolfinx_riesz as dr

pytestmark = pytest.mark.serial
ROOT = Path(dr.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for path in ROOT.rglob("*.py")
}
LAYERS = [
    "errors",
    "_runtime",
    "geometry",
    "discretization",
    "solvers",
    "methods",
    "maps",
    "kriging",
    "fields",
    "laws",
    "inference",
    "transforms",
    "ensembles",
    "classical",
    "diagnostics",
    "io",
    "cli",
]
# Those of other libraries and of named tuples.
FOREIGN = {"_cpp_object", "_exit", "_replace", "_asdict", "_fields"}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dolfinx_riesz."):
            module = node.module.removeprefix("dolfinx_riesz.")
            for name in (alias.name for alias in node.names):
                yield (f"{module}.{name}" if f"{module}.{name}" in TREES else module), name


def test_imports_form_no_circle_and_follow_the_layers():
    graph = {name: {module for module, _ in imports(tree)} for name, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(TREES)
    for name, modules in graph.items():
        if not name.startswith("__"):
            allowed = LAYERS[: LAYERS.index(name.split(".")[0]) + 1]
            assert [m for m in modules if m.split(".")[0] not in allowed] == [], name


def test_private_names_stay_in_their_file():
    for name, tree in TREES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        defined |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        used = {node.attr for node in attributes} - defined | {name for _, name in imports(tree)}
        private = {n for n in used if n.startswith("_") and not n.startswith("__")}
        assert private <= FOREIGN, name
