"""The shape of the package. `lint-imports` checks the order of its layers."""

import ast
import collections
import graphlib
import inspect
import typing
from pathlib import Path

import pytest

from tests.test_interface import public

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.glob("jaxda/**/*.py"))
}
TREES = {module: ast.parse(path.read_text("utf-8")) for module, path in FILES.items()}


def imports(module):
    """The package's modules that this one imports, even inside a function or for typing."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in inner}
    return found & FILES.keys() - {module}


GRAPH = {module: imports(module) for module in FILES}


@pytest.mark.parametrize("depth", [2, 3, 4, 9])
def test_no_import_runs_in_a_circle(depth):
    """Between the folders and modules at each depth, and at last between modules alone."""
    graph = collections.defaultdict(set)
    for module, imported in GRAPH.items():
        source, *targets = (tuple(name.split(".")[:depth]) for name in (module, *imported))
        graph[source] |= set(targets) - {source}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_no_folder_is_crowded():
    counts = collections.Counter(p.parent.name for p in FILES.values() if p.stem != "__init__")
    assert {name for name, count in counts.items() if count > 15} <= {"cases"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def is_own(node):
    """Whether an attribute is reached through `self`, `cls` or `super()`."""
    owner = node.value.func if isinstance(node.value, ast.Call) else node.value
    return isinstance(owner, ast.Name) and owner.id in ("self", "cls", "super")


@pytest.mark.parametrize("module", FILES)
def test_no_module_uses_the_underscore_names_of_another(module):
    nodes = list(ast.walk(TREES[module]))
    defined = {"_fields", "_field_defaults", "_replace", "_asdict"}  # public, on a named tuple
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            defined.add(getattr(node, "id", getattr(node, "attr", None)))
    used = [n.attr for n in nodes if isinstance(n, ast.Attribute) and not is_own(n)]
    imported = [a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names]
    foreign = [name for name in used if name not in defined] + imported
    assert list(filter(is_private, foreign)) == []


def test_analyses_and_localization_know_no_system_observations_cycle_or_state():
    pending = [name for name in FILES if name.startswith(("jaxda.analysis", "jaxda.localization"))]
    reached = set()
    while pending:
        new = GRAPH[pending.pop()] - reached
        reached, pending = reached | new, [*pending, *new]
    banned = {"core.system", "core.flat", "core.observations", "core.measurement",
              "core.time.cycle", "filters.state"}  # fmt: skip
    assert {f"jaxda.{name}" for name in banned} <= FILES.keys()
    assert {name.removeprefix("jaxda.") for name in reached} & banned == set()


def test_few_public_parameters_are_any():
    vague = []
    for name, value in public():
        functions = [value]
        if inspect.isclass(value):
            members = [m for m in dir(value) if m[0] != "_" or m in ("__init__", "__call__")]
            functions = [getattr(value, member, None) for member in members]
        for function in (getattr(f, "__func__", f) for f in functions):
            if inspect.isfunction(function):
                vague += [
                    f"{name}.{function.__name__}({p.name})"
                    for p in inspect.signature(function).parameters.values()
                    if p.annotation in (typing.Any, p.empty) and p.name not in ("self", "cls")
                ]
    assert len(vague) <= 20, vague
