"""Imports point one way, private names stay at home, and public ones explain themselves."""

import ast
import inspect
from graphlib import TopologicalSorter
from pathlib import Path

import lrsg_mpi

LAYERS = [
    "__main__",
    "cli",
    "api",
    "solution",
    "output",
    "verification",
    "storage",
    "mesh_adaptivity",
    "adaptivity",
    "results",
    "solvers",
    "problem_files",
    "systems",
    "problems",
    "readers",
    "fem",
    "expressions",
    "stochastic",
    "linalg",
    "kernels",
    "backends",
]
PACKAGE = Path(lrsg_mpi.__file__).parent
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imports():
    """Pairs of a module and the dotted name that it imports, wherever in it that happens."""
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                yield from ((module, (*node.module.split("."), alias.name)) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((module, tuple(alias.name.split("."))) for alias in node.names)


def own_imports():
    for module, name in imports():
        if name[0] == "lrsg_mpi":
            yield from ((module, other) for other in (name[1:], name[1:-1]) if other in TREES)


def depth(module):
    return LAYERS.index(module[0]) if module[0] in LAYERS else len(LAYERS)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_layer_imports_one_above_it():
    pairs = list(own_imports())
    assert len(pairs) > 100
    assert [(module, other) for module, other in pairs if depth(other) < depth(module)] == []
    assert {module[0] for module in TREES if len(module) > 1} <= set(LAYERS)


def test_there_is_no_import_cycle():
    graph = TopologicalSorter()
    for module, other in own_imports():
        graph.add(module, other)
    assert len(list(graph.static_order())) > 100  # a cycle raises


def test_no_module_uses_a_private_name_of_another():
    assert [pair for pair in imports() if pair[1][0] == "lrsg_mpi" and is_private(pair[1][-1])] == []
    defined = {module: set() for module in TREES}
    used = {module: set() for module in TREES}
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else used)[module].add(node.attr)
            elif isinstance(node, ast.FunctionDef):
                defined[module].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[module].add(node.id)
    ours = {name for names in defined.values() for name in names if is_private(name)}
    assert {(module, name) for module in TREES for name in used[module] & ours - defined[module]} == set()


def test_only_backends_and_the_doctor_touch_mpi_and_petsc():
    users = {module for module, name in imports() if name[0] in ("mpi4py", "petsc4py")}
    assert {user for user in users if user[0] != "backends"} <= {("cli", "diagnosis")}


def test_everything_public_has_a_docstring():
    public = {name: getattr(lrsg_mpi, name) for name in lrsg_mpi.__all__ if name != "__version__"}
    for name, owner in list(public.items()):
        for member, value in inspect.getmembers(owner) if inspect.isclass(owner) else ():
            function = getattr(value, "fget", None) or getattr(value, "func", value)
            if not member.startswith("_") and str(getattr(function, "__module__", "")).startswith("lrsg_mpi"):
                public[f"{name}.{member}"] = value if callable(value) or function is not value else owner
    assert len(public) > 100
    assert [name for name, value in public.items() if not inspect.getdoc(value)] == []
