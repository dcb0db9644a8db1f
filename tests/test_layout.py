"""Imports run one way, private names stay in their file, and each type has its own name."""

import ast
from collections import defaultdict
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
    "models",
    "geometry",
    "discretization",
    "solvers",
    "methods",
    "maps",
    "kriging",
    "processes",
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


def test_no_type_name_is_defined_twice():
    files = defaultdict(list)
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                files[node.name.lstrip("_")].append(name)
            elif isinstance(node, ast.TypeAlias):
                files[node.name.id.lstrip("_")].append(name)
    assert {name: where for name, where in files.items() if len(where) > 1} == {}


def test_the_folders_of_the_tests_are_those_of_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert {str(f) for f in folders if not (ROOT / f).is_dir()} == {"demos", "release"}
